//! What a server asks of the operating system.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Kept back from clients for files, listeners and links to other servers.
const RESERVED_FILES: u64 = 128;

/// Raises the limit on open files as far as allowed, and says how many connections then fit.
pub fn room_for_clients() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised =
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).map_or(current, |()| maximum);
    raised.map_or(usize::MAX, |files| files.saturating_sub(RESERVED_FILES).max(2) as usize)
}
