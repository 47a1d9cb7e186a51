//! `picket-sentinel`.

use std::process::ExitCode;

use picket_sentinel::config::SCHEMA;

fn main() -> ExitCode {
    let loaded = SCHEMA.load_or_exit();
    let outcome = picket_proto::logging::init(&loaded.config.log).map_err(Into::into).and_then(|()| {
        loaded.log_warnings();
        picket_sentinel::run(loaded.config)
    });
    outcome.map_or_else(
        |error| {
            eprintln!("{}: {error:#}", SCHEMA.program);
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
