//! The sentinel's RESP port.

mod commands;
mod info;
mod masters;
mod subcommands;
mod subscriptions;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use picket_control::transport::Connection;
use picket_proto::resp::{Limits, Protocol, Reply, RequestParser};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;

use self::subcommands::Pending;
use self::subscriptions::Subscriptions;
use crate::sentinel::Sentinel;

/// Nothing that a sentinel is asked is long.
const MAX_REQUEST_BYTES: usize = 128 << 10;
/// Replies are sent once there is this much, even in the middle of a pipeline.
const FLUSH_BYTES: usize = 64 << 10;
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// One client's state.
struct Session {
    sentinel: Arc<Sentinel>,
    id: u64,
    protocol: Protocol,
    name: String,
    is_authenticated: bool,
    /// Protected mode keeps it out, unless it proves to be one of the cluster's servers.
    is_stranger: bool,
    is_closing: bool,
    subscriptions: Subscriptions,
    /// The last command has yet to be answered.
    pending: Option<Pending>,
}

pub async fn serve(sentinel: Arc<Sentinel>, ports: Vec<mpsc::Receiver<Connection>>) {
    let seats = Arc::new(Semaphore::new(sentinel.config.max_clients));
    let mut arrivals = futures_util::stream::select_all(ports.into_iter().map(ReceiverStream::new))
        .zip(tokio_stream::iter(1..));
    while let Some((mut connection, id)) = arrivals.next().await {
        let config = &sentinel.config;
        let is_stranger =
            config.protected_mode && config.password.is_none() && !connection.peer.ip().is_loopback();
        let session = Session {
            sentinel: Arc::clone(&sentinel),
            id,
            protocol: Protocol::Resp2,
            name: String::new(),
            is_authenticated: config.password.is_none() && !is_stranger,
            is_stranger,
            is_closing: false,
            subscriptions: Subscriptions::default(),
            pending: None,
        };
        let seat = Arc::clone(&seats).try_acquire_owned();
        tokio::spawn(async move {
            match seat {
                Ok(_seat) => session.converse(connection).await,
                Err(_) => {
                    send(&mut connection, &mut b"-ERR max number of clients reached\r\n".to_vec()).await
                }
            }
        });
    }
}

async fn send(connection: &mut Connection, output: &mut Vec<u8>) -> io::Result<()> {
    let write = async { connection.write_all(output).await.and(connection.flush().await) };
    timeout(WRITE_TIMEOUT, write).await??;
    output.clear();
    Ok(())
}

impl Session {
    async fn converse(mut self, mut connection: Connection) -> io::Result<()> {
        let (mut input, mut output, mut parser) = (Vec::new(), Vec::new(), RequestParser::default());
        while !self.is_closing {
            tokio::select! {
                read = connection.read_buf(&mut input) => self.is_closing = read? == 0,
                message = self.subscriptions.next_message() => {
                    let (channel, text) = message?;
                    self.subscriptions.deliver(&channel, &text, &mut Reply::new(&mut output, self.protocol));
                }
            }
            let mut used = 0;
            while !self.is_closing
                && let Some(len) = self.answer_one(&mut parser, &mut input[used..], &mut output)
            {
                used += len;
                if let Some(pending) = self.pending.take() {
                    let answer = pending.commit(&self.sentinel).await;
                    answer.write(&mut Reply::new(&mut output, self.protocol));
                }
                if output.len() >= FLUSH_BYTES {
                    send(&mut connection, &mut output).await?;
                }
            }
            input.drain(..used);
            send(&mut connection, &mut output).await?;
        }
        Ok(())
    }

    /// Answers the request at the front of `input`, if it is whole, and returns its length.
    fn answer_one(
        &mut self,
        parser: &mut RequestParser,
        input: &mut [u8],
        output: &mut Vec<u8>,
    ) -> Option<usize> {
        let limits = Limits { max_bulk_bytes: MAX_REQUEST_BYTES, authenticated: self.is_authenticated };
        let (mut spans, mut reply) = (Vec::new(), Reply::new(output, self.protocol));
        let problem = match parser.parse(input, limits, &mut spans) {
            Ok(Some(request)) => {
                let args: Vec<&[u8]> = spans.iter().map(|span| span.of(input)).collect();
                self.execute(&args, &mut reply);
                return Some(request.len);
            }
            Ok(None) if input.len() <= MAX_REQUEST_BYTES => return None,
            Ok(None) => "Protocol error: a request to a sentinel is limited to 128 KiB".to_owned(),
            Err(error) => error.to_string(),
        };
        reply.error(format!("ERR {problem}"));
        self.is_closing = true;
        None
    }
}
