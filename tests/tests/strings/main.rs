//! Strings, bitmaps, HyperLogLogs and streams.

mod bitmaps;
mod consumer_groups;
mod effects;
mod hyperloglog;
mod streams;
mod strings;
