//! Every command's row, found by name. Built once, then shared with the I/O threads.

use foldhash::HashMap;
use picket_commands::command::{Begin, Categories};
use picket_commands::{Args, Command, Error, Flag, Group, HashedKey, Reply, Spec};
use picket_keyspace::hash_bytes;
use picket_proto::config::Directive;
use picket_proto::refusals;

use crate::client::ClientId;
use crate::config::Config;
use crate::server::Server;

/// A command that needs more than the data: the connection, the configuration, other clients.
pub type Handler = fn(&mut Server, ClientId, Args<'_>, &mut Reply<'_>) -> Result<(), Error>;

pub type ServerCommand = Command<Handler>;

const MAX_NAME_BYTES: usize = 128;

#[derive(Clone, Copy)]
pub enum Run {
    Data(picket_commands::Handler),
    Server(Handler),
    /// Only its subcommands run.
    Container,
}

pub struct Row {
    /// Dense, and in the order of [`Table::rows`].
    pub id: usize,
    pub spec: Spec,
    pub run: Run,
    pub group: Group,
    pub categories: Categories,
    pub subcommands: Vec<&'static Row>,
    /// Where the first key is, if that is fixed; otherwise 0.
    first_key: usize,
    /// That key is the only one.
    pub single_key: bool,
}

pub struct Table {
    rows: Vec<&'static Row>,
    /// Under the names that clients must use.
    visible: Names,
    original: Names,
}

/// Rows by name, in any letter case.
struct Names {
    all: HashMap<Box<[u8]>, &'static Row>,
    /// Those whose name fits a number, which is quicker to hash and compare.
    short: HashMap<u128, &'static Row>,
}

impl Names {
    fn new(all: HashMap<Box<[u8]>, &'static Row>) -> Self {
        Self { short: all.iter().filter_map(|(name, row)| Some((Self::pack(name)?, *row))).collect(), all }
    }

    /// The length leads, so that a name with a zero byte in front is another name.
    #[inline]
    fn pack(name: &[u8]) -> Option<u128> {
        let push = |packed: u128, byte: &u8| packed << 8 | u128::from(byte.to_ascii_lowercase());
        (name.len() < size_of::<u128>()).then(|| name.iter().fold(name.len() as u128, push))
    }

    #[inline]
    fn get(&self, name: &[u8]) -> Option<&'static Row> {
        match Self::pack(name) {
            Some(packed) => self.short.get(&packed).copied(),
            None if name.len() <= MAX_NAME_BYTES => self.all.get(&*name.to_ascii_lowercase()).copied(),
            None => None,
        }
    }
}

impl Row {
    fn new(id: usize, spec: Spec, run: Run, group: Group, subcommands: Vec<&'static Row>) -> Self {
        let first_key = if let Some(Begin::Index(_)) = spec.keys.first().map(|keys| keys.begin) {
            spec.legacy_key_range().0.0
        } else {
            0
        };
        let single_key =
            first_key != 0 && spec.legacy_key_range() == ((first_key, first_key as i32, 1), false);
        Self { id, spec, run, group, categories: spec.categories(group), subcommands, first_key, single_key }
    }

    pub fn name(&self) -> &'static str {
        self.spec.name
    }

    #[inline]
    pub fn has(&self, flag: Flag) -> bool {
        self.spec.flags.has(flag)
    }

    /// The index of the first key, if that is the same in every call.
    #[inline]
    pub fn first_key(&self) -> Option<usize> {
        (self.first_key != 0).then_some(self.first_key)
    }

    #[inline]
    pub fn hash_first_key(&self, args: Args<'_>) -> HashedKey {
        let Some(index) = self.first_key().filter(|index| *index < args.len()) else {
            return HashedKey::default();
        };
        let key = args.key(index);
        HashedKey { index: index as u32, slot: key.slot(), hash: key.hash() }
    }

    #[inline]
    pub fn hash_member(&self, args: Args<'_>) -> u64 {
        if self.spec.member_index == 0 { 0 } else { args.get(self.spec.member_index).map_or(0, hash_bytes) }
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&'static Row> {
        let skip = self.name().len() + 1;
        self.subcommands.iter().copied().find(|row| row.name().as_bytes()[skip..].eq_ignore_ascii_case(name))
    }
}

