//! `picket-proxy`: the whole cluster behind one ordinary Redis port.

mod coalescing;
mod config;
mod group_by;
mod merge;
mod monitoring;
mod proxy;
mod registry;
mod routes;
mod scripts;
mod session;
mod table;
mod upstream;

use std::process::ExitCode;

use config::SCHEMA;

fn main() -> ExitCode {
    let loaded = SCHEMA.load_or_exit();
    let outcome = picket_proto::logging::init(&loaded.config.log).map_err(Into::into).and_then(|()| {
        loaded.log_warnings();
        proxy::run(loaded.config)
    });
    if let Err(error) = &outcome {
        eprintln!("{}: {error:#}", SCHEMA.program);
    }
    ExitCode::from(u8::from(outcome.is_err()))
}
