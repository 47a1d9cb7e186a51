//! The set of users, and its text form: that of an ACL file.

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use super::user::{Context, DEFAULT_USER, RuleError, User, UserError};

/// There is always a default user.
#[derive(Clone, Debug, PartialEq)]
pub struct Users(BTreeMap<String, Rc<User>>);

/// What is wrong with a line, counted from 1. It never quotes what may be a password.
#[derive(Debug, PartialEq, Eq)]
pub struct LineError {
    pub line: usize,
    pub cause: String,
}

impl Users {
    pub fn only(default: User) -> Self {
        Users(BTreeMap::from([(DEFAULT_USER.to_owned(), Rc::new(default))]))
    }

    /// Reads lines of the form `user NAME RULE...`. `default` is the default user unless a line says otherwise.
    pub fn parse(text: &str, default: User, context: &Context<'_>) -> Result<Self, LineError> {
        let mut lines = Vec::new();
        for (line, text) in (1..).zip(text.lines()) {
            let words = Vec::from_iter(text.split_ascii_whitespace());
            let error = |cause: &str| Err(LineError { line, cause: cause.to_owned() });
            match words[..] {
                [] => {}
                [first, ..] if first.starts_with('#') => {}
                _ if text.contains(char::REPLACEMENT_CHARACTER) => {
                    return error("the line is not UTF-8 text");
                }
                _ if let Some(code) = unseen_character(&words) => {
                    return error(&format!("the line has the invisible character U+{code:04X}"));
                }
                [first, _, ..] if first.eq_ignore_ascii_case("user") => {
                    lines.push((line, words[1..].to_vec()))
                }
                _ => return error("should start with user keyword followed by the username"),
            }
        }
        Self::define(lines, default, context)
    }

    /// Builds users from numbered lists of a name and its rules.
    pub fn define(
        definitions: impl IntoIterator<Item = (usize, Vec<impl AsRef<str>>)>,
        default: User,
        context: &Context<'_>,
    ) -> Result<Self, LineError> {
        let mut users = BTreeMap::new();
        for (line, words) in definitions {
            let mut words = words.iter().map(|word| word.as_ref().as_bytes());
            let user = User::new(words.next().unwrap_or_default(), context)
                .and_then(|new| new.with_rules(words, context));
            let user = user.map_err(|error| LineError { line, cause: explain(error) })?;
            if let Some(earlier) = users.insert(user.name.clone(), Rc::new(user)) {
                return Err(LineError { line, cause: format!("Duplicate user '{}' found", earlier.name) });
            }
        }
        users.entry(DEFAULT_USER.to_owned()).or_insert_with(|| Rc::new(default));
        Ok(Users(users))
    }

    pub fn get(&self, name: &[u8]) -> Option<&Rc<User>> {
        self.0.get(str::from_utf8(name).ok()?)
    }

    pub fn default_user(&self) -> &Rc<User> {
        &self.0[DEFAULT_USER]
    }

    pub fn insert(&mut self, user: User) {
        self.0.insert(user.name.clone(), Rc::new(user));
    }

    /// Returns whether a user was removed. The default user never is.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        str::from_utf8(name).is_ok_and(|name| name != DEFAULT_USER && self.0.remove(name).is_some())
    }

    /// In order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &User> {
        self.0.values().map(|user| &**user)
    }
}

/// What [`Users::parse`] reads.
impl fmt::Display for Users {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|user| writeln!(f, "{user}"))
    }
}

/// Such as the no-break space that comes with text pasted from a web page. A password may hold one.
fn unseen_character(words: &[&str]) -> Option<u32> {
    let mut characters =
        words.iter().filter(|word| !word.starts_with(['>', '<'])).flat_map(|word| word.chars());
    characters.find(|c| c.is_whitespace() || c.is_control()).map(u32::from)
}

/// These errors reach the log, and a word that is no rule may be a password that lacks its `>`.
fn explain(error: UserError) -> String {
    match error {
        UserError::Rule(_, rule, cause @ RuleError::UnknownName) => {
            format!("Error in applying operation '{rule}': {cause}")
        }
        UserError::Rule(position, _, cause) => format!("rule {position}: {cause}"),
        UserError::Unclosed(_) => "Unmatched parenthesis in selector definition".to_owned(),
        UserError::BadName => error.to_string(),
    }
}
