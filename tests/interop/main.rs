//! Tarn with other projects' servers and clients, which `make interop` installs. Everything listens on loopback.

#![allow(
    clippy::unwrap_used,
    reason = "a test fails by panicking, in its helpers too"
)]

#[expect(dead_code, reason = "the other tests use the rest")]
#[path = "../e2e/cluster/mod.rs"]
mod cluster;
#[expect(dead_code, reason = "the other tests use the rest")]
#[path = "../e2e/tiers/reader.rs"]
mod reader;
mod servers;
#[path = "../e2e/tiers/suite.rs"]
mod suite;
mod tools;
