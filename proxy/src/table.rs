//! The commands, as the nodes describe them in `COMMAND`. The proxy has no list of its own.

use foldhash::HashMap;
use picket_proto::number::parse_u64;
use picket_proto::refusals;
use picket_proto::resp::{Frame, Span};
use picket_proto::slot::{Slot, key_slot};

use crate::merge::Policy;
use crate::session::Handling;

const MAX_NAME_BYTES: usize = 32;

/// A request in a read buffer.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    pub bytes: &'a [u8],
    pub spans: &'a [Span],
}

impl<'a> Args<'a> {
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn at(self, index: usize) -> &'a [u8] {
        self.spans[index].of(self.bytes)
    }

    pub fn is(self, index: usize, word: &str) -> bool {
        index < self.len() && self.at(index).eq_ignore_ascii_case(word.as_bytes())
    }

    pub fn from(self, index: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.spans[index..].iter().map(move |span| span.of(self.bytes))
    }
}

/// Whom a command without keys, or with keys in several slots, goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    One,
    /// Each slot gets its own keys, with the `step - 1` arguments after each.
    EachSlot {
        step: usize,
    },
    AllShards,
    AllNodes,
}

enum Begin {
    Index(usize),
    Keyword(String, i64),
}

enum Find {
    Range { last: i64, step: usize, limit: usize },
    Counted { step: usize },
}

pub struct Command {
    pub name: String,
    pub group_is_connection: bool,
    pub reach: Reach,
    pub policy: Policy,
    pub handling: Handling,
    /// Running it twice changes nothing, so it may be sent again when its reply is lost.
    pub is_repeatable: bool,
    pub is_read: bool,
    flags: Vec<String>,
    arity: i64,
    keys: Vec<(Begin, Find)>,
    subcommands: Vec<Command>,
}

/// The slots of a request's keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Slots {
    #[default]
    None,
    One(Slot),
    /// Holds the first.
    Several(Slot),
}

impl Slots {
    #[inline]
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::None, slots) | (slots, Self::None) => slots,
            (one, other) if one == other => one,
            (Self::One(first) | Self::Several(first), _) => Self::Several(first),
        }
    }
}

pub struct Table(HashMap<Box<[u8]>, Command>);

impl Table {
    pub fn parse(reply: &Frame) -> Option<Self> {
        let commands = reply
            .as_list()?
            .iter()
            .map(|row| Command::parse(row).map(|command| (command.name.as_bytes().into(), command)));
        commands.collect::<Option<_>>().map(Self)
    }

    /// The command if the arguments fit it, and otherwise the error that a node would give.
    #[inline]
    pub fn find(&self, args: Args<'_>) -> Result<&Command, String> {
        let (name, mut buffer) = (args.at(0), [0; MAX_NAME_BYTES]);
        let command = buffer.get_mut(..name.len()).and_then(|lower| {
            lower.iter_mut().zip(name).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
            self.0.get(&*lower)
        });
        let mut command = command.ok_or_else(|| refusals::unknown_command(name, args.from(1)))?;
        if !command.subcommands.is_empty() && args.len() > 1 {
            let skip = command.name.len() + 1;
            let subcommand = command
                .subcommands
                .iter()
                .find(|sub| sub.name.get(skip..).is_some_and(|name| args.is(1, name)));
            command = subcommand.ok_or_else(|| refusals::unknown_subcommand(&command.name, args.at(1)))?;
        }
        let count = args.len() as i64;
        let fits = count == command.arity || (command.arity < 0 && count >= -command.arity);
        if fits { Ok(command) } else { Err(refusals::arity(&command.name)) }
    }
}

