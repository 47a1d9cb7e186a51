//! Sockets. I/O loops read, parse and hash; the executor gets whole batches and answers with orders.
//!
//! With `io-threads 1` the one loop runs on the executor's own thread, so nothing changes hands.

mod batch;
mod connection;
mod io_loop;
mod listener;
mod mailbox;
mod ring;
pub mod settings;
mod transport;
mod unsent;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use picket_keyspace::Layout;
use picket_proto::tls::Tls;

pub use batch::{Batch, Ending, Request, Run};
pub use connection::{Connection, Traffic};
use io_loop::IoLoop;
pub use io_loop::Order;
pub use listener::Accepted;
use listener::Listeners;
use mailbox::Mailbox;
use ring::Ring;
pub use settings::Settings;

use crate::client::ClientId;
use crate::server::Server;
use crate::table::Table;

/// Batches that one I/O thread may have with the executor. When all are away, it stops reading.
const BATCHES_PER_THREAD: usize = 3;

pub type Task = Box<dyn FnOnce(&mut Server) + Send>;

/// How other threads reach the executor.
#[derive(Clone)]
pub struct Handle(Arc<Mailbox<Task>>);

impl Handle {
    /// Runs `task` on the executor, between commands. Tasks run in the order that they were posted.
    pub fn run(&self, task: impl FnOnce(&mut Server) + Send + 'static) {
        self.0.post(Box::new(task));
    }

    /// Like [`run`](Self::run), but a sleeping executor is left to wake by itself. No later request overtakes it.
    pub fn run_when_awake(&self, task: impl FnOnce(&mut Server) + Send + 'static) {
        self.0.leave(Box::new(task));
    }

    /// Like [`run`](Self::run), and waits for the result. `None` if the node is stopping.
    pub async fn ask<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut Server) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        self.run(move |server| drop(sender.send(task(server))));
        receiver.await.ok()
    }
}

/// What every I/O loop needs in order to turn bytes into requests.
pub struct Parsing {
    table: &'static Table,
    layout: Layout,
    max_bulk_bytes: AtomicUsize,
    max_query_bytes: AtomicUsize,
}

/// The executor's word to an I/O thread.
struct Delivery {
    orders: Vec<(ClientId, Order)>,
    batches: Vec<Batch>,
}

struct IoThread {
    mailbox: Arc<Mailbox<Delivery>>,
    next: Delivery,
}

/// The executor's end of the network.
pub struct Net {
    home: IoLoop,
    listeners: Listeners,
    threads: Vec<IoThread>,
    inbox: Arc<Mailbox<Batch>>,
    received: VecDeque<Batch>,
    tasks: Arc<Mailbox<Task>>,
    parsing: Arc<Parsing>,
    /// The one batch of the home loop, when it is not being executed.
    home_batch: Option<Batch>,
    /// Output buffers that have been sent, so that an idle client holds none.
    spare_buffers: Vec<Vec<u8>>,
}

impl Net {
    pub fn start(settings: &Settings, table: &'static Table, layout: Layout) -> io::Result<Self> {
        let parsing =
            Arc::new(Parsing { table, layout, max_bulk_bytes: 0.into(), max_query_bytes: 0.into() });
        let new_loop = || {
            let complain = |error: &io::Error| tracing::info!("Going on without io_uring: {error}");
            let ring = settings.io_uring.then(Ring::new).and_then(|ring| ring.inspect_err(complain).ok());
            IoLoop::new(parsing.clone(), ring)
        };
        let home = new_loop()?;
        let inbox = Arc::new(Mailbox::new(home.bell()));
        let threads = (1..settings.io_threads)
            .map(|number| spawn_io_thread(number, new_loop()?, inbox.clone()))
            .collect::<io::Result<_>>()?;
        Ok(Self {
            tasks: Arc::new(Mailbox::new(home.bell())),
            home,
            listeners: Listeners::default(),
            threads,
            inbox,
            received: VecDeque::new(),
            parsing,
            home_batch: None,
            spare_buffers: Vec::new(),
        })
    }

    pub fn listen(&mut self, settings: &Settings, tls: Option<(u16, Tls)>) -> io::Result<()> {
        self.listeners = Listeners::bind(settings, tls, self.home.registry())?;
        Ok(())
    }

    /// Closes the ports and removes the Unix socket.
    pub fn stop_listening(&mut self) {
        self.listeners = Listeners::default();
    }

