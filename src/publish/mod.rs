//! Writes and checks repositories, in folders and in buckets.
//!
//! Readers take no lock, so order keeps them safe: an image's signatures are written before its
//! measurements, those before its lookup table, and that before the lists. Removal goes the other
//! way.

pub mod artifact;
pub mod attach;
pub mod build;
mod disks;
pub mod fetchers;
pub mod firmware;
pub mod in_use;
pub mod lint;
mod lists;
pub mod losses;
mod measuring;
mod merge;
mod metadata;
pub mod mirror;
pub mod operation;
pub mod packer;
pub mod pcrread;
pub mod plan;
pub mod provenance;
pub mod prune;
mod references;
pub mod release;
pub mod scope;
pub mod signing;
mod staging_folder;
pub mod store;
mod table;
