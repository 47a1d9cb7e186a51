//! Exit codes, chosen by the kind of error.

use std::process::ExitCode;

use picket_control::{Rejection, client};

use crate::output::Output;

pub const HELP: &str = "\
Exit codes:
  0  done
  1  failed
  2  the command line is wrong
  3  the sentinels did not answer
  4  refused, with nothing changed";

/// A request that was understood, and turned down before anything changed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

/// A failure whose account is the result that was printed.
#[derive(Debug, thiserror::Error)]
#[error("see above")]
pub struct Reported;

pub fn report(error: &anyhow::Error, output: &Output) -> ExitCode {
    if error.is::<Reported>() {
        return ExitCode::FAILURE;
    }
    let code = match error.downcast_ref() {
        Some(client::Error::Unavailable(_)) => 3,
        Some(client::Error::Rejected(_)) => 4,
        None if error.is::<Refused>() || error.is::<Rejection>() => 4,
        None => 1,
    };
    output.error(&format!("{error:#}"));
    ExitCode::from(code)
}
