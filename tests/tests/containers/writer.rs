//! A stock cluster client that writes throughout a test, and remembers what was acknowledged.

use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use picket_tests::{eventually, wait_until};
use redis::cluster::{ClusterClient, ClusterConnection};
use redis::{Commands, RedisResult};

const TIMEOUT: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(5);
const MAX_WRITES: u32 = 200_000;

#[derive(Default)]
struct Shared {
    seeds: Vec<String>,
    acknowledged: Vec<u32>,
    stopped: bool,
}

pub struct Writer {
    shared: Arc<Mutex<Shared>>,
    thread: Option<JoinHandle<()>>,
}

impl Writer {
    /// `seeds` are the nodes' URLs.
    pub fn start(seeds: Vec<String>) -> Self {
        let shared = Arc::new(Mutex::new(Shared { seeds, ..Shared::default() }));
        let thread = thread::spawn({
            let shared = Arc::clone(&shared);
            move || write(&shared)
        });
        Self { shared, thread: Some(thread) }
    }

    pub fn set_seeds(&self, seeds: Vec<String>) {
        self.shared.lock().unwrap().seeds = seeds;
    }

    /// Waits for enough further writes to have reached every shard.
    #[track_caller]
    pub fn wait_for_progress(&self) {
        let count = || self.shared.lock().unwrap().acknowledged.len();
        let goal = count() + 30;
        wait_until("writes go on", || count() >= goal);
    }

    /// Stops writing, and checks that every acknowledged write is there.
    #[track_caller]
    pub fn verify(mut self) {
        self.wait_for_progress();
        self.stop();
        let mut connection = eventually("the client connects", || connect(&self.shared));
        let acknowledged = self.shared.lock().unwrap().acknowledged.clone();
        let mut is_lost = |number: &u32| {
            eventually("a key is read", || connection.get::<_, Option<u32>>(format!("key:{number}")))
                != Some(*number)
        };
        let lost: Vec<_> = acknowledged.iter().filter(|number| is_lost(number)).collect();
        assert!(
            lost.is_empty(),
            "lost {} of {} acknowledged writes: {lost:?}",
            lost.len(),
            acknowledged.len()
        );
        println!("{} acknowledged writes, none lost", acknowledged.len());
    }

    fn stop(&mut self) {
        self.shared.lock().unwrap().stopped = true;
        if let Some(thread) = self.thread.take() {
            thread.join().unwrap();
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop();
    }
}

fn connect(shared: &Mutex<Shared>) -> RedisResult<ClusterConnection> {
    let seeds = shared.lock().unwrap().seeds.clone();
    let client =
        ClusterClient::builder(seeds).connection_timeout(TIMEOUT).response_timeout(TIMEOUT).retries(2);
    client.build()?.get_connection()
}

fn write(shared: &Mutex<Shared>) {
    let mut connection = None;
    for number in (0..MAX_WRITES).take_while(|_| !shared.lock().unwrap().stopped) {
        connection = connection.or_else(|| connect(shared).ok());
        match connection.as_mut().map(|connection| connection.set(format!("key:{number}"), number)) {
            Some(Ok(())) => shared.lock().unwrap().acknowledged.push(number),
            _ => connection = None,
        }
        thread::sleep(PAUSE);
    }
}
