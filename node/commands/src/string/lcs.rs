use picket_keyspace::Str;

use super::subsequence::{Match, matches};
use crate::{Args, Db, Error, Reply};

const NOT_STRINGS: Error = Error::new("ERR The specified keys must contain string values");
const LEN_WITH_IDX: Error = Error::new("ERR If you want both the length and indexes, please just use IDX.");
const TOO_LONG: Error =
    Error::new("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len");

pub(super) fn lcs(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let keys = [args.key(1), args.key(2)];
    for key in keys {
        db.get::<Str>(key).map_err(|_| NOT_STRINGS)?;
    }
    let (mut only_len, mut positions, mut with_lens, mut min_len) = (false, false, false, 0);
    let mut rest = args.rest(3);
    while !rest.is_empty() {
        if rest.flag("LEN") {
            only_len = true;
        } else if rest.flag("IDX") {
            positions = true;
        } else if rest.flag("WITHMATCHLEN") {
            with_lens = true;
        } else if rest.flag("MINMATCHLEN") {
            min_len = rest.integer()?.max(0) as usize;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if only_len && positions {
        return Err(LEN_WITH_IDX);
    }

    let left = db.peek_as::<Str>(keys[0])?.unwrap_or_default();
    let right = db.peek_as::<Str>(keys[1])?.unwrap_or_default();
    // Redis's bound, at its four bytes a cell. Here it limits time more than memory.
    if (left.len() + 1).saturating_mul(right.len() + 1) > db.settings().max_string_len / 4 {
        return Err(TOO_LONG);
    }
    let mut found = matches(left, right);
    let total_len: usize = found.iter().map(|found| found.len).sum();
    if positions {
        found.retain(|found| found.len >= min_len);
        reply.map(2);
        reply.field("matches").array(found.len());
        found.iter().for_each(|found| write_match(reply, *found, with_lens));
        reply.field("len").integer(total_len);
    } else if only_len {
        reply.integer(total_len);
    } else {
        let stretches: Vec<_> =
            found.iter().rev().map(|found| &left[found.left_start..][..found.len]).collect();
        reply.bulk(stretches.concat());
    }
    Ok(())
}

fn write_match(reply: &mut Reply<'_>, found: Match, with_len: bool) {
    reply.array(2 + usize::from(with_len));
    for start in [found.left_start, found.right_start] {
        reply.array(2);
        reply.integer(start);
        reply.integer(start + found.len - 1);
    }
    if with_len {
        reply.integer(found.len);
    }
}
