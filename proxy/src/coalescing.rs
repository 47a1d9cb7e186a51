//! Gives each of the runtime's threads a [`Coalescer`].

use std::cell::RefCell;
use std::time::{Duration, Instant};

use picket_proto::coalescing::{Coalescer, thread_cpu_time};

thread_local! {
    static COALESCER: RefCell<Coalescer> = RefCell::default();
}

/// A client has sent requests. `previous` is when it last did.
pub fn note_arrival(previous: &mut Instant) {
    let now = Instant::now();
    COALESCER.with_borrow_mut(|coalescer| coalescer.note_arrival(now - std::mem::replace(previous, now)));
}

/// For a thread that has no task left to run.
pub fn let_requests_gather(period: Duration) {
    let pause = COALESCER.with_borrow_mut(|coalescer| {
        coalescer.set_period(period);
        coalescer.pause(Instant::now(), thread_cpu_time)
    });
    pause.into_iter().for_each(std::thread::sleep);
}
