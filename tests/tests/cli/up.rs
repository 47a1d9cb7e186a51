use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use picket_tests::{Client, Port, Process, Signal, binary, http_get, run, scratch_dir, wait_until};
use redis::Commands;
use redis::cluster::{ClusterClient, ClusterConnection};
use rustix::process::{Pid, kill_process};
use tempfile::TempDir;

const FIRST_NODE: usize = 11;
const FIRST_PAGE: usize = 4;

/// An empty directory and a block of ports.
struct Desk {
    dir: TempDir,
    ports: Vec<Port>,
}

impl Desk {
    fn new() -> Self {
        Self { dir: scratch_dir(), ports: Port::reserve_run(17) }
    }

    fn picket(&self, arguments: &str) -> Command {
        let mut command = Command::new(binary("picket"));
        command.args(arguments.split_whitespace()).current_dir(self.dir.path());
        command
    }

    fn up_command(&self, options: &str) -> Command {
        self.picket(&format!("up --port {} {options}", self.ports[0].number()))
    }

    fn up(&self, options: &str) -> Process {
        let up = Process::spawn("picket up", &mut self.up_command(options));
        up.wait_for_log("Picket is ready");
        up
    }

    fn client(&self) -> ClusterConnection {
        let seed = format!("redis://{}", self.ports[FIRST_NODE].addr());
        ClusterClient::new([seed]).unwrap().get_connection().unwrap()
    }

    fn is_quiet(&self) -> bool {
        self.ports.iter().all(|port| TcpStream::connect(port.addr()).is_err())
    }
}

#[test]
fn a_cluster_serves_once_ready_and_its_data_outlives_ctrl_c() {
    let desk = Desk::new();
    let mut up = desk.up("");
    assert!(
        up.log().contains("3 shards, each with 1 replica") && up.log().contains("redis-cli"),
        "{}",
        up.log()
    );
    Client::connect(&desk.ports[0].addr()).ok("MSET d 4 e 5");
    let () = desk.client().mset(&[("a", 1), ("b", 2), ("c", 3)]).unwrap();
    assert!(run(&mut desk.picket("status")).success().contains("3 shards, 16384 slots served"));
    assert_eq!(http_get(&desk.ports[FIRST_PAGE].addr(), "/", &[]).unwrap().status, 200);
    assert!(run(&mut desk.up_command("")).failure(1).contains("another process is using it"));

    up.signal(Signal::INT);
    assert!(up.wait_for_exit().success());
    assert!(desk.is_quiet());

    assert!(run(&mut desk.up_command("--shards 2")).failure(4).contains("made with --shards 3"));
    let _up = desk.up("");
    assert_eq!(desk.client().mget::<_, Vec<u8>>(&["a", "b", "c", "d", "e"]).unwrap(), [1, 2, 3, 4, 5]);
}

#[test]
fn a_dead_server_is_started_again_and_none_outlives_the_command() {
    let desk = Desk::new();
    let mut up = desk.up("--shards 1 --replicas 0");
    let node = desk.ports[FIRST_NODE].addr();
    let mut client = Client::connect(&node);
    client.ok("SET key kept");

    kill_process(Pid::from_raw(client.info_number("process_id") as i32).unwrap(), Signal::KILL).unwrap();
    up.wait_for_log("node-1 ended");
    wait_until("the node serves again", || {
        Client::try_connect(&node)
            .and_then(|mut client| client.try_call("GET key"))
            .is_ok_and(|value| value == "kept")
    });

    up.kill();
    wait_until("every server has stopped", || desk.is_quiet());
}

#[test]
fn a_taken_port_is_named() {
    let desk = Desk::new();
    let taken = desk.ports[FIRST_NODE + 1].control();
    let _other = TcpListener::bind(("127.0.0.1", taken)).unwrap();
    let message = run(&mut desk.up_command("")).failure(1);
    assert!(
        message.contains(&format!("node-2 needs port {taken}")) && message.contains("in use"),
        "{message}"
    );
    assert!(desk.is_quiet());
}

#[test]
fn a_server_that_cannot_start_is_quoted() {
    let desk = Desk::new();
    fs::create_dir_all(desk.dir.path().join("picket-data/node-1")).unwrap();
    fs::write(desk.dir.path().join("picket-data/node-1/dump.rdb"), "not a snapshot").unwrap();
    let message = run(&mut desk.up_command("--shards 1 --replicas 0")).failure(1);
    assert!(message.contains("node-1 ended") && message.contains("dump.rdb"), "{message}");
    assert!(desk.is_quiet());
}

#[test]
fn a_damaged_layout_is_left_alone() {
    let desk = Desk::new();
    let file = desk.dir.path().join("layout.json");
    for text in [
        "{",
        r#"{"version":2,"port":1,"shards":1,"replicas":0,"nodes":1}"#,
        r#"{"version":1,"port":65535,"shards":1,"replicas":0,"nodes":1}"#,
    ] {
        fs::write(&file, text).unwrap();
        assert!(run(&mut desk.up_command("--dir .")).failure(1).contains("layout.json"));
        assert_eq!(fs::read_to_string(&file).unwrap(), text);
    }
}
