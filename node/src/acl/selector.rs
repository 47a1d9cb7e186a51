//! One set of permissions: commands, and the keys and channels that they may name.

use std::fmt;

use picket_commands::{Args, Category, Flag, KeyFlag, KeyFlags};
use picket_proto::glob;

use super::user::{Context, RuleError};
use crate::table::Row;

#[derive(Clone, Debug, PartialEq)]
pub struct Selector {
    /// By row id.
    allowed: Vec<bool>,
    /// Commands that are allowed with one particular first argument, such as `select|0`.
    first_arguments: Vec<(usize, String)>,
    /// `+@all` or `-@all`, and the rules since, without those that a later one overrides.
    command_rules: Vec<String>,
    all_keys: bool,
    keys: Vec<KeyPattern>,
    all_channels: bool,
    channels: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
struct KeyPattern {
    glob: String,
    read: bool,
    write: bool,
}

/// Why a command is refused. Of several selectors' reasons, the greatest came nearest to allowing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// The index of the argument that names it.
    Key(usize),
    Channel(usize),
}

impl Selector {
    pub fn new(context: &Context<'_>) -> Self {
        Selector {
            allowed: vec![false; context.table.rows().len()],
            first_arguments: Vec::new(),
            command_rules: vec!["-@all".to_owned()],
            all_keys: false,
            keys: Vec::new(),
            all_channels: context.all_channels,
            channels: Vec::new(),
        }
    }

