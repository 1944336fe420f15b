//! Holds every write of the operator against the rule that it locks no node out.

use serde_json::Value;

use super::cloud::Cloud;
use super::{IN_FLIGHT, JOIN, JOIN_SERVICE, NODE_VERSION, join_service};
use crate::cluster::Api;
use crate::history::History;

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

fn resource_version(object: &Value) -> u64 {
    object["metadata"]["resourceVersion"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap()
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

    /// Every version up to the present one. All kinds are in one etcd, so resource versions order
    /// them.
    fn versions(&self) -> Vec<Value> {
        for last in WATCHED
            .iter()
            .filter_map(|path| self.api.try_get(path).ok())
        {
            crate::until("the watch to catch up", || {
                self.first
                    .iter()
                    .chain(&self.history.all())
                    .any(|seen| seen["metadata"] == last["metadata"])
            });
        }
        let mut versions = self.history.all();
        versions.sort_by_key(resource_version);
        versions
    }
}

impl Drop for LockOutWatch {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        let mut present = self.first.clone();
        for object in self.versions() {
            let Some(slot) = present
                .iter_mut()
                .find(|old| old["metadata"]["name"] == object["metadata"]["name"])
            else {
                continue;
            };
            let by_the_test = self.api.has_patched(&object);
            *slot = object;
            let [daemon_set, node_version, join_config] = &present;
            if by_the_test || join_config["metadata"]["annotations"][IN_FLIGHT].is_string() {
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
