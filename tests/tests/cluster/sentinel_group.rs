//! The sentinels' Raft group, without nodes.

use picket_control::topology::{Blob, Section};
use picket_control::{Change, client};
use picket_tests::{Launch, Server, eventually, wait_until};

use crate::admin::{ATTEMPT, ask, commit, topology, wait_for_report};

fn planned(count: usize) -> Vec<Launch> {
    let launches: Vec<_> = (0..count).map(|_| Launch::sentinel()).collect();
    let list = launches.iter().map(Launch::addr).collect::<Vec<_>>().join(",");
    launches.into_iter().map(|launch| launch.set("sentinels", &list)).collect()
}

fn group() -> Vec<Server> {
    let sentinels: Vec<_> = planned(3).into_iter().map(Launch::start).collect();
    wait_for_voters(&sentinels);
    sentinels
}

fn list(sentinels: &[Server]) -> String {
    sentinels.iter().map(Server::addr).collect::<Vec<_>>().join(",")
}

/// Waits until exactly these sentinels are the voters, and all hear each other.
#[track_caller]
fn wait_for_voters(sentinels: &[Server]) {
    for sentinel in sentinels {
        wait_for_report(std::slice::from_ref(sentinel), "the group is whole", |report| {
            let is_listed = |address: &String| sentinels.iter().any(|sentinel| sentinel.addr() == *address);
            report.sentinels.len() == sentinels.len()
                && report
                    .sentinels
                    .iter()
                    .all(|member| member.voter && member.reachable && is_listed(&member.address))
        });
    }
}

fn leader(sentinels: &[Server]) -> usize {
    let leads = |sentinel: &Server| sentinel.is_awake() && sentinel.info("raft_role") == "leader";
    eventually("a sentinel leads", || sentinels.iter().position(leads).ok_or("none does"))
}

fn note(value: &str) -> Change {
    Change::Share {
        section: Section::Settings,
        clear: false,
        entries: vec![("note".into(), Some(Blob::new(value)))],
    }
}

#[test]
fn a_new_group_waits_for_all_its_sentinels() {
    let mut launches = planned(3);
    let late = launches.pop().unwrap();
    let mut sentinels: Vec<_> = launches.into_iter().map(Launch::start).collect();
    sentinels[0].wait_for_log(&format!("waiting for {}", late.addr()));
    assert_eq!(sentinels[0].info("raft_current"), "0");
    sentinels.push(late.start());
    wait_for_voters(&sentinels);
}

#[test]
fn changes_commit_past_a_paused_leader_and_not_without_a_quorum() {
    let mut sentinels = group();
    let paused = leader(&sentinels);
    sentinels[paused].freeze();
    let version = commit(&sentinels, &note("a"));

    let next = leader(&sentinels);
    sentinels[next].kill();
    let survivor = 3 - paused - next;
    sentinels[survivor].wait_for_info("raft_current", 0);
    let outcome = ask(&sentinels, async |client| client.propose(&note("b"), ATTEMPT / 10).await);
    assert!(matches!(outcome, Err(client::Error::Unavailable(_))), "{outcome:?}");

    sentinels[paused].thaw();
    sentinels[paused].wait_for_info("topology_version", version);
}

#[test]
fn a_leader_hands_over_before_it_exits() {
    let mut sentinels = group();
    let old = leader(&sentinels);
    sentinels[old].terminate();
    assert!(sentinels[old].log().contains("Handed Raft leadership over"), "{}", sentinels[old].log());
    commit(&sentinels, &note("a"));
}

#[test]
fn a_sentinel_that_lost_its_disk_replaces_its_former_self_from_a_snapshot() {
    let mut sentinels = group();
    // Enough changes that the start of the log is gone.
    wait_until("a snapshot is taken", || {
        ask(&sentinels, async |client| {
            let propose =
                |client: client::Sentinels| async move { client.propose(&note("old"), ATTEMPT * 5).await };
            let proposals: tokio::task::JoinSet<_> = (0..100).map(|_| propose(client.clone())).collect();
            proposals.join_all().await
        });
        sentinels.iter().all(|sentinel| sentinel.dir().join("sentinel.snapshot").exists())
    });
    let version = commit(&sentinels, &note("kept"));
    let old_id = sentinels[0].info("run_id");
    sentinels[0].kill();
    sentinels[0].wipe();
    sentinels[0].restart();
    wait_for_voters(&sentinels);
    assert_ne!(sentinels[0].info("run_id"), old_id);
    assert!(topology(&sentinels[..1]).version >= version);

    sentinels[1].kill();
    assert!(commit(&sentinels, &note("new")) > version);
}

#[test]
fn a_sentinel_is_added_by_starting_it_and_stays_out_once_removed() {
    let mut sentinels = group();
    let fourth = Launch::sentinel();
    let longer_list = format!("{},{}", list(&sentinels), fourth.addr());
    sentinels.push(fourth.set("sentinels", longer_list).start());
    wait_for_voters(&sentinels);

    let leaving = leader(&sentinels);
    let address = sentinels[leaving].addr().parse().unwrap();
    eventually("it is removed", || {
        ask(&sentinels, async |client| client.remove_sentinel(&address, ATTEMPT * 5).await)
    });
    let mut removed = sentinels.remove(leaving);
    wait_for_voters(&sentinels);
    removed.restart();
    removed.wait_for_log("was removed from its group");
}

#[test]
fn a_group_restarts_on_new_addresses() {
    let mut sentinels = group();
    commit(&sentinels, &note("kept"));
    let before = topology(&sentinels);
    sentinels.iter_mut().for_each(|sentinel| sentinel.kill());
    let _old_ports: Vec<_> = sentinels.iter_mut().map(Server::move_to_new_port).collect();
    let list = list(&sentinels);
    for sentinel in &mut sentinels {
        sentinel.set("sentinels", &list);
        sentinel.restart();
    }
    wait_for_voters(&sentinels);
    wait_for_report(&sentinels, "the topology is back", |report| report.topology == before);
}

#[test]
fn a_damaged_log_stops_the_start_and_is_named() {
    let log = Launch::sentinel().file("sentinel.raft", "not a log").refusal();
    assert!(log.contains("sentinel.raft: it is not a file of this kind"), "{log}");
}
