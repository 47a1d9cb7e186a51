//! The `SENTINEL` command.

use std::time::Duration;

use picket_control::topology::{Endpoint, MonitorChange, Monitors, Shard};
use picket_control::{Change, Sentinels, Topology, client};
use picket_proto::config::Syntax;
use picket_proto::resp::{Frame, Reply};
use picket_proto::{glob, logging, refusals};
use tokio::time::timeout;

use super::Session;
use super::commands::{Outcome, lowercase};
use super::masters::{self, Group, Record};
use crate::lock;
use crate::monitor::directives;
use crate::sentinel::Sentinel;

const COMMIT_PATIENCE: Duration = Duration::from_secs(5);

const NO_REPLICA: &str = "NOGOODSLAVE No suitable replica to promote";
const IN_PROGRESS: &str = "INPROG Failover already in progress";
const NOT_CURRENT: &str = "NOQUORUM This sentinel is not in touch with a majority of the sentinels";

const HELP: &str = "\
SENTINEL <subcommand> [<arg> ...]. A <name> is a shard's, such as shard-0, or a monitored master's.
MASTERS | MASTER <name>
    The state of every master, or of one.
REPLICAS <name> | SENTINELS <name>
    The state of its replicas, or of the other sentinels.
GET-MASTER-ADDR-BY-NAME <name>
    Its host and port; nothing from a sentinel that is cut off from the others.
IS-MASTER-DOWN-BY-ADDR <host> <port> <epoch> <id>
    Whether this sentinel holds that master down.
CKQUORUM <name>
    Whether enough sentinels answer to replace it.
FAILOVER <name>
    Replace it with its best replica.
MONITOR <name> <host> <port> <quorum> | REMOVE <name>
    Make all the sentinels start or stop watching a standalone master.
SET <name> <option> <value> [<option> <value> ...]
    Change its options: auth-user and auth-pass on this sentinel, the others on all.
RESET <pattern>
    Forget the replicas of the matching monitored masters, and find them again.
CONFIG GET <pattern> [<pattern> ...]
    This sentinel's own options.
MYID
    This sentinel's id.
FLUSHCONFIG | PENDING-SCRIPTS
    Nothing is ever unsaved, and no scripts are run.";

/// What a command has asked of the Raft log, and its reply once that has committed.
pub struct Pending {
    changes: Vec<Change>,
    reply: Frame,
}

impl Pending {
    fn ok(change: Change) -> Self {
        Self { changes: vec![change], reply: Frame::Simple("OK".into()) }
    }

    pub async fn commit(self, sentinel: &Sentinel) -> Frame {
        let members: Vec<_> = sentinel.consensus.members().into_iter().map(|member| member.address).collect();
        let (group, mut log) =
            (Sentinels::new(&members, &sentinel.security), sentinel.consensus.watch_topology());
        if let Some(id) = sentinel.consensus.topology().cluster_id {
            group.keep_to(id);
        }
        for change in &self.changes {
            match group.propose(change, COMMIT_PATIENCE).await {
                // So that the client's next command sees the change.
                Ok(version) => {
                    drop(timeout(COMMIT_PATIENCE, log.wait_for(|log| log.version >= version)).await)
                }
                Err(error @ client::Error::Rejected(_)) => return Frame::Error(format!("ERR {error}")),
                Err(error) => return Frame::Error(format!("NOQUORUM {error}; the change may yet be made")),
            }
        }
        // The machines learn of it in tasks of their own.
        tokio::task::yield_now().await;
        self.reply
    }
}

