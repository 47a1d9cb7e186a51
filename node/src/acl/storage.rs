//! Where users come from and are kept: `requirepass`, `user` lines and the ACL file.

use std::path::Path;

use anyhow::{anyhow, bail};
use picket_proto::config::{Choice, Directive, Int, OptionalText, read_text, replace_file};
use picket_proto::directive;
use picket_proto::words::quote_if_needed;

use super::user::User;
use super::users::{LineError, Users};
use super::{change_users, context};
use crate::config::Config;
use crate::server::Server;

#[derive(Clone)]
pub struct Settings {
    pub password: Option<String>,
    pub file: Option<String>,
    /// The words of each `user` line, until the node has started.
    user_lines: Vec<Vec<String>>,
    pub all_channels: bool,
    pub log_max_len: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { password: None, file: None, user_lines: Vec::new(), all_channels: false, log_max_len: 128 }
    }
}

const CHANNEL_DEFAULTS: Choice<'_, bool> = Choice(&[("resetchannels", false), ("allchannels", true)]);

pub const DIRECTIVES: &[Directive<Config>] = &[
    directive!("requirepass", Config.acl.password, OptionalText, "The default user's password.").secret(),
    Directive::<Config>::file_only(
        "user",
        |config, words, _| {
            config.acl.user_lines.push(words.to_vec());
            Ok(())
        },
        "`NAME RULE...`: defines a user, with the rules of `ACL SETUSER`.",
    ),
    directive!(
        "aclfile",
        Config.acl.file,
        OptionalText,
        "A file of `user` lines, for `ACL LOAD` and `ACL SAVE`."
    )
    .startup(),
    directive!(
        "acl-pubsub-default",
        Config.acl.all_channels,
        CHANNEL_DEFAULTS,
        "The channels that a new user starts with: `resetchannels` or `allchannels`."
    ),
    directive!(
        "acllog-max-len",
        Config.acl.log_max_len,
        Int(0, i64::MAX as usize),
        "How many entries `ACL LOG` keeps."
    ),
];

/// The default user, where no line defines it.
fn implied_default(server: &Server) -> User {
    let mut user = User::open_default(&context(server));
    user.set_only_password(server.config.acl.password.as_deref().map(str::as_bytes));
    user
}

pub fn start(server: &mut Server) -> anyhow::Result<()> {
    let lines = std::mem::take(&mut server.config.acl.user_lines);
    let users = match &server.config.acl.file {
        Some(_) if !lines.is_empty() => {
            bail!("users can come from 'user' lines or from 'aclfile', but not from both")
        }
        Some(path) => read_file(server, path).map_err(|cause| anyhow!(cause))?,
        None => Users::define((1..).zip(lines), implied_default(server), &context(server))
            .map_err(|LineError { line, cause }| anyhow!("'user' directive {line}: {cause}"))?,
    };
    change_users(server, |current| *current = users);
    let Settings { password, file, .. } = &server.config.acl;
    if server.acl.needs_no_password() && (password.is_some() || file.is_some()) {
        tracing::warn!("Anyone can connect as the default user: it is on, with 'nopass'");
    }
    Ok(())
}

pub fn config_changed(server: &mut Server, old: &Config) {
    if server.config.acl.password != old.acl.password {
        let mut default = User::clone(server.acl.users.default_user());
        default.set_only_password(server.config.acl.password.as_deref().map(str::as_bytes));
        change_users(server, |users| users.insert(default));
    }
}

pub fn read_file(server: &Server, path: &str) -> Result<Users, String> {
    let text = read_text(Path::new(path))
        .map_err(|cause| format!("Error loading ACLs, opening file '{path}': {cause}"))?;
    let users = Users::parse(&text, implied_default(server), &context(server));
    users.map_err(|LineError { line, cause }| format!("{path}:{line}: {cause}"))
}

pub fn write_file(server: &Server, path: &str) -> std::io::Result<()> {
    replace_file(Path::new(path), &server.acl.users.to_string())
}

/// The `user` lines that `CONFIG REWRITE` writes.
pub fn config_lines(server: &Server) -> String {
    let implied = implied_default(server);
    let users = server.acl.users.iter().filter(|user| **user != implied && server.config.acl.file.is_none());
    users
        .map(|user| Vec::from_iter(user.to_string().split(' ').map(quote_if_needed)).join(" ") + "\n")
        .collect()
}
