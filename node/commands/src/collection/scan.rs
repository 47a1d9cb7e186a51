//! `SSCAN`, `HSCAN` and `ZSCAN`.

use picket_keyspace::Members;
use picket_proto::glob;

use crate::{Args, Error, Reply};

/// Runs a scan command. `names_only` is its option, if it has one, that leaves the values out.
pub(crate) fn scan<'a, C: Members>(
    members: Result<Option<&'a C>, Error>,
    args: Args<'_>,
    reply: &mut Reply<'_>,
    names_only: Option<&str>,
    write_value: impl Fn(&mut Reply<'_>, C::Member<'a>),
) -> Result<(), Error> {
    let cursor = std::str::from_utf8(&args[2]).ok().and_then(|text| text.parse::<u64>().ok());
    let mut cursor = cursor.ok_or(Error::new("ERR invalid cursor"))?;
    let (mut found, mut with_values) = (Vec::new(), names_only.is_some());
    if let Some(members) = members? {
        let (mut budget, mut pattern) = (10, None);
        let mut rest = args.rest(3);
        while !rest.is_empty() {
            if rest.option("COUNT", 1) {
                budget = Some(rest.integer()?).filter(|count| *count > 0).ok_or(Error::SYNTAX)?;
            } else if rest.option("MATCH", 1) {
                pattern = rest.next().filter(|pattern| *pattern != b"*");
            } else if names_only.is_some_and(|word| rest.flag(word)) {
                with_values = false;
            } else if rest.flag("NOVALUES") {
                return Err(Error::new("ERR NOVALUES option can only be used in HSCAN"));
            } else if rest.flag("NOSCORES") {
                return Err(Error::new("ERR NOSCORES option can only be used in ZSCAN"));
            } else {
                return Err(Error::SYNTAX);
            }
        }
        // Bounded in steps too, since a step may find nothing.
        for _ in 0..budget.saturating_mul(10) {
            cursor = members.scan(cursor, |member| {
                budget -= 1;
                if pattern.is_none_or(|pattern| glob::matches(pattern, &C::name(member))) {
                    found.push(member);
                }
            });
            if cursor == 0 || budget <= 0 {
                break;
            }
        }
    } else {
        cursor = 0;
    }
    reply.array(2);
    reply.bulk_integer(cursor);
    reply.array(found.len() * (1 + usize::from(with_values)));
    for member in found {
        reply.bulk(C::name(member));
        if with_values {
            write_value(reply, member);
        }
    }
    Ok(())
}