pub fn run(session: &mut Session, args: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    let words: Result<Vec<&str>, _> = args[1..].iter().map(|arg| str::from_utf8(arg)).collect();
    let words = words.map_err(|_| "ERR the arguments of SENTINEL must be UTF-8 text")?;
    let (sentinel, subcommand) = (&*session.sentinel, lowercase(args[0]));
    match (subcommand.as_str(), &words[..]) {
        ("masters" | "primaries", []) => {
            write_all(masters::describe(sentinel, |_| true).iter().map(|group| &group.master), reply);
        }
        ("master" | "primary", [name]) => find(sentinel, name)?.master.write(reply),
        ("replicas" | "slaves", [name]) => write_all(find(sentinel, name)?.replicas.iter(), reply),
        ("sentinels", [name]) => {
            find(sentinel, name).map(|_| write_all(masters::fellows(sentinel).iter(), reply))?
        }
        ("get-master-addr-by-name" | "get-primary-addr-by-name", [name]) => {
            match find(sentinel, name)
                .ok()
                .filter(|_| sentinel.is_current())
                .map(|group| group.master.endpoint)
            {
                Some(Endpoint { host, port }) => reply.bulks([host, port.to_string()]),
                None => reply.null_array(),
            }
        }
        ("is-master-down-by-addr" | "is-primary-down-by-addr", [host, port, _, _]) => {
            let (asked, groups) = (Endpoint::parse(host, port), masters::describe(sentinel, |_| true));
            let is_down = groups
                .iter()
                .any(|group| Some(&group.master.endpoint) == asked.as_ref() && group.master.has("s_down"));
            reply.array(3);
            reply.integer(u8::from(is_down && sentinel.is_current()));
            // The leader is elected by Raft, so no vote is given here.
            reply.bulk("*");
            reply.integer(0);
        }
        ("ckquorum", [name]) => reply.simple(check_quorum(sentinel, name)?),
        ("myid", []) => reply.bulk(format!("{:040x}", sentinel.consensus.id)),
        ("config", [action, rest @ ..]) if !rest.is_empty() => config(sentinel, action, rest, reply)?,
        ("flushconfig", []) => reply.ok(),
        ("pending-scripts", []) => reply.array(0),
        ("help", []) => reply.help(HELP),
        ("failover", [name]) => session.pending = Some(failover(sentinel, name)?),
        ("monitor", [name, host, port, quorum]) => {
            let set = directives::monitored(name, host, port, quorum).map_err(error)?;
            session.pending = Some(Pending::ok(about(name, MonitorChange::Add(set))));
        }
        ("remove", [name]) if shard(&sentinel.consensus.topology(), name).is_some() => {
            return Err(error("A shard is always watched"));
        }
        ("remove", [name]) => session.pending = Some(Pending::ok(about(name, MonitorChange::Remove))),
        ("reset", [pattern]) => session.pending = Some(reset(sentinel, pattern)),
        ("set", [name, options @ ..]) if !options.is_empty() && options.len() % 2 == 0 => {
            session.pending = Some(set(sentinel, name, options.as_chunks().0)?);
        }
        (name, _) if is_subcommand(name) => return Err(refusals::arity(&format!("sentinel|{name}"))),
        _ => return Err(refusals::unknown_subcommand("sentinel", args[0])),
    }
    if session.pending.take_if(|pending| !pending.changes.is_empty() && !sentinel.is_current()).is_some() {
        return Err(NOT_CURRENT.into());
    }
    Ok(())
}

fn is_subcommand(name: &str) -> bool {
    let usages =
        HELP.lines().skip(1).filter(|line| !line.starts_with(' ')).flat_map(|line| line.split(" | "));
    let mut names = usages.filter_map(|usage| usage.split(' ').next()).chain(["help", "slaves"]);
    names.any(|known| known.eq_ignore_ascii_case(name))
}

fn error(cause: impl std::fmt::Display) -> String {
    format!("ERR {cause}")
}

fn about(name: &str, change: MonitorChange) -> Change {
    Change::Monitor { name: name.to_owned(), change }
}

fn find(sentinel: &Sentinel, name: &str) -> Result<Group, String> {
    masters::describe(sentinel, |known| known == name).pop().ok_or_else(|| error(Monitors::UNKNOWN))
}

fn shard<'a>(topology: &'a Topology, name: &str) -> Option<&'a Shard> {
    topology.shards.values().find(|shard| shard.id.to_string() == name)
}

fn write_all<'a>(records: impl ExactSizeIterator<Item = &'a Record>, reply: &mut Reply<'_>) {
    reply.array(records.len());
    records.for_each(|record| record.write(reply));
}

