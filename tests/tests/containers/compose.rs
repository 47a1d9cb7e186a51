//! The Compose cluster: as a user starts it, and under faults.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use picket_tests::{Client, Port, http_get, repository, run, scratch_dir, wait_until};
use redis::Commands;
use redis::cluster::ClusterClient;
use serde_json::{Map, Value, json};
use tempfile::TempDir;

use crate::docker::{DOWN_AFTER, Sandbox, docker, master_host, wait_for_status, wait_until_ready};
use crate::writer::Writer;

const SERVICES: [&str; 10] = [
    "node-1",
    "node-2",
    "node-3",
    "node-4",
    "node-5",
    "node-6",
    "sentinel-1",
    "sentinel-2",
    "sentinel-3",
    "proxy",
];
const NODES: usize = 6;

struct Project {
    sandbox: Sandbox,
    dir: TempDir,
    /// The nodes', then the proxy's and the status page's.
    ports: Vec<Port>,
    /// The last byte of the first service's address, on the closed network.
    first_host: u8,
}

impl Project {
    fn new() -> Self {
        Self { sandbox: Sandbox::new(), dir: scratch_dir(), ports: Port::reserve_run(8), first_host: 0 }
    }

    fn command(&self, program: impl Into<PathBuf>) -> Command {
        let files =
            [repository().join("deploy/compose/docker-compose.yml"), self.dir.path().join("override.yml")];
        let names = (1..=NODES)
            .map(|node| format!("NODE_{node}_PORT"))
            .chain(["PROXY_PORT".into(), "STATUS_PORT".into()]);
        let mut command = Command::new(program.into());
        command.envs(names.zip(self.ports.iter().map(|port| port.number().to_string())));
        command
            .env("COMPOSE_FILE", std::env::join_paths(files).unwrap())
            .env("SECRETS_DIR", self.dir.path().join("secrets"));
        command.env("COMPOSE_PROJECT_NAME", &self.sandbox.name).env("PICKET_IMAGE", &self.sandbox.name);
        command
    }

    /// Runs `up.sh`, with `service` giving each service's overrides.
    fn up(&self, networks: Value, service: impl Fn(&str) -> Value) -> String {
        let with_overrides = |name: &str| {
            let mut overrides = service(name);
            // The name of a stopped container must not be looked up outside.
            overrides["dns"] = json!("127.0.0.1");
            overrides["environment"] = json!({ DOWN_AFTER.0: DOWN_AFTER.1 });
            overrides["container_name"] = json!(self.container(name));
            (name.to_owned(), overrides)
        };
        let file = json!({ "version": "3.7", "networks": networks, "services": Map::from_iter(SERVICES.map(with_overrides)) });
        fs::write(self.dir.path().join("override.yml"), file.to_string()).unwrap();
        run(&mut self.command(repository().join("deploy/compose/up.sh"))).success()
    }

    /// Starts every service on the closed network, at an address that none had before.
    fn up_on_new_addresses(&mut self) {
        self.first_host += 20;
        self.up(json!({ "default": { "external": true, "name": self.sandbox.name } }), |name| {
            let mut service = json!({ "networks": { "default": { "ipv4_address": self.ip(name) } } });
            // Each check starts a process in a container, at the servers' expense.
            service["healthcheck"] = json!({ "interval": "1h" });
            if name.starts_with("node") {
                // A closed network publishes no ports, so the client comes to the containers themselves.
                service["command"] =
                    json!(["picket-node", "--announce-host", name, "--cluster-announce-ip", self.ip(name)]);
            }
            service
        });
        self.wait_until_healthy();
    }

    fn container(&self, service: &str) -> String {
        format!("{}-{service}", self.sandbox.name)
    }

    fn ip(&self, service: &str) -> String {
        self.sandbox.ip(self.first_host + SERVICES.iter().position(|name| *name == service).unwrap() as u8)
    }

