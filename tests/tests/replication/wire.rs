//! The protocol itself, with the test playing the replica or the master.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use picket_tests::{NIL, PATIENCE, Server, ToCommand, Value};

use crate::node;

const ID: &str = "1111111111111111111111111111111111111111";
/// An RDB with no keys and no checksum.
const EMPTY_SNAPSHOT: &[u8] = b"REDIS0009\xff\0\0\0\0\0\0\0\0";

struct Wire(BufReader<TcpStream>);

impl Wire {
    fn new(socket: TcpStream) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(socket))
    }

    fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    fn command(&mut self) -> String {
        Value::read(&mut self.0).unwrap().texts().join(" ")
    }

    /// Takes a replica's connection through the handshake, and returns its `PSYNC`.
    fn accept(listener: &TcpListener) -> (Self, String) {
        let mut wire = Self::new(listener.accept().unwrap().0);
        loop {
            match wire.command() {
                psync if psync.starts_with("PSYNC") => return (wire, psync),
                _ => wire.write("+OK\r\n"),
            }
        }
    }

    fn full_sync(&mut self, offset: usize) {
        self.write(format!("+FULLRESYNC {ID} {offset}\r\n\n${}\r\n", EMPTY_SNAPSHOT.len()));
        self.write(EMPTY_SNAPSHOT);
    }
}

fn replica_of_mock() -> (Server, TcpListener) {
    let (replica, listener) = (node().start(), TcpListener::bind("127.0.0.1:0").unwrap());
    replica.client().ok("SET old data");
    replica.client().ok(format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
    (replica, listener)
}

#[test]
fn sync_gives_a_sized_snapshot_and_then_effects() {
    let master = node().start();
    let mut wire = Wire::new(TcpStream::connect(master.addr()).unwrap());
    wire.write("SYNC\r\n");
    let header =
        std::io::BufRead::lines(&mut wire.0).map(Result::unwrap).find(|line| !line.is_empty()).unwrap();
    let mut snapshot = vec![0; header[1..].parse().unwrap()];
    wire.0.read_exact(&mut snapshot).unwrap();
    assert!(snapshot.starts_with(b"REDIS0011"));

    wire.write("PING\r\n");
    master.client().pipeline([
        "SADD set a",
        "GET nothing",
        "SPOP set",
        "MULTI",
        "INCR a",
        "SELECT 1",
        "INCR b",
        "EXEC",
    ]);
    for expected in ["SELECT 0", "SADD set a", "SREM set a", "MULTI", "INCR a", "SELECT 1", "INCR b", "EXEC"]
    {
        assert_eq!(wire.command(), expected);
    }
}

#[test]
fn the_old_data_outlives_a_cut_or_damaged_snapshot() {
    let (replica, listener) = replica_of_mock();
    for snapshot in ["$100\r\nREDIS0009", "$9\r\nnonsense!", "$-5\r\n"] {
        let (mut wire, psync) = Wire::accept(&listener);
        assert_eq!(psync, "PSYNC ? -1");
        replica.client().wait_for("GET old", "data");
        wire.write(format!("+FULLRESYNC {ID} 0\r\n{snapshot}"));
    }
    let (mut wire, _) = Wire::accept(&listener);
    replica.client().wait_for("GET old", "data");
    wire.full_sync(0);
    replica.client().wait_for("GET old", NIL);
}

#[test]
fn half_a_transaction_is_neither_applied_nor_counted() {
    let (replica, listener) = replica_of_mock();
    let (mut wire, _) = Wire::accept(&listener);
    wire.full_sync(100);
    assert_eq!(wire.command(), "REPLCONF ACK 100");
    let whole = "SET a 1".encoded();
    wire.write([whole.clone(), "MULTI".encoded(), "SET b 2".encoded(), b"*1\r\n$4\r\nEX".to_vec()].concat());
    replica.client().wait_for("GET a", "1");
    drop(wire);

    let (_wire, psync) = Wire::accept(&listener);
    assert_eq!(psync, format!("PSYNC {ID} {}", 100 + whole.len() + 1));
    replica.client().check("GET b", NIL);
}

#[test]
fn a_damaged_stream_is_not_asked_for_again() {
    let (replica, listener) = replica_of_mock();
    let (mut wire, _) = Wire::accept(&listener);
    wire.full_sync(0);
    wire.write("*1\r\n$x\r\n");
    assert!(!Wire::accept(&listener).1.contains(ID));
    replica.wait_for_log("its stream is damaged");
}
