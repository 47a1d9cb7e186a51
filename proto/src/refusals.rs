//! Errors that both a node and the proxy give, in Redis's words.

use std::borrow::Cow;

pub const NO_AUTH: &str = "NOAUTH Authentication required.";
pub const CROSS_SLOT: &str = "CROSSSLOT Keys in request don't hash to the same slot";
pub const EXEC_ABORTED: &str = "EXECABORT Transaction discarded because of previous errors.";
pub const TOO_MANY_CLIENTS: &str = "ERR max number of clients reached";

pub const PROTECTED_MODE: &str = "DENIED Picket is running in protected mode: it has no password, so it serves \
    only this machine. Set 'requirepass' or an ACL user's password, or turn this off with 'protected-mode no'.";

/// The start of an argument, for quoting in an error.
pub fn excerpt(arg: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&arg[..arg.len().min(128)])
}

pub fn arity(command: &str) -> String {
    format!("ERR wrong number of arguments for '{command}' command")
}

pub fn unknown_command<'a>(name: &[u8], args: impl Iterator<Item = &'a [u8]>) -> String {
    let mut quoted = String::new();
    for arg in args {
        let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
        quoted += &format!("'{}' ", excerpt(&arg[..arg.len().min(room)]));
    }
    format!("ERR unknown command '{}', with args beginning with: {quoted}", excerpt(name))
}

pub fn unknown_subcommand(container: &str, name: &[u8]) -> String {
    format!("ERR unknown subcommand '{}'. Try {} HELP.", excerpt(name), container.to_uppercase())
}

pub fn not_in_transaction(command: &str) -> String {
    format!("ERR Command '{command}' not allowed inside a transaction")
}

pub fn not_while_subscribed(command: &str) -> String {
    let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
    format!("ERR Can't execute '{command}': {allowed}")
}

/// Whether an unknown command is really part of an HTTP request, which any web page can make a browser send.
pub fn is_http(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:")
}

/// Text that can stand in `CLIENT LIST` without forging a field or a line.
pub fn label(text: &[u8], what: &str) -> Result<String, String> {
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(format!("ERR {what} cannot contain spaces, newlines or special characters."));
    }
    Ok(String::from_utf8_lossy(text).into_owned())
}
