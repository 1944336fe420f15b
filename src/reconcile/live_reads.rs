//! What a write rests on is read from the API server just before it. A watch can be silent for a while before that
//! is noticed, and machines that have been replaced cannot be brought back.

use super::object::Raw;
use super::state::ClusterState;
use super::time::Now;
use super::watch::{Read, Watch};

pub struct LiveReads {
    /// In the order in which they must be made.
    reads: Vec<Read>,
    /// Holds no object but those that the reads have brought.
    pub(super) state: ClusterState,
}

impl LiveReads {
    pub(super) fn new(reads: Vec<Read>, empty: ClusterState) -> Self {
        Self {
            reads,
            state: empty,
        }
    }

    pub fn reads(&self) -> Vec<Read> {
        self.reads.clone()
    }

    /// Takes an object that one of the reads brought.
    pub fn add(&mut self, watch: Watch, raw: &Raw, now: Now) {
        self.state.put(watch, &raw.name().into(), Some(raw), now);
    }
}
