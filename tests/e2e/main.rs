//! End-to-end tests, on real `tarn` processes. They are one binary because linking is slow.

#![allow(
    clippy::unwrap_used,
    reason = "a test fails by panicking, in its helpers too"
)]

mod appends;
mod cli;
mod cluster;
mod files;
mod grpc;
mod model;
mod nodes;
mod restarts;
mod rings;
mod writers;
