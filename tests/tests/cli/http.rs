use std::fs;

use picket_tests::{Client, Cluster, Launch, Port, Server, eventually, repository, wait_until};

fn lone_sentinel() -> Launch {
    Launch::sentinel().with_http()
}

fn status(server: &Server, path: &str, headers: &[&str]) -> u16 {
    server.get(path, headers).status
}

#[track_caller]
fn wait_for_samples(server: &Server, samples: &[&str]) {
    eventually(&format!("the metrics have {samples:?}"), || {
        let metrics = server.get("/metrics", &[]).body;
        if samples.iter().all(|sample| metrics.lines().any(|line| line == *sample)) {
            Ok(())
        } else {
            Err(metrics)
        }
    });
}

fn watched_cluster() -> Cluster {
    let plan = Cluster::plan(1, 1).sentinels(1);
    plan.each_sentinel(|_, sentinel| sentinel.with_http())
        .each_node(|_, node| node.with_http().set("appendonly", "yes"))
        .start()
}

#[test]
fn a_node_counts_what_it_does() {
    let node = Launch::node().with_http().start();
    let mut client = node.client();
    client.ok("SET key text");
    client.fails("LPUSH key item", "WRONGTYPE");
    assert_eq!(
        (status(&node, "/healthz", &[]), status(&node, "/readyz", &[]), status(&node, "/", &[])),
        (200, 200, 404)
    );
    wait_for_samples(
        &node,
        &[
            "picket_ready 1.0",
            r#"picket_keys{db="0"} 1.0"#,
            r#"picket_command_calls_total{command="set"} 1.0"#,
            r#"picket_error_replies_total{code="WRONGTYPE"} 1.0"#,
            "# EOF",
        ],
    );
}

#[test]
fn the_password_guards_all_but_the_probes() {
    for launch in [Launch::node().with_http(), lone_sentinel()] {
        let server = launch.set("requirepass", "sesame").start();
        wait_until("it is ready", || status(&server, "/readyz", &[]) == 200);
        assert_eq!(status(&server, "/healthz", &[]), 200);
        assert!(server.get("/metrics", &[]).head.contains("www-authenticate: basic"));
        for (authorization, expected) in [
            ("Bearer sesame", 200),
            ("Basic ZGVmYXVsdDpzZXNhbWU=", 200),
            ("Bearer sesam", 401),
            ("Basic YTpzZXNhbWU=", 401),
            ("x", 401),
        ] {
            assert_eq!(
                status(&server, "/metrics", &[&format!("Authorization: {authorization}")]),
                expected,
                "{authorization}"
            );
        }
    }
    let node = Launch::node().with_http().set("requirepass", "sesame").start();
    for (rights, expected) in [("+get", 401), ("+info", 200)] {
        node.client().ok(format!("ACL SETUSER a on >sesame {rights}"));
        assert_eq!(status(&node, "/metrics", &["Authorization: Basic YTpzZXNhbWU="]), expected);
    }
    let sentinel = lone_sentinel().set("requirepass", "sesame").start();
    assert_eq!(["/", "/page.js", "/status.json"].map(|path| status(&sentinel, path, &[])), [401; 3]);
}

#[test]
fn protected_mode_serves_only_local_requests() {
    let foreign = ["Host: elsewhere.example"];
    for launch in [|| Launch::node().with_http(), lone_sentinel] {
        let protected = launch().start();
        assert_eq!(["/healthz", "/metrics"].map(|path| status(&protected, path, &foreign)), [403; 2]);
        assert_eq!(status(&launch().set("protected-mode", "no").start(), "/metrics", &foreign), 200);
    }
}

#[test]
fn a_malformed_or_oversized_request_costs_only_its_connection() {
    let sentinel = lone_sentinel().start();
    for (request, answer) in
        [("*1\r\n$4\r\nPING\r\n".to_owned(), " 400 "), (format!("GET /{}", "x".repeat(16 << 10)), " 431 ")]
    {
        let mut client = Client::connect(&sentinel.http_addr().unwrap());
        client.send_raw(request);
        let response = String::from_utf8(client.wait_for_close()).unwrap();
        assert!(response.contains(answer), "{response}");
    }
    assert_eq!(status(&sentinel, "/healthz", &[]), 200);
}

#[test]
fn a_server_without_its_cluster_is_alive_but_not_ready() {
    let absent = Port::reserve();
    let node = Launch::node().with_http().set("cluster-enabled", "yes").set("sentinels", absent.addr());
    let sentinel = lone_sentinel();
    let list = format!("{},{}", sentinel.addr(), absent.addr());
    for server in [node.start(), sentinel.set("sentinels", list).start()] {
        assert_eq!((status(&server, "/healthz", &[]), status(&server, "/readyz", &[])), (200, 503));
    }
}

#[test]
fn a_standalone_replica_is_ready_while_it_is_linked() {
    let mut master = Server::node();
    let replica = Launch::node().replica_of(&master).with_http().start();
    wait_until("it is ready", || status(&replica, "/readyz", &[]) == 200);
    master.kill();
    wait_until("it is not ready", || replica.get("/readyz", &[]).body.contains("link to the master is down"));
}

#[test]
fn readiness_and_metrics_follow_a_failover() {
    let mut cluster = watched_cluster();
    let (master, replica) = (cluster.master_of("key"), cluster.replica_of("key"));
    let in_sync = |count: u8| format!(r#"picket_shard_in_sync_replicas{{shard="shard-0"}} {count}.0"#);
    wait_for_samples(&cluster.sentinels[0], &["picket_cluster_slots_served 16384.0", &in_sync(1)]);
    for node in &cluster.nodes {
        wait_until("the node is ready", || status(node, "/readyz", &[]) == 200);
    }

    cluster.nodes[master].kill();
    let switched = r#"picket_sentinel_events_total{event="+switch-master"} 1.0"#;
    wait_for_samples(&cluster.sentinels[0], &[switched, &in_sync(0)]);
    wait_for_samples(&cluster.nodes[replica], &["picket_ready 1.0", "picket_master 1.0"]);

    // With the sentinel frozen it cannot be taken back into the in-sync set.
    cluster.sentinels[0].freeze();
    cluster.nodes[master].restart();
    assert_eq!(status(&cluster.nodes[master], "/readyz", &[]), 503);
    cluster.sentinels[0].thaw();
    wait_until("the old master is ready", || status(&cluster.nodes[master], "/readyz", &[]) == 200);
    wait_for_samples(&cluster.sentinels[0], &[&in_sync(1)]);
}

#[test]
fn every_metric_in_the_alerts_the_dashboard_and_the_manual_exists() {
    let cluster = watched_cluster();
    cluster.call("key", "SET key text EX 100");
    cluster.call("key", "INCR key");
    let files =
        ["deploy/monitoring/alerts.yml", "deploy/monitoring/grafana-dashboard.json", "docs/monitoring.md"];
    let text = files.map(|file| fs::read_to_string(repository().join(file)).unwrap()).join("\n");
    let words = text.split(|character: char| !character.is_alphanumeric() && character != '_');
    let used: Vec<_> = words.filter(|word| word.starts_with("picket_")).collect();
    assert!(used.len() > 30);

    eventually("each is exported", || {
        let metrics: String =
            cluster.nodes.iter().chain(&cluster.sentinels).map(|it| it.get("/metrics", &[]).body).collect();
        let is_exported =
            |name: &str| metrics.lines().any(|line| line.split([' ', '{']).next() == Some(name));
        used.iter().find(|name| !is_exported(name)).map_or(Ok(()), Err)
    });
}
