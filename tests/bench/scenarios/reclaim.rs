//! What it costs clients when much data goes at once, and how much of its memory comes back.

use std::thread;
use std::time::{Duration, Instant, UNIX_EPOCH};

use picket_tests::{Client, Server};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::Scenario;
use crate::load::{fill, set_key};
use crate::rig::Rig;
use crate::table::{Better, Table, Target};

pub const STALLS: Scenario =
    Scenario { name: "reclaim", about: "The longest wait during mass expiry and a huge UNLINK", run: stalls };

pub const DEFRAG: Scenario =
    Scenario { name: "defrag", about: "Resident memory after most keys are deleted at random", run: defrag };

const MAX_STALL_MS: f64 = 10.0;

fn stalls(rig: &Rig) -> Vec<Table> {
    let mut table = Table::new("Longest wait for a reply, in milliseconds", Better::Lower);
    let (keys, members) = (rig.size(1_000_000), rig.size(5_000_000));
    for subject in rig.interleave(&rig.subjects()) {
        let waits = [
            (format!("{keys} keys expire at once"), mass_expiry(&subject.launch().start(), keys)),
            (format!("A set of {members} is unlinked"), huge_unlink(&subject.launch().start(), members)),
        ];
        for (name, wait) in waits {
            table
                .row(&name)
                .record(subject.name(), wait.as_secs_f64() * 1e3)
                .aim(Target::Figure(MAX_STALL_MS));
        }
    }
    vec![table]
}

/// Asks again and again until `is_over`, and returns the longest that asking took.
fn longest_wait(client: &mut Client, mut is_over: impl FnMut(&mut Client) -> bool) -> Duration {
    let mut longest = Duration::ZERO;
    loop {
        let asked = Instant::now();
        let is_over = is_over(client);
        longest = longest.max(asked.elapsed());
        if is_over {
            return longest;
        }
    }
}

fn mass_expiry(server: &Server, keys: u64) -> Duration {
    let loading: Duration = fill(server, keys, set_key).into_iter().sum();
    // Late enough that every key has been given it first.
    let deadline = UNIX_EPOCH.elapsed().expect("the time") + 3 * loading + Duration::from_secs(1);
    fill(server, keys, |index| format!("PEXPIREAT key:{index:012} {}", deadline.as_millis()));
    longest_wait(&mut server.client(), |client| client.run("DBSIZE") == 0)
}

fn huge_unlink(server: &Server, members: u64) -> Duration {
    const PER_COMMAND: u64 = 50;
    fill(server, members.div_ceil(PER_COMMAND), |index| {
        let members = (0..PER_COMMAND).map(|offset| format!(" member:{}", index * PER_COMMAND + offset));
        members.fold("SADD set".to_owned(), |command, member| command + &member)
    });
    let mut client = server.client();
    let unlinking = longest_wait(&mut client, |client| client.run("UNLINK set") == 1);
    unlinking.max(longest_wait(&mut client, |client| client.info("lazyfree_pending_objects") == "0"))
}

fn defrag(rig: &Rig) -> Vec<Table> {
    const GOAL: f64 = 1.3;
    let (keys, value) = (rig.size(4_000_000), "v".repeat(200));
    let title = format!("Resident over used memory, after deleting 80% of {keys} keys with activedefrag");
    let mut table = Table::new(title, Better::Lower);
    for subject in rig.subjects() {
        let server = subject.launch().start();
        let mut client = server.client();
        // Some builds of the peers cannot defragment.
        if client.call("CONFIG SET activedefrag yes").is_error("") {
            continue;
        }
        fill(&server, keys, |index| format!("SET key:{index:012} {value}"));
        let mut rng = SmallRng::seed_from_u64(1);
        let doomed: Vec<_> = (0..keys).filter(|_| rng.random_bool(0.8)).collect();
        fill(&server, doomed.len() as u64, |index| format!("DEL key:{:012}", doomed[index as usize]));

        let mut ratio = || server.memory("RssAnon") as f64 / client.info_number("used_memory") as f64;
        let give_up = Instant::now() + Duration::from_millis(rig.effort(60_000));
        while ratio() > GOAL && Instant::now() < give_up {
            thread::sleep(Duration::from_millis(200));
        }
        table.row("Within a minute").record(subject.name(), ratio()).aim(Target::Figure(GOAL));
    }
    vec![table]
}
