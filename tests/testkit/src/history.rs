//! Records every version of the objects of some kinds. A restarted API server cannot resume a
//! watch, so the history then has a gap, and says where.

use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use serde_json::Value;

use crate::cluster::Api;

/// The watches end when this is dropped.
pub struct History(Arc<Mutex<Vec<Version>>>);

#[derive(Clone)]
pub struct Version {
    pub object: Value,
    /// The resource versions, just before this one, at which the object may have changed unseen. They reach
    /// back to the last version that was seen of its kind, which may be long before the restart.
    pub gap: Option<Range<u64>>,
}

/// All kinds are in one etcd, so resource versions order them.
pub fn resource_version(object: &Value) -> u64 {
    let version = object["metadata"]["resourceVersion"].as_str().unwrap();
    version.parse().unwrap()
}

impl History {
    /// Each path is that of a list.
    pub fn watch(api: &Api, paths: &[&'static str]) -> Self {
        let history = Arc::new(Mutex::new(Vec::new()));
        for &path in paths {
            let recorder = Recorder {
                api: api.clone(),
                path,
                seen_up_to: resource_version(&api.get(path)),
                history: Arc::downgrade(&history),
            };
            std::thread::spawn(move || recorder.run());
        }
        Self(history)
    }

    pub fn all(&self) -> Vec<Version> {
        self.0.lock().unwrap().clone()
    }
}

struct Recorder {
    api: Api,
    path: &'static str,
    seen_up_to: u64,
    history: Weak<Mutex<Vec<Version>>>,
}

impl Recorder {
    fn run(mut self) {
        while self.history.strong_count() > 0 {
            self.watch();
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    fn watch(&mut self) {
        let lines = self.api.watch(self.path, &self.seen_up_to.to_string());
        for mut event in lines.filter_map(|line| serde_json::from_str::<Value>(&line).ok()) {
            let object = event["object"].take();
            let has_expired = object["code"] == 410 || event["code"] == 410;
            if has_expired {
                return self.list();
            }
            if !object["metadata"]["uid"].is_string() || self.history.strong_count() == 0 {
                return;
            }
            self.seen_up_to = resource_version(&object);
            self.record(Version { object, gap: None });
        }
    }

    fn list(&mut self) {
        let Ok(list) = self.api.try_get(self.path) else {
            return;
        };
        for object in list["items"].as_array().unwrap() {
            let version = resource_version(object);
            if version > self.seen_up_to {
                self.record(Version {
                    object: object.clone(),
                    gap: Some(self.seen_up_to + 1..version),
                });
            }
        }
        self.seen_up_to = resource_version(&list);
    }

    fn record(&self, version: Version) {
        if let Some(history) = self.history.upgrade() {
            history.lock().unwrap().push(version);
        }
    }
}
