//! The progress deadline: how long an upgrade may stand still before the rollout says so.
//!
//! The moment from which it counts is kept in the status, so it survives a restart.

use std::time::Duration;

use jiff::Timestamp;

use crate::api::duration::parse_positive_duration;
use crate::api::{Failure, ImageRef, LastProgress, NodeImageRolloutSpec, Reason};
use crate::constellation::cluster::NodeVersion;
use crate::constellation::nodes::NodeImages;
use crate::constellation::progress;
use crate::reconcile::time::next_whole_second;

/// How far the nodes are with the image that `NodeVersion` names, whoever wrote that.
pub enum Upgrade {
    /// `NodeVersion` or the Nodes could not be read.
    Unknown,
    Finished,
    UnderWay {
        image: ImageRef,
        up_to_date: usize,
    },
}

impl Upgrade {
    pub fn of(node_version: &NodeVersion, nodes: &NodeImages) -> Self {
        if progress::check_finished(node_version, nodes).is_ok() {
            return Self::Finished;
        }
        Self::UnderWay {
            image: node_version.image.clone(),
            up_to_date: progress::count(node_version, nodes).up_to_date,
        }
    }
}

pub fn read(spec: &NodeImageRolloutSpec) -> Result<Option<Duration>, Failure> {
    let given = spec.progress_deadline.as_deref();
    given
        .map(|given| parse_positive_duration("progressDeadline", given))
        .transpose()
}

/// Brings the record of the last progress up to date. A node that leaves is no progress, but the
/// next that arrives after it is.
pub fn last_progress(
    recorded: Option<&LastProgress>,
    upgrade: &Upgrade,
    now: Timestamp,
) -> Option<LastProgress> {
    match upgrade {
        Upgrade::Unknown => recorded.cloned(),
        Upgrade::Finished => None,
        Upgrade::UnderWay { image, up_to_date } => {
            let time = match recorded {
                Some(last) if last.image == *image && last.up_to_date >= *up_to_date => {
                    last.time.clone()
                }
                _ => next_whole_second(now).to_string(),
            };
            Some(LastProgress {
                time,
                image: image.clone(),
                up_to_date: *up_to_date,
            })
        }
    }
}

pub fn runs_out_at(last: &LastProgress, deadline: Duration) -> Option<Timestamp> {
    last.time
        .parse::<Timestamp>()
        .ok()?
        .checked_add(deadline)
        .ok()
}

/// Whether a rollout with this reason is waiting for nodes, in its own step or behind another.
pub fn applies_to(reason: Reason) -> bool {
    matches!(reason, Reason::RollingOut | Reason::UpgradeInProgress)
}

pub fn exceeded(last: &LastProgress, waiting: &Failure) -> Failure {
    Reason::ProgressDeadlineExceeded.because(format!(
        "no further node has got {} since {}, which is longer than progressDeadline: {}",
        last.image.version, last.time, waiting.message
    ))
}
