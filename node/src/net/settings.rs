//! Directives for listening and for the I/O threads.

use std::time::Duration;

use picket_proto::config::{Bool, Directive, Int, OptionalText, Seconds, Syntax, Words};
use picket_proto::{coalescing, coalescing_directive, directive};

use crate::config::Config;

#[derive(Clone)]
pub struct Settings {
    pub bind: Vec<String>,
    pub port: u16,
    pub http_port: u16,
    pub protected_mode: bool,
    pub tcp_backlog: i32,
    pub tcp_keepalive: Duration,
    pub unix_socket: Option<String>,
    pub unix_socket_mode: u32,
    /// Counts the executor's thread, as in Redis.
    pub io_threads: usize,
    pub io_threads_do_reads: bool,
    pub io_uring: bool,
    pub coalescing_micros: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            bind: vec!["127.0.0.1".into(), "-::1".into()],
            port: 6379,
            http_port: 0,
            protected_mode: true,
            tcp_backlog: 4096,
            tcp_keepalive: Duration::from_secs(300),
            unix_socket: None,
            unix_socket_mode: 0,
            io_threads: 0,
            io_threads_do_reads: true,
            io_uring: true,
            coalescing_micros: coalescing::PERIOD_MICROS,
        }
    }
}

impl Settings {
    /// Replaces `io-threads 0` with a number that suits the cores this process may use.
    pub fn choose_io_threads(&mut self) {
        if self.io_threads == 0 {
            // One I/O thread would only add a hop, and a core must be left for disk and control work.
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            self.io_threads = if cores < 4 { 1 } else { (cores - 1).min(8) };
        }
        if !self.io_threads_do_reads {
            tracing::warn!(
                "'io-threads-do-reads no' has no effect: I/O threads always read as well as write"
            );
        }
    }
}

struct Octal;

impl Syntax<u32> for Octal {
    fn parse(&self, text: &str) -> Result<u32, String> {
        let mode = u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777);
        mode.ok_or_else(|| "argument must be an octal number up to 777".to_owned())
    }

    fn show(&self, mode: &u32) -> String {
        format!("{mode:o}")
    }
}

pub const DIRECTIVES: &[Directive<Config>] = &[
    directive!(
        "bind",
        Config.net.bind,
        Words,
        "Addresses to listen on. `*` is all; one that starts with `-` may be absent."
    )
    .words()
    .startup(),
    directive!("port", Config.net.port, Int(0, u16::MAX), "The TCP port for clients; 0 for none.").startup(),
    picket_control::http_port_directive!(Config.net.http_port),
    directive!(
        "protected-mode",
        Config.net.protected_mode,
        Bool,
        "Refuse other machines until there is a password."
    ),
    directive!(
        "tcp-backlog",
        Config.net.tcp_backlog,
        Int(0, i32::MAX),
        "Connections that may wait to be accepted."
    )
    .startup(),
    directive!(
        "tcp-keepalive",
        Config.net.tcp_keepalive,
        Seconds(0),
        "Seconds of silence before a peer is probed; 0 for never."
    ),
    directive!("unixsocket", Config.net.unix_socket, OptionalText, "The path of a Unix socket to listen on.")
        .startup(),
    directive!("unixsocketperm", Config.net.unix_socket_mode, Octal, "That socket's permissions, in octal.")
        .startup(),
    directive!(
        "io-threads",
        Config.net.io_threads,
        Int(0, 256),
        "Threads that serve clients, the executor included; 0 follows the cores."
    )
    .startup(),
    directive!(
        "io-threads-do-reads",
        Config.net.io_threads_do_reads,
        Bool,
        "I/O threads always read; `no` only draws a warning."
    )
    .startup(),
    directive!(
        "io-uring",
        Config.net.io_uring,
        Bool,
        "Read and write many sockets in one system call, where the kernel allows it."
    )
    .startup(),
    coalescing_directive!(Config.net.coalescing_micros),
];
