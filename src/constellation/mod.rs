//! Constellation as a consumer of images: its objects, its config, and the rules of a step from one
//! image to the next. Nothing here does I/O.

pub mod cluster;
pub mod config;
pub mod editor;
pub mod export;
pub mod force;
pub mod holdups;
pub mod join_service;
pub mod nodes;
pub mod progress;
pub mod record;
pub mod recovery;
pub mod registers;
pub mod rollout;
pub mod step;
pub mod terraform;
#[cfg(test)]
mod tests;
