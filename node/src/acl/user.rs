//! A user, and the rules that describe one.

use std::fmt;

use picket_commands::{Args, Error};
use ring::digest::{SHA256, digest};
use subtle::{Choice, ConstantTimeEq};

use super::selector::{Denial, Selector};
use crate::table::{Row, Table};

pub const DEFAULT_USER: &str = "default";

type PasswordHash = [u8; 32];

/// What the meaning of a rule depends on.
pub struct Context<'a> {
    pub table: &'a Table,
    /// `acl-pubsub-default`: whether a new selector starts with every channel.
    pub all_channels: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. \
         Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any \
         effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    ArgumentOfSubcommand,
    #[error("Only a password may hold bytes that are not UTF-8 text")]
    NotText,
    #[error("A user's rules are limited to {MAX_RULES} words")]
    TooMany,
}

/// Applying a rule takes time in proportion to the rules before it.
const MAX_RULES: usize = 10_000;

#[derive(Debug, PartialEq, Eq)]
pub enum UserError {
    BadName,
    /// The word that opens the selector.
    Unclosed(String),
    /// The rule, counted from 1 and as it may be shown, and what is wrong with it.
    Rule(usize, String, RuleError),
}

impl fmt::Display for UserError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadName => write!(f, "Usernames can't contain spaces or null characters"),
            Self::Unclosed(start) => {
                write!(f, "Unmatched parenthesis in acl selector starting at '{start}'.")
            }
            Self::Rule(_, rule, cause) => write!(f, "Error in ACL SETUSER modifier '{rule}': {cause}"),
        }
    }
}

impl From<UserError> for Error {
    fn from(error: UserError) -> Self {
        format!("ERR {error}").into()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct User {
    pub name: String,
    pub enabled: bool,
    /// Any password will do.
    pub nopass: bool,
    passwords: Vec<PasswordHash>,
    pub root: Selector,
    /// Further sets of permissions. A command must be wholly allowed by one of them, or by the root.
    pub selectors: Vec<Selector>,
}

impl User {
    /// Switched off, with no password and no rights.
    pub fn new(name: &[u8], context: &Context<'_>) -> Result<Self, UserError> {
        let is_word =
            |name: &&str| !name.is_empty() && !name.contains(|c: char| c.is_whitespace() || c.is_control());
        let name = str::from_utf8(name).ok().filter(is_word).ok_or(UserError::BadName)?;
        Ok(Self::blank(name.to_owned(), context))
    }

    pub fn blank(name: String, context: &Context<'_>) -> Self {
        let root = Selector::new(context);
        User { name, enabled: false, nopass: false, passwords: Vec::new(), root, selectors: Vec::new() }
    }

    /// The default user of a server that has been told nothing else.
    pub fn open_default(context: &Context<'_>) -> Self {
        let user = Self::blank(DEFAULT_USER.to_owned(), context);
        user.with_rules(["on", "nopass", "~*", "&*", "+@all"], context).expect("these rules are valid")
    }

    /// A selector's rules may come as one word or as several.
    pub fn with_rules(
        mut self,
        words: impl IntoIterator<Item: AsRef<[u8]>>,
        context: &Context<'_>,
    ) -> Result<Self, UserError> {
        let mut words = words.into_iter();
        let (mut position, mut budget) = (0, MAX_RULES);
        while let Some(first) = words.next() {
            let mut rule = first.as_ref().to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let word = words.next().ok_or_else(|| UserError::Unclosed(shown(first.as_ref())))?;
                rule.extend(b" ".iter().chain(word.as_ref()));
            }
            position += 1;
            let left =
                budget.checked_sub(rule.split(u8::is_ascii_whitespace).count()).ok_or(RuleError::TooMany);
            let applied = left.and_then(|left| self.apply(&rule, context).map(|()| budget = left));
            applied.map_err(|cause| UserError::Rule(position, shown(&rule), cause))?;
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], context: &Context<'_>) -> Result<(), RuleError> {
        match rule {
            [] => {}
            [b'>', password @ ..] => self.add_password(hash(password)),
            [b'#', digits @ ..] => self.add_password(parse_hash(digits)?),
            [b'<', password @ ..] => self.remove_password(hash(password))?,
            [b'!', digits @ ..] => self.remove_password(parse_hash(digits)?)?,
            _ => self.apply_text(str::from_utf8(rule).map_err(|_| RuleError::NotText)?, context)?,
        }
        Ok(())
    }

    fn apply_text(&mut self, rule: &str, context: &Context<'_>) -> Result<(), RuleError> {
        match &*rule.to_ascii_lowercase() {
            "on" => self.enabled = true,
            "off" => self.enabled = false,
            "nopass" => self.set_only_password(None),
            "resetpass" => (self.nopass, self.passwords) = (false, Vec::new()),
            "clearselectors" => self.selectors.clear(),
            "reset" => *self = Self::blank(std::mem::take(&mut self.name), context),
            // Payloads are always checked in full.
            "sanitize-payload" | "skip-sanitize-payload" => {}
            _ if let Some(rules) = rule.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) => {
                let mut selector = Selector::new(context);
                for rule in rules.split_ascii_whitespace() {
                    // Once written out, such a rule would be read as the end of the selector.
                    if rule.ends_with(')') {
                        return Err(RuleError::Syntax);
                    }
                    selector.apply(rule, context)?;
                }
                self.selectors.push(selector);
            }
            _ => self.root.apply(rule, context)?,
        }
        Ok(())
    }

