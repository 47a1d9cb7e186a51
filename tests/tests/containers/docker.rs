//! Docker objects that one test makes and removes.

use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use picket_tests::{binary, eventually, http_get, on_exit, repository, run};
use serde_json::Value;

/// The kernel gives all containers together the share of one busy process, and these servers are unoptimised.
/// The default of a second would take a starved server for a dead one.
pub const DOWN_AFTER: (&str, &str) = ("PICKET_DOWN_AFTER_MILLISECONDS", "3000");

const STATUS_INTERVAL: Duration = Duration::from_millis(200);

/// Runs `docker`, expects success, and returns its output.
#[track_caller]
pub fn docker(arguments: &[&str]) -> String {
    run(Command::new("docker").args(arguments)).success().trim().to_owned()
}

/// An image of the programs under test. Everything whose name starts with `name` goes when this is dropped,
/// or when the test is killed.
pub struct Sandbox {
    pub name: String,
    /// The first three bytes of a subnet that no other network has.
    subnet: [u8; 3],
    _alone: MutexGuard<'static, ()>,
}

const REMOVE_ALL: &str = r#"
    docker ps --all --quiet --filter "name=^$1" | xargs -r docker rm --force
    docker volume ls --quiet --filter "name=^$1" | xargs -r docker volume rm
    docker network ls --quiet --filter "name=^$1" | xargs -r docker network rm
    docker image rm "$1"
"#;

impl Sandbox {
    pub fn new() -> Self {
        // Ten servers at a time are enough for a small machine.
        static ALONE: Mutex<()> = Mutex::new(());
        let alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
        let name = format!("pickettest{:08x}", rand::random::<u32>());
        on_exit(REMOVE_ALL, &name);

        let mut build = Command::new(repository().join("deploy/docker/build-prebuilt.sh"));
        run(build.arg(binary("picket").parent().unwrap()).arg(&name)).success();

        // Fixed addresses need a stated subnet, so Docker picks a free one and the network is made again on it.
        docker(&["network", "create", "--internal", &name]);
        let subnet = docker(&["network", "inspect", "--format", "{{(index .IPAM.Config 0).Subnet}}", &name]);
        docker(&["network", "rm", &name]);
        docker(&["network", "create", "--internal", "--subnet", &subnet, &name]);
        let [a, b, c, _] = subnet.split('/').next().unwrap().parse::<Ipv4Addr>().unwrap().octets();
        Self { name, subnet: [a, b, c], _alone: alone }
    }

    /// An address on the network `name`, which has no route out.
    pub fn ip(&self, host: u8) -> String {
        let [a, b, c] = self.subnet;
        Ipv4Addr::new(a, b, c, host).to_string()
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if thread::panicking() {
            let show = r#"for c in $(docker ps -a --format '{{.Names}}' --filter "name=^$1" | sort); do
                echo "---- $c ----"; docker logs --tail 30 "$c" 2>&1; done"#;
            eprintln!("{}", run(Command::new("sh").args(["-c", show, "logs", &self.name])).stdout);
        }
        run(Command::new("sh").args(["-c", REMOVE_ALL, "remove", &self.name]));
    }
}

/// A container's HTTP port. Polling it costs far less than `docker exec`, which would starve the servers.
fn http_address(container: &str) -> String {
    let ip = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}";
    format!("{}:9121", docker(&["inspect", "--format", ip, container]))
}

/// Polls the status of the sentinel in `container` until `condition` holds of it.
#[track_caller]
pub fn wait_for_status(
    container: &str,
    password: &str,
    what: &str,
    condition: impl Fn(&Value) -> bool,
) -> Value {
    let (address, login) = (http_address(container), format!("Authorization: Bearer {password}"));
    eventually(what, || {
        thread::sleep(STATUS_INTERVAL);
        let body = http_get(&address, "/status.json", &[&login]).map_err(|error| error.to_string())?.body;
        serde_json::from_str(&body).ok().filter(&condition).ok_or(body)
    })
}

#[track_caller]
pub fn wait_until_ready(container: &str) {
    let address = http_address(container);
    eventually(&format!("{container} is ready"), || {
        let response = http_get(&address, "/readyz", &[]).map_err(|error| error.to_string())?;
        if response.status == 200 { Ok(()) } else { Err(response.body) }
    });
}

/// The host of the master of the shard at `index`.
pub fn master_host(status: &Value, index: usize) -> &str {
    let address = status["shards"][index]["nodes"][0]["address"].as_str();
    address.and_then(|address| address.split(':').next()).unwrap_or_default()
}
