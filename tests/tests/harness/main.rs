//! The harness's own promises.

use std::collections::HashSet;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;
use std::{env, fs, thread};

use picket_tests::{NIL, Port, Process, ToCommand, Value, eventually, scratch_dir, wait_until};

fn parse(wire: &str) -> Value {
    Value::read(&mut wire.as_bytes()).unwrap()
}

#[test]
fn replies_keep_their_wire_types() {
    let wire =
        "*6\r\n+OK\r\n$-1\r\n%1\r\n$1\r\nk\r\n,1.5\r\n~1\r\n#t\r\n|1\r\n+a\r\n+b\r\n:7\r\n=6\r\ntxt:hi\r\n";
    assert_eq!(parse(wire).to_string(), r#"[OK, nil, {"k": double(1.5)}, ~[true], 7, ="hi"]"#);
    assert_eq!(parse("*2\r\n$1\r\na\r\n+b\r\n"), ["a", "b"]);
    assert_eq!(parse("_\r\n"), NIL);
    assert_ne!(parse(":1\r\n"), "1");
    assert_ne!(parse("-OK\r\n"), "OK");
    assert!(Value::read(&mut &b"$1\r\nab\r\n"[..]).is_err());
}

#[test]
fn command_lines_split_at_spaces_outside_quotes() {
    assert_eq!(r#"EVAL  "return 'a b'" '' x"#.encoded(), ["EVAL", "return 'a b'", "", "x"].encoded());
}

#[test]
fn reserved_ports_are_distinct_and_free() {
    let ports: Vec<_> = (0..200).map(|_| Port::reserve()).collect();
    let numbers: HashSet<_> = ports.iter().flat_map(|port| [port.number(), port.control()]).collect();
    assert_eq!(numbers.len(), 400);
    for number in numbers {
        TcpListener::bind(("127.0.0.1", number)).unwrap();
    }
}

#[test]
fn a_killed_test_leaves_no_process_or_file() {
    // The test starts a copy of itself, to be the one that is killed.
    if let Some(report) = env::var_os("REPORT_TO") {
        let (child, dir) = (Process::spawn("sleep", Command::new("sleep").arg("100")), scratch_dir());
        child.freeze();
        fs::write(report, format!("{} {}", child.pid(), dir.path().display())).unwrap();
        loop {
            thread::park();
        }
    }
    let dir = scratch_dir();
    let report = dir.path().join("report");
    let mut command = Command::new(env::current_exe().unwrap());
    let mut copy = Process::spawn("the copy", command.arg("a_killed_test").env("REPORT_TO", &report));
    let (pid, files) = eventually("the copy reports", || {
        let text = fs::read_to_string(&report).unwrap_or_default();
        text.split_once(' ').map(|(pid, files)| (pid.to_owned(), files.to_owned())).ok_or("no report")
    });
    assert!(Path::new(&files).is_dir());

    copy.kill();

    wait_until("its child ends", || {
        let state = fs::read_to_string(format!("/proc/{pid}/stat"));
        state.map_or(true, |state| state.contains(") Z "))
    });
    wait_until("its files go", || !Path::new(&files).exists());
}
