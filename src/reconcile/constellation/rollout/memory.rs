//! What the rollout remembers from one reconcile to the next.

use std::time::Instant;

use super::late_write::LateWrite;
use super::write::Object;
use crate::api::Failure;
use crate::constellation::record::Record;
use crate::reconcile::repeats::Repeats;

/// What is remembered beyond `join-config`. Losing it is safe.
#[derive(Default)]
pub struct Memory {
    pub(super) reads_so_far: usize,
    /// The step that this reconcile has confirmed and begun, which it then finishes without reading
    /// all again.
    pub(super) just_begun: Option<Record>,
    pub(super) pause: Option<Pause>,
    /// The last step that was applied, to back off if something keeps reverting `join-config` and its
    /// record.
    pub(super) steps: Repeats,
    pub(super) late_on_join_config: LateWrite,
    pub(super) late_on_node_version: LateWrite,
}

impl Memory {
    /// For when another replica, or another shard, may have written in between.
    pub fn forget_writes(&mut self) {
        self.late_on_join_config = LateWrite::Unknown;
        self.late_on_node_version = LateWrite::Unknown;
    }

    pub(super) fn late_write(&mut self, object: Object) -> &mut LateWrite {
        match object {
            Object::JoinConfig => &mut self.late_on_join_config,
            Object::NodeVersion => &mut self.late_on_node_version,
        }
    }
}

/// After a step failed, none is begun or finished for a while.
pub(super) struct Pause {
    pub(super) until: Instant,
    pub(super) failures: u32,
    pub(super) cause: Failure,
}
