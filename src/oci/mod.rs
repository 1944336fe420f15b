//! The URLs, tags and manifests of OCI registries. Nothing here does I/O.

pub mod manifest;
pub mod tag;
pub mod url;
