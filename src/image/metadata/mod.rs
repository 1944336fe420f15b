//! SCS image properties, in the spelling of the draft and of the standard SCS-0102.

pub mod catalog;
mod findings;
mod lifecycle;
mod promises;
mod properties;
mod rules;

pub use self::findings::{Finding, Severity};
pub use self::lifecycle::parse_time;
pub use self::promises::{Deadline, Lapse};
pub use self::properties::Properties;
pub use self::rules::standard_name;
