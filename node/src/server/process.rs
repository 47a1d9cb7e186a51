//! What the node asks of the operating system: its directory, cores and file descriptors.

use std::io;
use std::sync::OnceLock;
use std::thread::JoinHandle;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::Settings;

static BACKGROUND_CORES: OnceLock<CpuSet> = OnceLock::new();

/// Makes `dir` the working directory, and gives its absolute path.
pub fn enter_dir(dir: &str) -> io::Result<String> {
    std::fs::create_dir_all(dir)?;
    std::env::set_current_dir(dir)?;
    Ok(std::env::current_dir()?.to_string_lossy().into_owned())
}

/// Moves this thread, and those that it starts, to `server-cpulist`.
pub fn pin_executor(settings: &Settings) -> io::Result<()> {
    let allowed = sched_getaffinity(None)?;
    let set_of = |cores: &[usize]| {
        let mut set = CpuSet::new();
        cores.iter().for_each(|core| set.set(*core));
        if cores.is_empty() { allowed } else { set }
    };
    let background = BACKGROUND_CORES.get_or_init(|| set_of(&settings.background_cpus.cores));
    // Tried here, so that a core which is not there stops start-up.
    sched_setaffinity(None, background)?;
    Ok(sched_setaffinity(None, &set_of(&settings.server_cpus.cores))?)
}

pub fn pin_background_thread() {
    if let Some(Err(error)) = BACKGROUND_CORES.get().map(|cores| sched_setaffinity(None, cores)) {
        tracing::warn!("Cannot apply bio-cpulist: {error}");
    }
}

/// Starts a thread for work that must stay off the executor, on the cores of `bio-cpulist`.
pub fn spawn_background<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    std::thread::Builder::new().name(name.to_owned()).spawn(|| {
        pin_background_thread();
        work()
    })
}

/// The machine's memory, or the container's if that is less.
pub fn machine_memory() -> u64 {
    let system = rustix::system::sysinfo();
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    let limits =
        limits.iter().filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse::<u64>().ok());
    limits.fold(system.totalram * u64::from(system.mem_unit), u64::min)
}