    /// With `None`, any password will do.
    pub fn set_only_password(&mut self, password: Option<&[u8]>) {
        (self.nopass, self.passwords) = (password.is_none(), Vec::from_iter(password.map(hash)));
    }

    fn add_password(&mut self, hash: PasswordHash) {
        self.nopass = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        let index =
            self.passwords.iter().position(|known| *known == hash).ok_or(RuleError::NoSuchPassword)?;
        self.passwords.remove(index);
        Ok(())
    }

    pub fn password_hashes(&self) -> impl ExactSizeIterator<Item = String> {
        self.passwords.iter().map(hex::encode)
    }

    /// Whether `password` logs `user` in. The time taken tells nothing about the password, and the hashing
    /// is done even if there is no such user.
    pub fn admits(user: Option<&Self>, password: &[u8]) -> bool {
        let given = std::hint::black_box(hash(password));
        user.is_some_and(|user| {
            let found =
                user.passwords.iter().fold(Choice::from(0), |found, known| found | known.ct_eq(&given));
            user.enabled && (user.nopass || found.into())
        })
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.selectors)
    }

    pub fn is_restricted(&self) -> bool {
        !self.all_selectors().any(Selector::allows_everything)
    }

    pub fn check(&self, row: &Row, args: Args<'_>) -> Result<(), Denial> {
        let mut nearest = Denial::Command;
        for selector in self.all_selectors() {
            match selector.check(row, args) {
                Ok(()) => return Ok(()),
                Err(denial) => nearest = nearest.max(denial),
            }
        }
        Err(nearest)
    }

    /// Whether this call may also read keys that it does not name, as `SORT ... BY` does.
    pub fn may_read_any_key(&self, row: &Row, args: Args<'_>) -> bool {
        self.all_selectors().any(|selector| selector.reads_every_key() && selector.check(row, args).is_ok())
    }

    pub fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(channel, is_pattern))
    }

    /// The rules that build this user from nothing. They hold no password, only hashes.
    pub fn rules(&self) -> String {
        let mut words = vec![if self.enabled { "on" } else { "off" }.to_owned()];
        words.extend(self.nopass.then(|| "nopass".to_owned()));
        words.extend(self.password_hashes().map(|hash| format!("#{hash}")));
        words.push(self.root.to_string());
        words.extend(self.selectors.iter().map(|selector| format!("({selector})")));
        words.join(" ")
    }
}

/// The user's line in `ACL LIST` and in a file.
impl fmt::Display for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "user {} {}", self.name, self.rules())
    }
}

fn hash(password: &[u8]) -> PasswordHash {
    digest(&SHA256, password).as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

fn parse_hash(digits: &[u8]) -> Result<PasswordHash, RuleError> {
    let mut hash = PasswordHash::default();
    let valid = !digits.iter().any(u8::is_ascii_uppercase) && hex::decode_to_slice(digits, &mut hash).is_ok();
    if valid { Ok(hash) } else { Err(RuleError::BadHash) }
}

/// A rule as an error may quote it: cut off where a password starts.
fn shown(rule: &[u8]) -> String {
    let text = picket_commands::excerpt(rule);
    text.find(['>', '<', '#', '!']).map_or_else(|| text.to_string(), |mark| format!("{}...", &text[..=mark]))
}
