//! Picket with real peers, stock clients and tools. Run by `make interop`, which installs them.

mod cluster_clients;
mod cluster_tool;
mod differential;
mod extensions;
mod files;
mod import;
mod job_queues;
mod monitoring;
mod package;
mod peers;
mod replication;
mod sentinel;
mod status_page;
mod tools;