    pub fn set_limits(&self, max_bulk_bytes: usize, max_query_bytes: usize) {
        self.parsing.max_bulk_bytes.store(max_bulk_bytes, Relaxed);
        self.parsing.max_query_bytes.store(max_query_bytes, Relaxed);
    }

    pub fn uses_io_uring(&self) -> bool {
        self.home.has_ring()
    }

    pub fn handle(&self) -> Handle {
        Handle(self.tasks.clone())
    }

    pub fn has_work(&self) -> bool {
        self.home.has_work() || self.listeners.has_work() || !self.received.is_empty()
    }

    /// Sleeps until there is something to do, for `timeout` at most.
    pub fn wait(&mut self, timeout: Duration) {
        let timeout = if self.has_work() { Duration::ZERO } else { timeout };
        if self.home.poll(Some(timeout), || self.inbox.has_mail() || self.tasks.has_mail()) {
            self.listeners.mark_ready();
        }
        self.received.extend(self.inbox.take());
        if self.home.has_work() {
            let mut batch = self.home_batch.take().unwrap_or_else(|| Batch::new(0));
            self.home.fill(&mut batch);
            self.received.push_back(batch);
        }
    }

    pub fn accept(&mut self) -> Option<Accepted> {
        self.listeners.accept()
    }

    /// Tries the listeners again, in case an accept failed for want of file descriptors.
    pub fn retry_accepting(&mut self) {
        self.listeners.mark_ready();
    }

    pub fn next_batch(&mut self) -> Option<Batch> {
        self.received.pop_front()
    }

    pub fn take_tasks(&mut self) -> Vec<Task> {
        self.tasks.take()
    }

    /// Gives a batch back to the loop that filled it.
    pub fn recycle(&mut self, mut batch: Batch) {
        self.spare_buffers.append(&mut batch.sent_buffers);
        batch.clear();
        match batch.thread.checked_sub(1) {
            None => self.home_batch = Some(batch),
            Some(index) => self.threads[index].next.batches.push(batch),
        }
    }

    /// Takes effect by the next [`deliver`](Self::deliver).
    #[inline]
    pub fn order(&mut self, client: ClientId, order: Order) {
        match client.index().checked_rem(self.threads.len()) {
            None => self.home.carry_out(client, order),
            Some(index) => self.threads[index].next.orders.push((client, order)),
        }
    }

    pub fn deliver(&mut self) {
        self.home.flush();
        self.spare_buffers.append(&mut self.home.sent_buffers);
        for IoThread { mailbox, next } in &mut self.threads {
            if !next.orders.is_empty() || !next.batches.is_empty() {
                let orders = Vec::with_capacity(next.orders.len());
                mailbox.post(std::mem::replace(next, Delivery { orders, batches: Vec::new() }));
            }
        }
    }

    #[inline]
    pub fn spare_buffer(&mut self) -> Vec<u8> {
        self.spare_buffers.pop().unwrap_or_default()
    }

    /// Lets go of what a burst left behind.
    pub fn release_buffers(&mut self) {
        self.spare_buffers.clear();
        self.home_batch = None;
    }
}

fn spawn_io_thread(number: usize, mut io: IoLoop, executor: Arc<Mailbox<Batch>>) -> io::Result<IoThread> {
    let mailbox = Arc::new(Mailbox::<Delivery>::new(io.bell()));
    let inbox = mailbox.clone();
    std::thread::Builder::new().name(format!("io-{number}")).spawn(move || {
        let mut free: Vec<Batch> = (0..BATCHES_PER_THREAD).map(|_| Batch::new(number)).collect();
        loop {
            io.poll((io.has_work() && !free.is_empty()).then_some(Duration::ZERO), || inbox.has_mail());
            for Delivery { orders, mut batches } in inbox.take() {
                free.append(&mut batches);
                orders.into_iter().for_each(|(client, order)| io.carry_out(client, order));
            }
            io.flush();
            if let Some(mut batch) = free.pop_if(|_| io.has_work()) {
                io.fill(&mut batch);
                batch.sent_buffers.append(&mut io.sent_buffers);
                if batch.runs.is_empty() {
                    // Blank lines take room, and are no requests.
                    batch.clear();
                    free.push(batch);
                } else {
                    executor.post(batch);
                }
            }
        }
    })?;
    Ok(IoThread { mailbox, next: Delivery { orders: Vec::new(), batches: Vec::new() } })
}
