//! The operator against a real API server, as the chart's service account. Each test has a control
//! plane of its own.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

mod admission;
mod any_image;
mod api_watches;
mod api_writes;
mod boot;
mod buckets;
mod chart;
mod commands;
mod constellation;
mod export;
mod failover;
mod faults;
mod firmware;
mod gate;
mod gitops;
mod later_release;
mod lifecycle;
mod outputs;
mod pools;
mod process;
mod publishing;
mod references;
mod released;
mod restore;
mod revoking;
mod rollout;
mod rollout_interrupted;
mod schema;
mod stage;
mod status;
mod stuck;
mod target;
mod terraform;
mod trust;
mod tutorial;
mod verifier;
mod windows;
mod write_loops;