impl Table {
    pub fn build(renames: &[(String, String)]) -> Result<Self, String> {
        let data = picket_commands::FAMILIES.iter().flat_map(|(group, family)| {
            family.iter().map(|command| (command.spec, Run::Data(command.run), *group))
        });
        let server = crate::hooks::FAMILIES.iter().flat_map(|(group, family)| {
            family.iter().map(|command| (command.spec, Run::Server(command.run), *group))
        });
        let mut commands: Vec<(Spec, Run, Group)> = data.chain(server).collect();
        commands.sort_by_key(|(spec, ..)| (container_name(spec), spec.name));

        let (mut rows, mut original) = (Vec::new(), HashMap::default());
        let mut add = |spec, run, group, subcommands| -> &'static Row {
            let row = Box::leak(Box::new(Row::new(rows.len(), spec, run, group, subcommands)));
            rows.push(&*row);
            row
        };
        for family in commands.chunk_by(|(a, ..), (b, ..)| container_name(a) == container_name(b)) {
            let (first, _, group) = family[0];
            let name = container_name(&first);
            let ((spec, run, group), subcommands) = match family {
                [own, subcommands @ ..] if first.name == name => (*own, subcommands),
                _ => {
                    let mut spec = Command::new(name, -2, ()).categories(&[]).spec;
                    // Clients know `DEBUG` as one command, with the flags that its subcommands have here.
                    if first.flags.has(Flag::Protected) {
                        spec.flags = first.flags.without(Flag::Protected);
                    }
                    ((spec, Run::Container, group), family)
                }
            };
            let subcommands =
                subcommands.iter().map(|&(spec, run, group)| add(spec, run, group, Vec::new())).collect();
            original.insert(name.as_bytes().into(), add(spec, run, group, subcommands));
        }
        let visible = renamed(original.clone(), renames)?;
        Ok(Self { rows, visible: Names::new(visible), original: Names::new(original) })
    }

    /// Every command and subcommand.
    pub fn rows(&self) -> &[&'static Row] {
        &self.rows
    }

    /// The commands that clients can call, without their subcommands, in order of name.
    pub fn commands(&self) -> Vec<&'static Row> {
        let mut rows: Vec<&'static Row> = self.visible.all.values().copied().collect();
        rows.sort_by_key(|row| row.name());
        rows
    }

    /// The row for a client's request. An unknown subcommand gives its container.
    #[inline]
    pub fn find(&self, args: Args<'_>) -> Option<&'static Row> {
        descend(self.visible.get(args.get(0)?)?, args)
    }

    /// The same without `rename-command`, for what a master or a file says.
    #[inline]
    pub fn find_original(&self, args: Args<'_>) -> Option<&'static Row> {
        descend(self.original.get(args.get(0)?)?, args)
    }

    /// The row called `get` or `config|get`.
    pub fn named(&self, name: &[u8]) -> Option<&'static Row> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let row = self.original.get(parts.next()?)?;
        parts.next().map_or(Some(row), |subcommand| row.subcommand(subcommand))
    }
}

/// The row if it can run with these arguments, and otherwise Redis's error.
#[inline]
pub fn check(row: Option<&'static Row>, args: Args<'_>) -> Result<&'static Row, Error> {
    match row {
        Some(row) if row.spec.accepts(args.len()) && (row.subcommands.is_empty() || args.len() == 1) => {
            Ok(row)
        }
        _ => Err(explain(row, args)),
    }
}

#[cold]
fn explain(row: Option<&Row>, args: Args<'_>) -> Error {
    match row {
        Some(row) if row.subcommands.is_empty() || args.len() == 1 => Error::arity(row.name()),
        Some(row) => refusals::unknown_subcommand(row.name(), &args[1]).into(),
        None => refusals::unknown_command(&args[0], args.rest(1)).into(),
    }
}

fn container_name(spec: &Spec) -> &'static str {
    spec.name.split('|').next().unwrap_or_default()
}

#[inline]
fn descend(row: &'static Row, args: Args<'_>) -> Option<&'static Row> {
    if row.subcommands.is_empty() {
        Some(row)
    } else {
        args.get(1).and_then(|name| row.subcommand(name)).or(Some(row))
    }
}

fn renamed(
    mut rows: HashMap<Box<[u8]>, &'static Row>,
    renames: &[(String, String)],
) -> Result<HashMap<Box<[u8]>, &'static Row>, String> {
    for (from, to) in renames {
        let row = rows
            .remove(from.as_bytes())
            .ok_or_else(|| format!("rename-command: no command is called '{from}'"))?;
        if !to.is_empty() && rows.insert(to.as_bytes().into(), row).is_some() {
            return Err(format!("rename-command: the new name for '{from}' is taken"));
        }
    }
    Ok(rows)
}

pub const RENAME_COMMAND: Directive<Config> = Directive::<Config>::file_only(
    "rename-command",
    |config, args, _| match args {
        [_, to] if to.len() > MAX_NAME_BYTES => Err(format!("a name is limited to {MAX_NAME_BYTES} bytes")),
        [from, to] => {
            config.renames.push((from.to_ascii_lowercase(), to.to_ascii_lowercase()));
            Ok(())
        }
        _ => Err("wrong number of arguments".to_owned()),
    },
    "`OLD NEW`: gives a command another name or, with `\"\"`, takes it away.",
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_of_any_length_matches_in_any_case_and_only_whole() {
        let table = Table::build(&[]).unwrap();
        for row in table.rows() {
            assert_eq!(table.named(row.name().to_uppercase().as_bytes()).map(|found| found.id), Some(row.id));
        }
        assert!(["\0get", "get\0", "\x03get", ""].iter().all(|name| table.named(name.as_bytes()).is_none()));
    }

    #[test]
    fn every_row_is_unique_and_described() {
        let table = Table::build(&[]).unwrap();
        let mut names = std::collections::HashSet::new();
        for row in table.rows() {
            assert!(names.insert(row.name()), "{} has two rows", row.name());
            assert_eq!(row.name(), row.name().to_lowercase());
            assert!(matches!(row.run, Run::Container) || !row.spec.summary.is_empty(), "{}", row.name());
        }
    }
}