impl Command {
    fn parse(row: &Frame) -> Option<Self> {
        let [name, arity, flags, _, _, _, categories, tips, keys, subcommands] = row.as_list()? else {
            return None;
        };
        let words = |list: &Frame| -> Option<Vec<String>> {
            list.as_list()?.iter().map(|word| Some(word.as_str()?.to_owned())).collect()
        };
        let (name, flags, tips, categories) =
            (name.as_str()?.to_owned(), words(flags)?, words(tips)?, words(categories)?);
        let tip = |kind: &str| tips.iter().find_map(|tip| tip.strip_prefix(kind)?.strip_prefix(':'));
        let in_category = |wanted: &str| categories.iter().any(|category| category == wanted);
        // Keys that only the node can find are checked by the node.
        let keys: Vec<(Begin, Find)> = keys.as_list()?.iter().filter_map(parse_key_spec).collect();
        let policy = Policy::named(tip("response_policy"));
        let reach = match (tip("request_policy"), &keys[..]) {
            (Some("all_shards"), _) => Reach::AllShards,
            (Some("all_nodes"), _) => Reach::AllNodes,
            (Some("multi_shard"), [(Begin::Index(1), Find::Range { last: -1, step, .. })])
                if policy.can_split() =>
            {
                Reach::EachSlot { step: *step }
            }
            _ => Reach::One,
        };
        let is_read = flags.iter().any(|flag| flag == "readonly");
        let mut command = Self {
            is_repeatable: is_read
                || !["@write", "@scripting", "@pubsub", "@admin"].into_iter().any(in_category),
            group_is_connection: in_category("@connection"),
            subcommands: subcommands.as_list()?.iter().map(Self::parse).collect::<Option<_>>()?,
            arity: arity.as_integer()?,
            handling: Handling::Forward,
            name,
            reach,
            policy,
            is_read,
            flags,
            keys,
        };
        command.handling = Handling::of(&command);
        Some(command)
    }

    pub fn has_flag(&self, flag: &str) -> bool {
        self.flags.iter().any(|known| known == flag)
    }

    /// Arguments that do not fit the specification give no keys, and the node then refuses them.
    #[inline]
    pub fn slots(&self, args: Args<'_>) -> Slots {
        let positions =
            self.keys.iter().filter_map(|(begin, find)| key_positions(begin, find, args)).flatten();
        positions.fold(Slots::None, |slots, index| slots.and(Slots::One(key_slot(args.at(index)))))
    }
}

fn parse_key_spec(spec: &Frame) -> Option<(Begin, Find)> {
    let (begin, find) = (spec.get("begin_search")?.get("spec")?, spec.get("find_keys")?.get("spec")?);
    let number = |part: &Frame, name: &str| part.get(name)?.as_integer();
    let size = |part: &Frame, name: &str| usize::try_from(number(part, name)?).ok();
    let begin = match begin.get("keyword") {
        Some(word) => Begin::Keyword(word.as_str()?.to_owned(), number(begin, "startfrom")?),
        None => Begin::Index(size(begin, "index")?),
    };
    let step = size(find, "keystep")?.max(1);
    Some(match number(find, "lastkey") {
        Some(last) => (begin, Find::Range { last, step, limit: size(find, "limit")?.max(1) }),
        None => (begin, Find::Counted { step }),
    })
}

#[inline]
fn key_positions(begin: &Begin, find: &Find, args: Args<'_>) -> Option<impl Iterator<Item = usize> + use<>> {
    let first = match *begin {
        Begin::Index(index) => index,
        Begin::Keyword(ref word, start @ 0..) => {
            (start as usize..args.len()).find(|index| args.is(*index, word))? + 1
        }
        Begin::Keyword(ref word, _) => (1..args.len()).rfind(|index| args.is(*index, word))? + 1,
    };
    let available = args.len().checked_sub(first).filter(|count| *count > 0)?;
    let (first, count, step) = match *find {
        Find::Range { last: last @ 0.., step, .. } => (first, last as usize + 1, step),
        Find::Range { last, step, limit } => {
            (first, (available / limit).checked_add_signed(last as isize + 1)?, step)
        }
        Find::Counted { step } => (first + 1, (parse_u64(args.at(first))? as usize).checked_mul(step)?, step),
    };
    (count <= args.len() - first).then(|| (first..first + count).step_by(step))
}
