//! Holds every write of the operator against the rule that it locks no node out.

use serde_json::Value;

use super::cloud::Cloud;
use super::{IN_FLIGHT, JOIN, JOIN_SERVICE, NODE_VERSION, join_service};
use crate::cluster::Api;
use crate::history::{History, Version, resource_version};

const WATCHED: [&str; 3] = [JOIN_SERVICE, NODE_VERSION, JOIN];

/// Fails the test when it is dropped if, after any write but the test's own and outside a recorded
/// step, a new node of the image in NodeVersion could not have joined.
pub struct LockOutWatch {
    api: Api,
    cloud: Cloud,
    /// The watched objects when the watch began.
    first: [Value; 3],
    history: History,
}

impl LockOutWatch {
    pub fn start(api: &Api, cloud: &Cloud) -> Self {
        let history = History::watch(api, &WATCHED.map(|path| path.rsplit_once('/').unwrap().0));
        Self {
            api: api.clone(),
            cloud: cloud.clone(),
            first: WATCHED.map(|path| api.get(path)),
            history,
        }
    }

    /// Every version of the watched objects up to the present one, in the order of their writes.
    fn versions(&self) -> Vec<Version> {
        for last in WATCHED
            .iter()
            .filter_map(|path| self.api.try_get(path).ok())
        {
            crate::until("the watch to catch up", || {
                let history = self.history.all();
                let later = history.iter().map(|version| &version.object);
                self.first
                    .iter()
                    .chain(later)
                    .any(|seen| seen["metadata"] == last["metadata"])
            });
        }
        let mut versions = self.history.all();
        versions.retain(|version| self.position(&version.object).is_some());
        versions.sort_by_key(|version| resource_version(&version.object));
        versions
    }

    /// Which of the watched objects this is a version of.
    fn position(&self, object: &Value) -> Option<usize> {
        let name = &object["metadata"]["name"];
        self.first
            .iter()
            .position(|first| first["metadata"]["name"] == *name)
    }
}

impl Drop for LockOutWatch {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        let mut present = self.first.clone();
        let versions = self.versions();
        for Version { object, .. } in &versions {
            present[self.position(object).unwrap()] = object.clone();
            let [daemon_set, node_version, join_config] = &present;
            let in_a_step = join_config["metadata"]["annotations"][IN_FLIGHT].is_string();
            // In a gap of one object's history, it is not known what that object held.
            let mut gaps = versions.iter().filter_map(|version| version.gap.as_ref());
            let in_a_gap = gaps.any(|gap| gap.contains(&resource_version(object)));
            if self.api.has_patched(object) || in_a_step || in_a_gap {
                continue;
            }
            if let Err(why) =
                join_service::admit_new_node(&self.cloud, daemon_set, node_version, join_config)
            {
                panic!("after a write of the operator, {why}:\n{node_version:#}\n{join_config:#}");
            }
        }
    }
}
