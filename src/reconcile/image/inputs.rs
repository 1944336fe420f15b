//! All that can be told of a NodeImage without the network.

use std::sync::Arc;

use jiff::Timestamp;
use semver::Version;

use super::stored::{StoredResult, check_inputs_are_read, distrusted_ancestor, request_of};
use super::tracking::{self, History};
use super::{minimum_age, restored};
use crate::api::{Candidate, Failure};
use crate::reconcile::state::{ClusterState, Image};
use crate::resolve::Repository;
use crate::resolve::request::{Bounds, Request, Wanted};

pub struct Inputs {
    pub repository: Arc<Repository>,
    pub request: Request,
    pub bounds: Bounds,
    /// The versions that were waiting for their minimum age.
    pub candidate: Option<Candidate>,
    pub stored: StoredResult,
    /// A digest of the parts of the spec that `highestVersion` depends on, if what is asked for can
    /// move.
    pub floor_scope: Option<String>,
    pub history: Option<History>,
    /// Present if the image that is named, or the version that a range or tag had come to, is revoked.
    pub revocation: Option<Failure>,
    /// Whether it takes the newest version at once if `bounds.current_version` cannot be used.
    pub may_start_from_the_newest: bool,
    pub distrusted_ancestor: Option<Failure>,
    pub suspended: bool,
    /// Whether every change to the spec and the keys reaches the operator.
    pub is_watched: bool,
}

impl Inputs {
    pub fn of(
        cluster: &ClusterState,
        name: &str,
        image: &Image,
        now: Timestamp,
    ) -> Result<Self, Failure> {
        let spec = image.spec.as_ref().map_err(Clone::clone)?;
        check_inputs_are_read(cluster, name, image)?;
        let (repository, request) = request_of(cluster, name, image)?;
        let stored = StoredResult::against(&image.status, &request, repository);
        let floor_scope = tracking::floor_scope(spec, &request);
        let recorded = floor_scope
            .as_ref()
            .and_then(|scope| History::read(&image.status, scope, &request.wanted, stored.valid()));
        let history = match recorded {
            Some(history) => Some(history),
            None => {
                restored::version_in_output(cluster, image, &request)?.map(History::starting_at)
            }
        };
        let version_on_nodes = match history {
            Some(_) => None,
            None => restored::version_on_nodes(cluster, image, &request)?,
        };
        // Its repository may never have had that version. Only for a rollout is it better to wait.
        let may_start_from_the_newest =
            version_on_nodes.is_some() && cluster.constellation.followed_image() != Some(name);

        let stream = tracking::stream(&image.status, &request.wanted);
        let revocation_of = |version: &Version| {
            let name = stream.as_ref()?.image(version.clone());
            repository.policy.revocations.check(&name).err()
        };

        let revocation = match (&request.wanted, &history) {
            (Wanted::Name(name), _) => repository.policy.revocations.check(name).err(),
            (_, Some(history)) => revocation_of(history.highest()),
            (_, None) => None,
        };

        let of_age = minimum_age::of_age(image.status.candidate.as_ref(), request.minimum_age, now);
        let bounds = match &history {
            Some(history) => {
                let limits = history.limits(|version| revocation_of(version).is_some());
                Bounds {
                    floor: Some(limits.floor),
                    current_version: Some(limits.current_version),
                    of_age,
                }
            }
            None => Bounds {
                floor: None,
                current_version: tracking::version_before_edit(&image.status, &request)
                    .or(version_on_nodes),
                of_age,
            },
        };
        // A candidate waits to replace some version. Without one, the newest is taken at once.
        let candidate = bounds
            .current_version
            .as_ref()
            .and(image.status.candidate.clone());

        Ok(Self {
            repository: repository.clone(),
            request,
            bounds,
            candidate,
            stored,
            floor_scope,
            history,
            revocation,
            may_start_from_the_newest,
            distrusted_ancestor: distrusted_ancestor(cluster, name),
            suspended: spec.suspend == Some(true),
            is_watched: cluster.watches.are_current(cluster.watches_of(spec)),
        })
    }

    pub fn need_a_check(&self) -> bool {
        !self.suspended
            && self.distrusted_ancestor.is_none()
            && self.repository.source().is_ok()
            && !self.names_a_revoked_image()
    }

    /// Whether no answer of the repository could give a result.
    pub fn names_a_revoked_image(&self) -> bool {
        self.revocation.is_some() && matches!(self.request.wanted, Wanted::Name(_))
    }
}
