//! A standalone master and its replicas, under sentinels that have only a sentinel.conf.

use crate::{Launch, Server, eventually};

pub struct Monitored {
    /// The first is the first master.
    pub servers: Vec<Server>,
    pub sentinels: Vec<Server>,
}

impl Monitored {
    /// Three servers, watched as `main` by three sentinels with a quorum of two. `extra` ends their file.
    #[track_caller]
    pub fn start(server: impl Fn() -> Launch, extra: &str) -> Self {
        let mut servers = vec![server().start()];
        for _ in 0..2 {
            servers.push(server().replica_of(&servers[0]).start());
        }
        servers[1..].iter().for_each(|replica| replica.wait_to_catch_up_with(&servers[0]));
        let (host, port) = (servers[0].host(), servers[0].port());
        let file = format!(
            "sentinel monitor main {host} {port} 2\nsentinel down-after-milliseconds main 2000\n{extra}"
        );
        let sentinels = (0..3).map(|_| Launch::sentinel().config_file(&file).start()).collect();
        let monitored = Self { servers, sentinels };
        let first = monitored.servers[0].addr();
        for sentinel in &monitored.sentinels {
            sentinel.wait_for_info(
                "master0",
                format!("name=main,status=ok,address={first},slaves=2,sentinels=3"),
            );
        }
        monitored
    }

    /// Waits until the running sentinels all name the same master, other than `former`, and returns it.
    #[track_caller]
    pub fn successor_of(&self, former: usize) -> usize {
        eventually("the sentinels name a new master", || {
            let running = self.sentinels.iter().filter(|sentinel| sentinel.is_running());
            let answers: Vec<_> =
                running.map(|sentinel| sentinel.call("SENTINEL GET-MASTER-ADDR-BY-NAME main")).collect();
            let is_named = |server: &Server| {
                answers.iter().all(|answer| *answer == [server.host().to_owned(), server.port().to_string()])
            };
            self.servers.iter().position(is_named).filter(|&index| index != former).ok_or(answers)
        })
    }
}
