//! Where the programs under test, and the peers they are compared with, are found.

use std::env;
use std::path::{Path, PathBuf};

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the tests lie inside the workspace")
}

/// One of Picket's programs, from the same build as the running test, or from `PICKET_TEST_BINARIES`.
#[track_caller]
pub fn binary(name: &str) -> PathBuf {
    let directory = env::var_os("PICKET_TEST_BINARIES").map(PathBuf::from).unwrap_or_else(|| {
        let test = env::current_exe().expect("the test's own path");
        test.ancestors().skip(1).find(|directory| !directory.ends_with("deps")).expect("a directory").into()
    });
    let path = directory.join(name);
    assert!(path.is_file(), "{} is missing: run `cargo build --workspace` first", path.display());
    path
}

/// A program that `tests/interop/install.sh` provides, such as `redis-cli`, `nutcracker` or `python`.
#[track_caller]
pub fn installed(name: &str) -> PathBuf {
    let cache = env::var_os("PICKET_TEST_PEERS").map(PathBuf::from);
    let cache =
        cache.or_else(|| Some(env::home_dir()?.join(".cache/picket-peers"))).expect("a home directory");
    let path = cache.join("bin").join(name);
    assert!(path.is_file(), "{} is missing: run `make peers` first", path.display());
    path
}

/// Another server that speaks the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Peer {
    Valkey9,
    Redis8,
    Redis7,
    Redis6,
}

impl Peer {
    pub fn name(self) -> &'static str {
        match self {
            Self::Valkey9 => "Valkey 9.1",
            Self::Redis8 => "Redis 8.2",
            Self::Redis7 => "Redis 7.0",
            Self::Redis6 => "Redis 6.2",
        }
    }

    #[track_caller]
    pub fn program(self) -> PathBuf {
        installed(match self {
            Self::Valkey9 => "valkey-server-9",
            Self::Redis8 => "redis-server-8",
            Self::Redis7 => "redis-server-7",
            Self::Redis6 => "redis-server-6",
        })
    }
}
