//! Image names, targets and the documents that describe an image. Nothing here does I/O.

pub mod disk;
pub mod firmware;
pub mod layout;
pub mod marketplace;
pub mod measurements;
pub mod metadata;
pub mod name;
pub mod reference;
pub mod table;
pub mod target;
pub mod versions;
