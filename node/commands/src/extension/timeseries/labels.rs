//! Finding series by their labels, and showing those.

use picket_keyspace::Typed;

use super::series::Series;
use super::{error, parse};
use crate::{Args, Db, Error, Reply, Rest};

/// `label=value`, `label=(one,other)` or, for a label that is absent, `label=`; and each with `!=`.
struct Matcher<'a> {
    label: &'a [u8],
    values: Vec<&'a [u8]>,
    negated: bool,
}

impl<'a> Matcher<'a> {
    fn parse(text: &'a [u8]) -> Option<Self> {
        let (label, value) = text.split_at(text.iter().position(|byte| *byte == b'=')?);
        let (label, negated) = label.strip_suffix(b"!").map_or((label, false), |label| (label, true));
        let unquote = |value: &'a [u8]| match value {
            [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner,
            _ => value,
        };
        let values = match &value[1..] {
            [] => Vec::new(),
            [b'(', list @ .., b')'] => list.split(|byte| *byte == b',').map(unquote).collect(),
            [b'(', ..] => return None,
            value => vec![unquote(value)],
        };
        (!label.is_empty()).then_some(Self { label, values, negated })
    }

    fn accepts(&self, series: &Series) -> bool {
        series.label(self.label).map_or(self.values.is_empty(), |value| self.values.contains(&value))
            != self.negated
    }
}

#[derive(Default)]
enum Shown<'a> {
    #[default]
    None,
    All,
    Only(Vec<&'a [u8]>),
}

/// Which series a command is about, and which of their labels it shows.
#[derive(Default)]
pub struct Selection<'a> {
    matchers: Vec<Matcher<'a>>,
    shown: Shown<'a>,
}

impl<'a> Selection<'a> {
    /// Takes one option.
    pub fn read(&mut self, rest: &mut Rest<'a>) -> Result<(), Error> {
        const KEYWORDS: &[&str] = &[
            "FILTER",
            "WITHLABELS",
            "LATEST",
            "COUNT",
            "ALIGN",
            "AGGREGATION",
            "FILTER_BY_TS",
            "FILTER_BY_VALUE",
            "GROUPBY",
        ];
        if rest.flag("FILTER") {
            return self.read_matchers(rest);
        }
        let shown = if rest.flag("WITHLABELS") {
            Shown::All
        } else if rest.flag("SELECTED_LABELS") {
            let is_label =
                |word: &&[u8]| !KEYWORDS.iter().any(|keyword| word.eq_ignore_ascii_case(keyword.as_bytes()));
            let names: Vec<_> = rest.clone().take_while(is_label).collect();
            rest.nth(
                names
                    .len()
                    .checked_sub(1)
                    .ok_or_else(|| error("SELECTED_LABELS needs at least one label"))?,
            );
            Shown::Only(names)
        } else {
            return Err(parse::unexpected(rest));
        };
        match std::mem::replace(&mut self.shown, shown) {
            Shown::None => Ok(()),
            _ => Err(error("cannot accept WITHLABELS and SELECT_LABELS together")),
        }
    }

    fn read_matchers(&mut self, rest: &mut Rest<'a>) -> Result<(), Error> {
        while let Some(text) = rest.peek().filter(|text| text.contains(&b'=')) {
            self.matchers.push(Matcher::parse(text).ok_or_else(|| error("failed parsing labels"))?);
            rest.next();
        }
        Ok(())
    }

    /// The series that match, in order of key.
    pub fn find<'db>(&self, db: &'db Db) -> Result<Vec<(&'db [u8], &'db Series)>, Error> {
        if !self.matchers.iter().any(|matcher| !matcher.negated && !matcher.values.is_empty()) {
            return Err(error("please provide at least one matcher"));
        }
        if !db.may_read_any_key() {
            return Err(Error::new("NOPERM TSDB: a query by labels needs permission to read all keys"));
        }
        let all = db.extension_keys().filter_map(|entry| Some((entry.key(), Series::view(entry.value())?)));
        let mut found: Vec<_> =
            all.filter(|(_, series)| self.matchers.iter().all(|matcher| matcher.accepts(series))).collect();
        found.sort_unstable_by_key(|(name, _)| *name);
        Ok(found)
    }

    /// Writes those of `labels` that were asked for.
    pub fn write_labels(&self, reply: &mut Reply<'_>, labels: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) {
        match &self.shown {
            Shown::None => write_pairs(reply, std::iter::empty()),
            Shown::All => write_all(reply, labels),
            Shown::Only(names) => {
                let value_of =
                    |name| labels.iter().find(|label| label.0.as_ref() == name).map(|label| label.1.as_ref());
                write_pairs(reply, names.iter().map(|name| (*name, value_of(*name))));
            }
        }
    }
}

pub fn write_all(reply: &mut Reply<'_>, labels: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)]) {
    write_pairs(reply, labels.iter().map(|(name, value)| (name.as_ref(), Some(value.as_ref()))));
}

/// A map under RESP3, and a list of pairs under RESP2.
fn write_pairs<'a>(
    reply: &mut Reply<'_>,
    pairs: impl ExactSizeIterator<Item = (&'a [u8], Option<&'a [u8]>)>,
) {
    open_table(reply, pairs.len());
    for (name, value) in pairs {
        if !reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(name);
        reply.bulk_or_null(value);
    }
}

/// Opens a list of rows that RESP3 keys by name.
pub fn open_table(reply: &mut Reply<'_>, rows: usize) {
    if reply.is_resp3() { reply.map(rows) } else { reply.array(rows) }
}

/// Opens a row of `cells` after its name. RESP2 has the name inside the row, and RESP3 in front.
pub fn open_row(reply: &mut Reply<'_>, name: &[u8], cells: usize) {
    if reply.is_resp3() {
        reply.bulk(name);
        reply.array(cells);
    } else {
        reply.array(1 + cells);
        reply.bulk(name);
    }
}

pub(super) fn queryindex(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut selection, mut rest) = (Selection::default(), args.rest(1));
    selection.read_matchers(&mut rest)?;
    rest.finish().map_err(|_| error("failed parsing labels"))?;
    let found = selection.find(db)?;
    reply.set(found.len());
    found.iter().for_each(|(name, _)| reply.bulk(name));
    Ok(())
}
