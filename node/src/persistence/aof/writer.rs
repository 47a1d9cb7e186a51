//! The thread that writes the AOF. Whatever queues up during one write or sync goes out in the next.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tempfile::TempPath;

use super::log::Log;
use crate::server::spawn_background;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// Appends are joined into one write up to this size.
const GROUP_BYTES: usize = 1 << 20;

/// A point in the stream of writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    /// How many bytes this process had handed to the AOF.
    pub bytes: u64,
    pub replication_offset: u64,
}

pub enum Job {
    Append {
        bytes: Vec<u8>,
        mark: Mark,
        sync: bool,
    },
    /// Syncs what has been written, without holding up further writes.
    Sync,
    Rotate,
    Install(TempPath),
}

pub enum Report {
    Written(Mark),
    Synced(Mark),
    Installed(io::Result<()>),
    /// The same write is tried again until it works.
    WriteFailed(io::Error),
    /// What the files hold is no longer known, so nothing more may be added to them.
    Broken(io::Error),
}

type Reporter = Arc<dyn Fn(Report) + Send + Sync>;

/// A writer that was told to stop.
pub struct Closing(JoinHandle<io::Result<()>>);

impl Closing {
    pub fn is_over(&self) -> bool {
        self.0.is_finished()
    }

    /// Succeeds if everything that the writer was given is on disk.
    pub fn wait(self) -> io::Result<()> {
        self.0.join().unwrap_or_else(|_| Err(io::Error::other("the AOF writer stopped")))
    }
}

pub struct Writer {
    jobs: Sender<Job>,
    thread: Closing,
}

impl Writer {
    /// `open` runs on the new thread. No earlier writer may still be closing.
    pub fn spawn(
        open: impl FnOnce() -> io::Result<Log> + Send + 'static,
        start: Mark,
        report: impl Fn(Report) + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let report: Reporter = Arc::new(report);
        let (jobs, inbox) = mpsc::channel();
        let syncs = spawn_syncer(report.clone())?;
        let thread = spawn_background("aof-write", move || {
            let worker =
                |log| Worker { log, inbox, queue: VecDeque::new(), written: start, syncs, report: &report };
            open().map(worker).and_then(Worker::run).inspect_err(|error| {
                report(Report::Broken(io::Error::new(error.kind(), error.to_string())));
            })
        })?;
        Ok(Self { jobs, thread: Closing(thread) })
    }

    pub fn send(&self, job: Job) {
        // A writer that has stopped has also reported why.
        let _ = self.jobs.send(job);
    }

    pub fn close(self) -> Closing {
        self.thread
    }
}

fn spawn_syncer(report: Reporter) -> io::Result<Sender<(Arc<File>, Mark)>> {
    let (syncs, inbox) = mpsc::channel::<(Arc<File>, Mark)>();
    spawn_background("aof-sync", move || {
        while let Ok(first) = inbox.recv() {
            let (file, mark) = inbox.try_iter().last().unwrap_or(first);
            if let Err(error) = file.sync_data() {
                return report(Report::Broken(error));
            }
            report(Report::Synced(mark));
        }
    })?;
    Ok(syncs)
}

struct Worker<'a> {
    log: Log,
    inbox: Receiver<Job>,
    queue: VecDeque<Job>,
    written: Mark,
    syncs: Sender<(Arc<File>, Mark)>,
    report: &'a Reporter,
}

impl Worker<'_> {
    fn run(mut self) -> io::Result<()> {
        while let Some(job) = self.queue.pop_front().or_else(|| self.inbox.recv().ok()) {
            match job {
                Job::Append { bytes, mark, sync } => self.append(bytes, mark, sync)?,
                Job::Sync => drop(self.syncs.send((self.log.file().clone(), self.written))),
                Job::Rotate => {
                    self.sync()?;
                    self.retry(Log::rotate)?;
                }
                Job::Install(base) => (self.report)(Report::Installed(self.log.install(base))),
            }
        }
        self.log.file().sync_data()?;
        if self.log.is_listed() { Ok(()) } else { Err(io::Error::other("its base was not stored")) }
    }

    fn append(&mut self, mut bytes: Vec<u8>, mut mark: Mark, mut sync: bool) -> io::Result<()> {
        self.queue.extend(self.inbox.try_iter());
        while let Some(Job::Append { bytes: more, mark: later, sync: also }) =
            self.queue.pop_front_if(|job| matches!(job, Job::Append { .. }))
        {
            if bytes.len() + more.len() > GROUP_BYTES {
                self.retry(|log| log.append(&bytes))?;
                bytes = more;
            } else {
                bytes.extend_from_slice(&more);
            }
            (mark, sync) = (later, sync || also);
        }
        self.retry(|log| log.append(&bytes))?;
        self.written = mark;
        if sync {
            return self.sync();
        }
        (self.report)(Report::Written(mark));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.log.file().sync_data().map(|()| (self.report)(Report::Synced(self.written)))
    }

    /// Repeats `step` until it works, or until the writer is closed.
    fn retry(&mut self, mut step: impl FnMut(&mut Log) -> io::Result<()>) -> io::Result<()> {
        let mut has_failed = false;
        while let Err(error) = step(&mut self.log) {
            has_failed = true;
            (self.report)(Report::WriteFailed(error));
            let retry_at = Instant::now() + RETRY_INTERVAL;
            loop {
                match self.inbox.recv_timeout(retry_at.saturating_duration_since(Instant::now())) {
                    Ok(job) => self.queue.push_back(job),
                    Err(RecvTimeoutError::Disconnected) => return step(&mut self.log),
                    Err(RecvTimeoutError::Timeout) => break,
                }
            }
        }
        if has_failed {
            (self.report)(Report::Written(self.written));
        }
        Ok(())
    }
}