    pub fn apply(&mut self, rule: &str, context: &Context<'_>) -> Result<(), RuleError> {
        // Rules are stored as words on a line.
        if rule.contains(|c: char| c.is_whitespace() || c.is_control()) {
            return Err(RuleError::Syntax);
        }
        let lower = rule.to_ascii_lowercase();
        match (&*lower, rule.split_at_checked(1).unwrap_or_default()) {
            ("allkeys" | "~*" | "resetkeys", _) => {
                (self.all_keys, self.keys) = (lower != "resetkeys", Vec::new())
            }
            ("allchannels" | "&*" | "resetchannels", _) => {
                (self.all_channels, self.channels) = (lower != "resetchannels", Vec::new());
            }
            ("allcommands" | "+@all", _) => self.reset_commands(true),
            ("nocommands" | "-@all", _) => self.reset_commands(false),
            // Valkey writes this for a user who is not confined to some databases, and none here is.
            ("alldbs", _) => {}
            (_, ("~", glob)) => self.add_keys("RW", glob)?,
            (_, ("%", rest)) if let Some((rights, glob)) = rest.split_once('~') => {
                self.add_keys(rights, glob)?
            }
            (_, ("&", _)) if self.all_channels => return Err(RuleError::AfterAllChannels),
            (_, ("&", glob)) if self.channels.iter().any(|known| known == glob) => {}
            (_, ("&", glob)) => self.channels.push(glob.to_owned()),
            (_, (sign @ ("+" | "-"), _)) => self.change_commands(sign == "+", lower, context)?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_keys(&mut self, rights: &str, glob: &str) -> Result<(), RuleError> {
        if self.all_keys {
            return Err(RuleError::AfterAllKeys);
        }
        if rights.is_empty() || !rights.chars().all(|right| "RWrw".contains(right)) {
            return Err(RuleError::Syntax);
        }
        let index = self.keys.iter().position(|known| known.glob == glob).unwrap_or_else(|| {
            self.keys.push(KeyPattern { glob: glob.to_owned(), read: false, write: false });
            self.keys.len() - 1
        });
        let pattern = &mut self.keys[index];
        pattern.read |= rights.contains(['R', 'r']);
        pattern.write |= rights.contains(['W', 'w']);
        // This would be written as `~*`, after which no other pattern may follow.
        if pattern.read && pattern.write && glob == "*" {
            (self.all_keys, self.keys) = (true, Vec::new());
        }
        Ok(())
    }

    fn reset_commands(&mut self, allow: bool) {
        self.allowed.fill(allow);
        self.first_arguments.clear();
        self.command_rules = vec![if allow { "+@all" } else { "-@all" }.to_owned()];
    }

    fn change_commands(&mut self, allow: bool, rule: String, context: &Context<'_>) -> Result<(), RuleError> {
        let (name, table) = (&rule[1..], context.table);
        if let Some(category) = name.strip_prefix('@') {
            let category = Category::named(category.as_bytes()).ok_or(RuleError::UnknownName)?;
            table
                .rows()
                .iter()
                .filter(|row| row.categories.has(category))
                .for_each(|row| self.set(row, allow));
        } else if let Some(row) = table.named(name.as_bytes()) {
            row.subcommands.iter().chain([&row]).for_each(|row| self.set(row, allow));
        } else {
            let (command, argument) =
                name.rsplit_once('|').filter(|_| allow).ok_or(RuleError::UnknownName)?;
            let row = table.named(command.as_bytes()).filter(|row| row.subcommands.is_empty());
            let entry = (row.ok_or(RuleError::UnknownName)?.id, argument.to_owned());
            if command.contains('|') {
                return Err(RuleError::ArgumentOfSubcommand);
            } else if argument.is_empty() {
                return Err(RuleError::Syntax);
            }
            self.first_arguments.retain(|known| *known != entry);
            self.first_arguments.push(entry);
        }
        let overridden =
            |old: &str| old.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('|'));
        self.command_rules.retain(|old| !overridden(&old[1..]));
        self.command_rules.push(rule);
        Ok(())
    }

    fn set(&mut self, row: &Row, allow: bool) {
        self.allowed[row.id] = allow;
        self.first_arguments.retain(|(id, _)| *id != row.id);
    }

    pub fn allows_everything(&self) -> bool {
        self.all_keys && self.all_channels && !self.allowed.contains(&false)
    }

    /// `args` must fit the row's arity.
    pub fn check(&self, row: &Row, args: Args<'_>) -> Result<(), Denial> {
        let by_first_argument =
            || self.first_arguments.iter().any(|(id, word)| *id == row.id && args.is(1, word));
        if !(self.allowed[row.id] || row.has(Flag::NoAuth) || row.has(Flag::AnyUser) || by_first_argument()) {
            return Err(Denial::Command);
        }
        if !self.all_keys {
            let mut keys =
                row.spec.key_positions(args).into_iter().filter(|(_, flags)| !flags.has(KeyFlag::NotKey));
            if let Some((index, _)) = keys.find(|&(index, flags)| !self.allows_key(&args[index], flags)) {
                return Err(Denial::Key(index));
            }
        }
        if !self.all_channels && row.has(Flag::PubSub) {
            let (mut channels, are_patterns) = match row.name() {
                "publish" | "spublish" => (1..2, false),
                "subscribe" | "ssubscribe" => (1..args.len(), false),
                "psubscribe" => (1..args.len(), true),
                _ => return Ok(()),
            };
            if let Some(index) = channels.find(|&index| !self.allows_channel(&args[index], are_patterns)) {
                return Err(Denial::Channel(index));
            }
        }
        Ok(())
    }

    pub fn reads_every_key(&self) -> bool {
        self.all_keys || self.keys.iter().any(|pattern| pattern.read && pattern.glob == "*")
    }

    fn allows_key(&self, key: &[u8], flags: KeyFlags) -> bool {
        let reads = flags.has(KeyFlag::Access);
        let writes = flags.intersects(KeyFlags::of(&[KeyFlag::Insert, KeyFlag::Update, KeyFlag::Delete]));
        let has_rights = |pattern: &&KeyPattern| (pattern.read || !reads) && (pattern.write || !writes);
        self.keys.iter().filter(has_rights).any(|pattern| glob::matches(pattern.glob.as_bytes(), key))
    }

    /// A pattern may be subscribed to only if it is, letter for letter, one of the selector's.
    pub fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        let covers = |glob: &[u8]| if is_pattern { glob == channel } else { glob::matches(glob, channel) };
        self.all_channels || self.channels.iter().any(|glob| covers(glob.as_bytes()))
    }

    pub fn describe_commands(&self) -> String {
        self.command_rules.join(" ")
    }

    pub fn describe_keys(&self) -> String {
        let describe = |KeyPattern { glob, read, write }: &KeyPattern| match (read, write) {
            (true, true) => format!("~{glob}"),
            (true, false) => format!("%R~{glob}"),
            (false, _) => format!("%W~{glob}"),
        };
        if self.all_keys { "~*".to_owned() } else { Vec::from_iter(self.keys.iter().map(describe)).join(" ") }
    }

    pub fn describe_channels(&self) -> String {
        let patterns = self.channels.iter().map(|glob| format!("&{glob}"));
        if self.all_channels { "&*".to_owned() } else { Vec::from_iter(patterns).join(" ") }
    }
}

/// The rules that build this selector, whatever `acl-pubsub-default` says.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reset = if self.all_channels { "" } else { "resetchannels" };
        let parts = [&self.describe_keys(), reset, &self.describe_channels(), &self.describe_commands()];
        f.write_str(&Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(" "))
    }
}
