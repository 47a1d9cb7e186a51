//! Logs as text or JSON, to standard output or a file.

use std::fmt;
use std::fs::OpenOptions;
use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

use crate::config::Choice;

#[derive(Clone, Debug)]
pub struct Settings {
    pub level: LevelFilter,
    pub file: Option<String>,
    pub json: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { level: LevelFilter::INFO, file: None, json: false }
    }
}

pub const LEVELS: Choice<'_, LevelFilter> = Choice(&[
    ("debug", LevelFilter::TRACE),
    ("verbose", LevelFilter::DEBUG),
    ("notice", LevelFilter::INFO),
    ("warning", LevelFilter::WARN),
    ("nothing", LevelFilter::OFF),
]);

pub const FORMATS: Choice<'_, bool> = Choice(&[("text", false), ("json", true), ("legacy", false)]);

/// The directives for a [`Settings`] field: `logging_directives!(Config.log)`.
#[macro_export]
macro_rules! logging_directives {
    ($config:ident $(. $field:ident)+) => {
        &[
            $crate::directive!("loglevel", $config$(.$field)+.level, $crate::logging::LEVELS,
                "`debug`, `verbose`, `notice`, `warning` or `nothing`."),
            $crate::directive!("logfile", $config$(.$field)+.file, $crate::config::OptionalText,
                "The file to log to, in place of standard output.").startup(),
            $crate::directive!("log-format", $config$(.$field)+.json, $crate::logging::FORMATS,
                "`text` or `json`.").startup(),
        ]
    };
}

static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

pub fn init(settings: &Settings) -> io::Result<()> {
    let writer = match settings.file.clone() {
        None => BoxMakeWriter::new(io::stdout),
        Some(path) => {
            // Opened for each line, so that rotating it needs no signal.
            let path = std::path::absolute(path)?;
            let open = move || OpenOptions::new().create(true).append(true).open(&path);
            open()?;
            BoxMakeWriter::new(move || -> Box<dyn Write> {
                open().map_or_else(|_| Box::new(io::stderr()) as Box<dyn Write>, |file| Box::new(file))
            })
        }
    };
    let colour = settings.file.is_none() && io::stdout().is_terminal();
    let layer = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false).with_ansi(colour);
    let layer = if settings.json {
        layer.json().flatten_event(true).boxed()
    } else {
        layer.fmt_fields(debug_fn(write_field).delimited(" ")).boxed()
    };
    let (filter, handle) = reload::Layer::new(filter(settings.level));
    FILTER.get_or_init(|| handle);
    tracing_subscriber::registry().with(filter).with(layer).try_init().map_err(io::Error::other)
}

pub fn set_level(level: LevelFilter) {
    if let Some(handle) = FILTER.get() {
        // Fails only once the subscriber is gone, and then nothing is logged anyway.
        let _ = handle.reload(filter(level));
    }
}

/// Libraries speak only at `debug`: their routine errors, such as a peer being down, are ours to report.
fn filter(level: LevelFilter) -> Targets {
    let libraries = if level == LevelFilter::TRACE { LevelFilter::INFO } else { LevelFilter::OFF };
    Targets::new().with_target("picket", level).with_default(libraries)
}

/// Control characters are escaped here, once, so that no text from a client can forge a line.
fn write_field(out: &mut Writer<'_>, field: &tracing::field::Field, value: &dyn fmt::Debug) -> fmt::Result {
    if field.name() != "message" {
        write!(out, "{field}=")?;
    }
    format!("{value:?}").chars().try_for_each(|c| {
        if c.is_control() { write!(out, "{}", c.escape_default()) } else { out.write_char(c) }
    })
}
