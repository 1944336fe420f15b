//! The real binary against local servers, real cosign and a real registry.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

mod corpus;
mod export;
mod fetchers;
mod firmware;
mod lifecycle;
mod log;
mod manifests;
mod mirror;
mod oci;
mod project;
mod publish;
mod pull;
mod released;
mod resolve;
mod signatures;
mod transport;
