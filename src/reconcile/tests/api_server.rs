//! A model of the API server: objects with versions, merge patches with a precondition, and a log
//! for the watches.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::{Value, json};

use crate::reconcile::api_error::ApiError;
use crate::reconcile::object::Raw;
use crate::reconcile::watches::Watch;

/// One version of an object.
pub struct Object {
    pub value: Value,
    pub raw: Raw,
}

/// No kind has more than one object here, so its watch names it.
pub type Objects = BTreeMap<Watch, Rc<Object>>;

pub struct Change {
    pub watch: Watch,
    pub object: Rc<Object>,
    pub is_deletion: bool,
}

/// A write of the operator's.
pub struct Request {
    pub watch: Watch,
    pub on_version: String,
    pub body: Body,
}

pub enum Body {
    Status(Value),
    Patch(Value),
    DryRun,
}

#[derive(Default)]
pub struct ApiServer {
    pub objects: Objects,
    pub log: Vec<Change>,
}

pub fn error(code: u16) -> ApiError {
    ApiError {
        code: Some(code),
        message: format!("the API server answered {code}"),
    }
}

impl ApiServer {
    pub fn get(&self, watch: Watch) -> Option<&Value> {
        self.objects.get(&watch).map(|object| &object.value)
    }

    pub fn create(&mut self, watch: Watch, mut object: Value) {
        object["metadata"]["uid"] = json!(format!("uid-{}", self.log.len()));
        object["metadata"]["generation"] = json!(1);
        self.store(watch, object);
    }

    pub fn delete(&mut self, watch: Watch) {
        if let Some(object) = self.objects.remove(&watch) {
            self.log.push(Change {
                watch,
                object,
                is_deletion: true,
            });
        }
    }

    /// Changes an object, if it exists. As on a real server, a patch that changes nothing keeps the
    /// version.
    pub fn patch(&mut self, watch: Watch, patch: &Value) {
        let Some(old) = self.get(watch) else { return };
        let mut new = old.clone();
        merge(&mut new, patch);
        if new == *old {
            return;
        }
        if new["spec"] != old["spec"] {
            new["metadata"]["generation"] =
                json!(old["metadata"]["generation"].as_u64().unwrap() + 1);
        }
        self.store(watch, new);
    }

    /// Returns the version that the object has afterwards.
    pub fn carry_out(&mut self, request: &Request) -> Result<String, ApiError> {
        let object = self.get(request.watch).ok_or_else(|| error(404))?;
        if object["metadata"]["resourceVersion"] != request.on_version {
            return Err(error(409));
        }
        match &request.body {
            Body::Status(status) => {
                let new = json!({"metadata": object["metadata"], "spec": object["spec"], "status": status});
                self.store(request.watch, new);
            }
            Body::Patch(patch) => self.patch(request.watch, patch),
            Body::DryRun => {}
        }
        Ok(self.objects[&request.watch]
            .raw
            .metadata
            .resource_version
            .clone()
            .unwrap())
    }

    fn store(&mut self, watch: Watch, mut value: Value) {
        value["metadata"]["resourceVersion"] = json!((self.log.len() + 1).to_string());
        let object = Rc::new(Object {
            raw: serde_json::from_str(&value.to_string()).unwrap(),
            value,
        });
        self.objects.insert(watch, object.clone());
        self.log.push(Change {
            watch,
            object,
            is_deletion: false,
        });
    }
}

/// RFC 7386.
pub fn merge(target: &mut Value, patch: &Value) {
    let Value::Object(fields) = patch else {
        *target = patch.clone();
        return;
    };
    if !target.is_object() {
        *target = json!({});
    }
    for (key, value) in fields {
        if value.is_null() {
            target.as_object_mut().unwrap().shift_remove(key);
        } else {
            merge(&mut target[key], value);
        }
    }
}