fn check_quorum(sentinel: &Sentinel, name: &str) -> Result<String, String> {
    let quorum = find(sentinel, name)?.quorum;
    let usable = 1 + masters::fellows(sentinel).iter().filter(|fellow| !fellow.has("s_down")).count();
    if usable < quorum {
        Err(format!("NOQUORUM {usable} usable Sentinels. This master's quorum is {quorum}"))
    } else if !sentinel.is_current() {
        Err(format!("NOQUORUM {usable} usable Sentinels. A failover needs a majority with a leader"))
    } else {
        Ok(format!("OK {usable} usable Sentinels. Quorum and failover authorization can be reached"))
    }
}

fn config(sentinel: &Sentinel, action: &str, patterns: &[&str], reply: &mut Reply<'_>) -> Outcome {
    match action.to_ascii_lowercase().as_str() {
        "get" => {}
        "set" => {
            return Err(error("A sentinel's own options are read at start-up: edit its file and restart it"));
        }
        _ => return Err(error("Only SENTINEL CONFIG GET and SENTINEL CONFIG SET exist")),
    }
    let settings = &sentinel.config.monitor;
    let mut options = vec![
        ("resolve-hostnames", "yes".to_owned()),
        ("announce-hostnames", "yes".to_owned()),
        ("announce-ip", settings.announce_ip.clone().unwrap_or_default()),
        ("announce-port", settings.announce_port.to_string()),
        ("loglevel", logging::LEVELS.show(&sentinel.config.log.level)),
    ];
    options.retain(|(name, _)| {
        patterns.iter().any(|pattern| glob::matches_ignoring_case(pattern.as_bytes(), name.as_bytes()))
    });
    reply.map(options.len());
    options.iter().for_each(|(name, value)| reply.field(name).bulk(value));
    Ok(())
}

fn failover(sentinel: &Sentinel, name: &str) -> Result<Pending, String> {
    if find(sentinel, name)?.master.has("failover_in_progress") {
        return Err(IN_PROGRESS.into());
    }
    let topology = sentinel.consensus.topology();
    if let Some(shard) = shard(&topology, name) {
        let to = topology.preferred_successor(shard).ok_or(NO_REPLICA)?;
        return Ok(Pending::ok(Change::RequestHandover {
            shard: shard.id,
            epoch: shard.epoch,
            to: Some(to),
        }));
    }
    let machine = lock(&sentinel.monitor.machine);
    let watch = machine.watches().get(name).ok_or_else(|| error(Monitors::UNKNOWN))?;
    let replica = watch.successor(sentinel.started.elapsed()).ok_or(NO_REPLICA)?.clone();
    Ok(Pending::ok(about(name, MonitorChange::Elect { epoch: watch.set.epoch, replica: Some(replica) })))
}

fn reset(sentinel: &Sentinel, pattern: &str) -> Pending {
    let topology = sentinel.consensus.topology();
    let names =
        topology.monitors.masters.keys().filter(|name| glob::matches(pattern.as_bytes(), name.as_bytes()));
    let changes: Vec<_> = names.map(|name| about(name, MonitorChange::Reset)).collect();
    Pending { reply: Frame::Integer(changes.len() as i64), changes }
}

fn set(sentinel: &Sentinel, name: &str, options: &[[&str; 2]]) -> Result<Pending, String> {
    let (topology, keyring) = (sentinel.consensus.topology(), &sentinel.monitor.keyring);
    if shard(&topology, name).is_some() {
        return Err(error(
            "Shards share the cluster's settings: change them in the sentinels' configuration",
        ));
    }
    let before = topology.monitors.masters.get(name).ok_or_else(|| error(Monitors::UNKNOWN))?.tuning;
    let (mut tuning, mut credentials) = (before, keyring.get(name));
    for [option, value] in options {
        directives::set(&mut tuning, &mut credentials, &option.to_ascii_lowercase(), value).map_err(error)?;
    }
    let mut pending = Pending::ok(about(name, MonitorChange::Tune(tuning)));
    if tuning == before {
        pending.changes.clear();
    } else if !sentinel.is_current() {
        return Err(NOT_CURRENT.into());
    }
    if credentials != keyring.get(name) {
        keyring
            .set(name, credentials)
            .map_err(|cause| error(format_args!("Cannot save the credentials: {cause}")))?;
    }
    Ok(pending)
}
