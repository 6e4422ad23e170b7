//! End-to-end tests, on real `tarn` processes. They are one binary because linking is slow.

#![allow(
    clippy::unwrap_used,
    reason = "a test fails by panicking, in its helpers too"
)]

// What the tests are written with.
mod api;
mod chore;
mod cluster;
mod http;
mod records;
mod shuffler;

// The tests, by subject.
mod appends;
mod backups;
mod balancer;
mod calls;
mod cli;
mod collection;
mod costs;
mod custody;
mod deploy;
mod disks;
mod faults;
mod files;
mod grpc;
mod health;
mod membership;
mod model;
mod monitoring;
mod nodes;
mod ranges;
mod readers;
mod released;
mod repair;
mod restarts;
mod ring_faults;
mod rings;
mod safe_requests;
mod schedules;
mod security;
mod small;
mod storage_faults;
mod tiers;
mod upgrades;
mod writers;
