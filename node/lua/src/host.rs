//! What a running script needs from the server.

use picket_proto::resp::{Reply, Span};

pub trait Host {
    /// Runs a command and writes its one reply, which for a refusal is an error.
    fn call(&mut self, command: &Invocation, reply: &mut Reply<'_>);

    /// Whether the script's user may run the command, or `None` if there is no such command.
    fn permits(&mut self, command: &Invocation) -> Option<bool>;

    /// Called every few thousand instructions. The host may serve other clients before it returns.
    fn tick(&mut self) -> Progress;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Continue,
    Kill,
}

/// A command's name and arguments, laid out like a parsed request. There is at least one span.
#[derive(Debug, Default)]
pub struct Invocation {
    pub bytes: Vec<u8>,
    pub spans: Vec<Span>,
}
