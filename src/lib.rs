//! Resolves and verifies Constellation node images.
//!
//! [`api`] has the custom resources, and [`resolve`] the pipeline that the operator and the command
//! line share.

pub mod api;
mod approve;
mod boot;
mod cli;
mod constellation;
mod controller;
mod format;
mod image;
mod manifests;
mod oci;
mod publish;
mod reconcile;
pub mod resolve;
mod source;
mod trust;

/// The `nodeimage` binary. It is public only so that the binary can call it.
#[doc(hidden)]
pub use cli::main;
