//! The harness under every black-box test and benchmark: real processes, on free ports, that never outlive
//! the test.
//!
//! ```no_run
//! use picket_tests::{Launch, NIL, wait_until};
//!
//! let mut node = Launch::node().set("appendonly", "yes").start();
//! let mut client = node.client();
//! client.ok("SET greeting 'hello there' PX 50");
//! client.check("GET greeting", "hello there");
//! client.fails("INCR greeting", "ERR value is not an integer");
//! client.wait_for("GET greeting", NIL);
//! node.restart();
//! wait_until("the data is loaded", || node.info("loading") == "0");
//! ```
//!
//! Everything here panics on failure, and a server dropped during a panic prints the end of its log.

mod certificates;
mod client;
mod cluster;
mod dataset;
pub mod grammar;
mod http;
mod launch;
mod monitored;
mod peer_cluster;
mod ports;
mod process;
mod programs;
mod reaper;
mod replication;
mod server;
mod tool;
mod value;
mod wait;

pub use certificates::Certificates;
pub use client::{Client, ToCommand};
pub use cluster::{Cluster, ClusterPlan};
pub use dataset::{Contents, fill_with_every_type, fill_with_field_expiries};
pub use http::{Response, http_get};
pub use launch::Launch;
pub use monitored::Monitored;
pub use peer_cluster::peer_cluster;
pub use ports::Port;
pub use process::Process;
pub use programs::{Peer, binary, installed, repository};
pub use reaper::{on_exit, scratch_dir};
pub use rustix::process::Signal;
pub use server::Server;
pub use tool::{Outcome, pytest, redis_cli, run};
pub use value::{NIL, Value};
pub use wait::{PATIENCE, eventually, wait_until};
