//! The parsers, compiled from the main crate's sources, so that fuzzing needs neither its network
//! code nor a public API.

#[path = "../src/boot/mod.rs"]
pub mod boot;
#[path = "../src/constellation/config.rs"]
pub mod config;
#[path = "../src/constellation/editor.rs"]
pub mod editor;
#[path = "../src/format/mod.rs"]
pub mod format;
#[path = "../src/image/mod.rs"]
pub mod image;
#[path = "../src/oci/mod.rs"]
pub mod oci;
