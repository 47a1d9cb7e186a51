//! The sandbox through its public interface, with a host that echoes.

mod conversions;
mod isolation;
mod libraries;
mod modules;

use picket_lua::{Host, Invocation, Program, Progress, Scripts};
use picket_proto::resp::{Protocol, Reply};

/// `raw` answers with its argument as RESP; any other command with an array of its arguments.
#[derive(Default)]
struct EchoHost {
    ticks_until_kill: Option<usize>,
}

impl Host for EchoHost {
    fn call(&mut self, command: &Invocation, reply: &mut Reply<'_>) {
        let words = Vec::from_iter(command.spans.iter().map(|span| span.of(&command.bytes)));
        match words[..] {
            [b"raw", encoded] => reply.raw(encoded),
            _ => reply.bulks(&words[1..]),
        }
    }

    fn permits(&mut self, command: &Invocation) -> Option<bool> {
        Some(command.bytes.starts_with(b"get"))
    }

    fn tick(&mut self) -> Progress {
        self.ticks_until_kill = self.ticks_until_kill.map(|ticks| ticks.saturating_sub(1));
        if self.ticks_until_kill == Some(0) { Progress::Kill } else { Progress::Continue }
    }
}

/// The reply in RESP3, with a space for each line end. The first argument is a key.
fn run(program: &Program, host: &mut EchoHost, arguments: &[&[u8]]) -> String {
    let mut out = Vec::new();
    let mut reply = Reply::new(&mut out, Protocol::Resp3);
    if let Err(failure) = program.run(host, arguments.iter().copied(), arguments.len().min(1), &mut reply) {
        reply.error(failure.text.replace(&format!("script: {},", program.name), "script: NAME,"));
    }
    String::from_utf8_lossy(&out).replace("\r\n", " ").trim_end().to_owned()
}

fn eval_in(scripts: &mut Scripts, source: &str) -> String {
    match scripts.prepare(source.as_bytes()) {
        Ok(program) => run(&program, &mut EchoHost::default(), &[]),
        Err(text) => format!("-{text}"),
    }
}

#[track_caller]
fn assert_replies(cases: &[(&str, &str)]) {
    let mut scripts = Scripts::default();
    for (source, expected) in cases {
        assert_eq!(eval_in(&mut scripts, source), *expected, "{source}");
    }
}

#[track_caller]
fn assert_failures(cases: &[(&str, &str)]) {
    let mut scripts = Scripts::default();
    for (source, expected) in cases {
        let reply = eval_in(&mut scripts, source);
        assert!(reply.starts_with('-') && reply.contains(expected), "{source} gave {reply}");
    }
}
