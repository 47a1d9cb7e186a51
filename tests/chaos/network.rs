//! Hosts on a bridge, each a network namespace, and the partitions between them.
//!
//! The bridge and the clients live in a namespace that this program enters, so there is no route out.
//! No namespace has a name: each is held by its processes and ends with them, however the run ends.

use std::fs;
use std::process::Command;

use anyhow::{Context, ensure};
use picket_tests::{Launch, Process, run, wait_until};

const SUBNET: &str = "198.18.0";
const CLIENTS: usize = 254;

/// A command that runs its arguments in a new, empty network namespace.
pub fn in_new_namespace() -> Command {
    let mut unshare = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        unshare.arg("--map-root-user");
    }
    unshare.arg("--net");
    unshare
}

/// Whether this machine lets us make namespaces, link them and filter between them.
pub fn probe() -> anyhow::Result<()> {
    let script =
        "ip link add hub type bridge && ip link add name host type veth && nft add table bridge probe";
    let output = in_new_namespace().args(["sh", "-c", script]).output().context("cannot run unshare")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

pub struct Network {
    hosts: Vec<Process>,
}

impl Network {
    pub fn build(hosts: usize) -> Self {
        let routes = run(Command::new("ip").args(["route", "show", "table", "all"])).success();
        assert!(routes.is_empty(), "this network namespace is in use");
        shell(&format!(
            "ip link set lo up
             ip link add hub type bridge
             ip address add {SUBNET}.{CLIENTS}/24 dev hub
             ip link set hub up
             nft add table bridge chaos
             nft add chain bridge chaos cuts '{{ type filter hook forward priority 0; }}'"
        ));
        Self { hosts: (0..hosts).map(add_host).collect() }
    }

    /// Makes a server run on a host.
    pub fn placer(&self, first_host: usize) -> impl Fn(usize, Launch) -> Launch + use<> {
        let entrances: Vec<_> = self.hosts.iter().map(entrance).collect();
        move |index, launch| {
            let host = first_host + index;
            launch.under(&["nsenter", &entrances[host]]).host(&address(host)).set("protected-mode", "no")
        }
    }

    /// Drops the packets from each group of addresses to its partner. Clients still reach every host,
    /// since their packets are not forwarded.
    pub fn cut(&self, directions: &[(&[String], &[String])]) {
        let rules = directions.iter().map(|(from, to)| {
            let (from, to) = (from.join(", "), to.join(", "));
            format!("add rule bridge chaos cuts ip saddr {{ {from} }} ip daddr {{ {to} }} drop")
        });
        run(Command::new("nft").arg(rules.collect::<Vec<_>>().join("; "))).success();
    }

    pub fn mend(&self) {
        run(Command::new("nft").arg("flush chain bridge chaos cuts")).success();
    }
}

fn address(host: usize) -> String {
    format!("{SUBNET}.{}", host + 1)
}

fn entrance(holder: &Process) -> String {
    format!("--net=/proc/{}/ns/net", holder.pid())
}

fn add_host(host: usize) -> Process {
    let holder = Process::spawn("a host", Command::new("unshare").args(["--net", "sleep", "infinity"]));
    let (pid, enter, address) = (holder.pid(), entrance(&holder), address(host));
    let namespace = |pid: u32| fs::read_link(format!("/proc/{pid}/ns/net")).expect("a network namespace");
    wait_until("the host has a namespace", || namespace(pid) != namespace(std::process::id()));
    shell(&format!(
        "ip link add host{host} type veth peer name eth0 netns {pid}
         ip link set host{host} master hub up
         nsenter {enter} sh -ec 'ip address add {address}/24 dev eth0; ip link set eth0 up; ip link set lo up'"
    ));
    holder
}

fn shell(script: &str) {
    run(Command::new("sh").args(["-ec", script])).success();
}
