//! Replicas that read more slowly than the backlog turns over.

use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{self, Sender};
use std::thread;

use picket_tests::{Server, wait_until};

use crate::{assert_copies_strings, node, replica_of, syncs};

/// Relays one connection to `master`. Of what comes back it passes only as many bytes as it is
/// sent allowances for, and everything once the sender is dropped.
fn metered_link(master: &Server) -> (u16, Sender<u64>) {
    let (listener, master) = (TcpListener::bind("127.0.0.1:0").unwrap(), master.addr());
    let (port, (allow, allowances)) = (listener.local_addr().unwrap().port(), mpsc::channel());
    thread::spawn(move || -> io::Result<u64> {
        let (mut replica, master) = (listener.accept()?.0, TcpStream::connect(master)?);
        let (mut from_replica, mut to_master) = (replica.try_clone()?, master.try_clone()?);
        thread::spawn(move || io::copy(&mut from_replica, &mut to_master));
        for bytes in allowances {
            io::copy(&mut (&master).take(bytes), &mut replica)?;
        }
        io::copy(&mut &master, &mut replica)
    });
    (port, allow)
}

/// Text that does not compress.
fn noise(bytes: usize) -> String {
    (0..bytes as u64 / 16)
        .map(|index| format!("{:016x}", (index + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)))
        .collect()
}

#[test]
fn a_full_sync_converges_though_the_writes_meanwhile_dwarf_the_backlog() {
    let master =
        node().set("repl-backlog-size", "16kb").set("client-output-buffer-limit", "replica 2mb 0 0").start();
    let (mut client, value) = (master.client(), noise(100_000));
    for index in 0..20 {
        client.ok(["SET", &format!("key:{index}"), &value]);
    }
    let (port, allow) = metered_link(&master);
    let replica = node().set("replicaof", format!("127.0.0.1 {port}")).start();
    allow.send(1000).unwrap();
    replica.wait_for_info("master_sync_in_progress", 1);

    client.ok(["SET", "huge", &value.repeat(120)]);
    for index in 0..100 {
        client.run(["APPEND", &format!("key:{}", index % 30), &value]);
        allow.send(10_000).unwrap();
    }
    assert!(client.info_number("repl_spilled_bytes") > 20_000_000);
    drop(allow);
    assert_copies_strings(&replica, &master);
    assert_eq!((syncs(&master), master.info("repl_spilled_bytes")), ([1, 0], "0".into()));
}

#[test]
fn a_stalled_replica_is_dropped_at_the_spill_limit_and_syncs_afresh() {
    let master = node().set("repl-backlog-size", "16kb").set("repl-spill-limit", "1mb").start();
    let replica = replica_of(&master);
    let (mut client, value) = (master.client(), "x".repeat(500_000));
    replica.freeze();
    wait_until("the master gives up", || {
        client.ok(["SET", "key", &value]);
        client.info("connected_slaves") == "0"
    });
    master.wait_for_log("repl-spill-limit");
    replica.thaw();
    assert_copies_strings(&replica, &master);
}
