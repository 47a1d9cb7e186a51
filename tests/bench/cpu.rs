//! CPU time as the scheduler counts it, in user and kernel mode together.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use picket_tests::Process;

/// The time of all its live threads.
pub fn process_time(process: &Process) -> Duration {
    thread_times(process).into_iter().map(|(_, time)| time).sum()
}

/// The time of the thread that runs commands: the one named `executor`, or else the main one.
pub fn executor_time(process: &Process) -> Duration {
    let threads = thread_times(process);
    let named = |thread: &PathBuf| {
        fs::read_to_string(thread.join("comm")).is_ok_and(|name| name.contains("executor"))
    };
    let main = || threads.iter().find(|(thread, _)| thread.ends_with(process.pid().to_string()));
    threads.iter().find(|(thread, _)| named(thread)).or_else(main).expect("a main thread").1
}

fn thread_times(process: &Process) -> Vec<(PathBuf, Duration)> {
    let time = |thread: PathBuf| {
        let nanoseconds =
            fs::read_to_string(thread.join("schedstat")).ok()?.split(' ').next()?.parse().ok()?;
        Some((thread, Duration::from_nanos(nanoseconds)))
    };
    let threads = fs::read_dir(format!("/proc/{}/task", process.pid())).expect("list a process's threads");
    let times: Vec<_> = threads.flatten().filter_map(|thread| time(thread.path())).collect();
    assert!(!times.is_empty(), "this kernel has no /proc/PID/schedstat");
    times
}