    fn password(&self) -> String {
        fs::read_to_string(self.dir.path().join("secrets/password")).unwrap()
    }

    fn seeds(&self) -> Vec<String> {
        SERVICES[..NODES]
            .iter()
            .map(|node| format!("redis://:{}@{}:6379", self.password(), self.ip(node)))
            .collect()
    }

    #[track_caller]
    fn wait_until_healthy(&self) -> Value {
        SERVICES.iter().for_each(|service| wait_until_ready(&self.container(service)));
        wait_for_status(&self.container("sentinel-1"), &self.password(), "the cluster is healthy", |status| {
            status["state"] == "healthy"
        })
    }

    /// Takes a shard's master away with `fault`, waits for its successor, and returns its service's name.
    #[track_caller]
    fn fail_master(&self, shard: usize, fault: &[&str]) -> String {
        let master = master_host(&self.wait_until_healthy(), shard).to_owned();
        docker(&[fault, &[&self.container(&master)]].concat());
        let replaced = |status: &Value| ![&master, ""].contains(&master_host(status, shard));
        wait_for_status(&self.container("sentinel-1"), &self.password(), "a replica takes over", replaced);
        master
    }
}

#[test]
fn one_command_gives_a_cluster_that_clients_on_the_host_can_use() {
    let project = Project::new();
    assert!(project.up(json!({}), |_| json!({})).contains("Try it"));
    project.wait_until_healthy();
    let password = project.password();

    let seed = format!("redis://:{password}@{}", project.ports[0].addr());
    let mut cluster = ClusterClient::new([seed]).unwrap().get_connection().unwrap();
    let () = cluster.mset(&[("a", 1), ("b", 2), ("c", 3)]).unwrap();

    let mut plain = Client::connect(&project.ports[NODES].addr());
    plain.fails("GET a", "NOAUTH");
    plain.ok(["AUTH", &password]);
    plain.check("MGET a b c", ["1", "2", "3"]);

    let page = |headers: &[&str]| http_get(&project.ports[NODES + 1].addr(), "/", headers).unwrap().status;
    assert_eq!((page(&[]), page(&[&format!("Authorization: Bearer {password}")])), (401, 200));

    for service in SERVICES {
        let health = ["inspect", "--format", "{{.State.Health.Status}}", &project.container(service)];
        wait_until(&format!("{service} passes its health check"), || docker(&health) == "healthy");
        let published = docker(&["port", &project.container(service)]);
        assert!(published.lines().all(|line| line.contains("-> 127.0.0.1:")), "{published}");
        assert_eq!(
            docker(&["inspect", "--format", "{{.Config.User}}", &project.container(service)]),
            "65532:65532"
        );
    }
}

#[test]
fn no_acknowledged_write_is_lost_to_kills_partitions_restarts_or_new_addresses() {
    let mut project = Project::new();
    project.up_on_new_addresses();
    let network = project.sandbox.name.clone();
    let writer = Writer::start(project.seeds());
    writer.wait_for_progress();

    for shard in 0..2 {
        let master = project.fail_master(shard, &["kill"]);
        writer.wait_for_progress();
        docker(&["start", &project.container(&master)]);
    }

    let master = project.fail_master(2, &["network", "disconnect", &network]);
    writer.wait_for_progress();
    docker(&[
        "network",
        "connect",
        "--ip",
        &project.ip(&master),
        "--alias",
        &master,
        &network,
        &project.container(&master),
    ]);
    project.wait_until_healthy();

    for service in SERVICES {
        docker(&["restart", &project.container(service)]);
        wait_until_ready(&project.container(service));
        writer.wait_for_progress();
    }

    let containers = SERVICES.map(|service| project.container(service));
    docker(&[&["rm", "--force"], &containers.each_ref().map(String::as_str)[..]].concat());
    project.up_on_new_addresses();
    writer.set_seeds(project.seeds());
    writer.verify();
}
