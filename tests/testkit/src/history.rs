//! Records every version of the objects of some kinds.

use std::sync::{Arc, Mutex, Weak};

use serde_json::Value;

use crate::cluster::Api;

/// The watches end when this is dropped.
pub struct History(Arc<Mutex<Vec<Value>>>);

impl History {
    /// Each path is that of a list.
    pub fn watch(api: &Api, paths: &[&'static str]) -> Self {
        let history = Arc::new(Mutex::new(Vec::new()));
        for &path in paths {
            let (api, history) = (api.clone(), Arc::downgrade(&history));
            let from = api.get(path)["metadata"]["resourceVersion"]
                .as_str()
                .unwrap()
                .to_owned();
            std::thread::spawn(move || record(&api, path, from, &history));
        }
        Self(history)
    }

    pub fn all(&self) -> Vec<Value> {
        self.0.lock().unwrap().clone()
    }
}

fn record(api: &Api, path: &str, mut from: String, history: &Weak<Mutex<Vec<Value>>>) {
    while history.strong_count() > 0 {
        for mut event in api
            .watch(path, &from)
            .filter_map(|line| serde_json::from_str::<Value>(&line).ok())
        {
            let (object, Some(history)) = (event["object"].take(), history.upgrade()) else {
                return;
            };
            from = object["metadata"]["resourceVersion"]
                .as_str()
                .unwrap_or_default()
                .into();
            history
                .lock()
                .unwrap()
                .extend(object["metadata"]["uid"].is_string().then_some(object));
        }
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
}
