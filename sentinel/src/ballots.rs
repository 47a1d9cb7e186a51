//! Down votes over pub/sub: each sentinel publishes its own and subscribes to the others'.
//!
//! Nobody can publish on a sentinel's port, so a vote can come only from the one who cast it.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use picket_control::{Address, transport};
use picket_proto::resp::{Frame, encode_command};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::machine::votes::SentinelId;
use crate::machine::{Input, Run};
use crate::sentinel::Sentinel;

pub const CHANNEL: &str = "__sentinel__:votes";
/// The user name that goes with `cluster-secret` in `AUTH`.
pub const PEER_USER: &str = "__cluster__";

const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// Ballots come at least once a second.
const SILENCE_LIMIT: Duration = Duration::from_millis(2500);
const MAX_BALLOT_BYTES: usize = 4 << 20;

/// `<sentinel> <node>:<incarnation> ...`
pub fn encode(from: SentinelId, down: &BTreeSet<Run>) -> String {
    down.iter().fold(from.to_string(), |text, (node, incarnation)| text + &format!(" {node}:{incarnation}"))
}

/// Subjects of a kind that this version does not know are passed over.
fn decode(text: &str) -> Option<(SentinelId, BTreeSet<Run>)> {
    let mut words = text.split(' ');
    let run = |word: &str| {
        word.split_once(':').and_then(|(node, run)| Some((node.parse().ok()?, run.parse().ok()?)))
    };
    Some((words.next()?.parse().ok()?, words.filter_map(run).collect()))
}

pub async fn listen(
    sentinel: Arc<Sentinel>,
    peer: SentinelId,
    address: Address,
    inputs: mpsc::Sender<Input>,
) {
    let mut last_refusal = String::new();
    while let Err(error) = subscribe(&sentinel, peer, &address, &inputs).await {
        if error.kind() == io::ErrorKind::PermissionDenied && error.to_string() != last_refusal {
            last_refusal = error.to_string();
            tracing::warn!("The sentinel at {address} withholds its votes: {last_refusal}");
        }
        sleep(RECONNECT_PAUSE).await;
    }
}

/// Returns `Ok` only when nobody wants the ballots any more.
async fn subscribe(
    sentinel: &Arc<Sentinel>,
    peer: SentinelId,
    address: &Address,
    inputs: &mpsc::Sender<Input>,
) -> io::Result<()> {
    let mut stream = transport::connect(&address.host, address.port, sentinel.security.tls.as_ref()).await?;
    let mut buffer = Vec::new();
    match (&sentinel.config.cluster_secret, &sentinel.config.password) {
        (Some(secret), _) => encode_command(&mut buffer, ["AUTH", PEER_USER, secret]),
        (None, Some(password)) => encode_command(&mut buffer, ["AUTH", password]),
        (None, None) => {}
    }
    encode_command(&mut buffer, ["SUBSCRIBE", CHANNEL]);
    stream.write_all(&buffer).await?;
    stream.flush().await?;
    buffer.clear();
    while buffer.len() < MAX_BALLOT_BYTES && timeout(SILENCE_LIMIT, stream.read_buf(&mut buffer)).await?? > 0
    {
        // After a pause of this process, all but the last are out of date.
        let mut latest = None;
        while let Some((frame, len)) = Frame::parse(&buffer).map_err(io::Error::other)? {
            buffer.drain(..len);
            if let Some(error) = frame.as_error() {
                return Err(io::Error::new(io::ErrorKind::PermissionDenied, error));
            }
            if let Some([_, _, Frame::Bulk(text)]) = frame.as_list() {
                latest = String::from_utf8(text.clone()).ok();
            }
        }
        let ballot = latest.unwrap_or_default();
        match decode(&ballot) {
            Some((from, _)) if from != peer => {
                return Err(io::Error::other("another sentinel listens there"));
            }
            Some((from, down)) => {
                sentinel.count_monitor_votes(from, &ballot);
                let Ok(()) = inputs.send(Input::Ballot { from, down }).await else { return Ok(()) };
            }
            None => {}
        }
    }
    Err(io::ErrorKind::UnexpectedEof.into())
}
