//! A model of the API server: objects with versions, merge patches with a precondition, and a log
//! for the watches.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::{Value, json};

use crate::reconcile::api_error::ApiError;
use crate::reconcile::object::Raw;
use crate::reconcile::watch::Watch;

/// One version of an object.
pub struct Object {
    pub value: Value,
    pub raw: Raw,
}

/// An object's watch and name.
pub type Id = (Watch, &'static str);
pub type Objects = BTreeMap<Id, Rc<Object>>;

pub struct Change {
    pub id: Id,
    pub object: Rc<Object>,
    pub is_deletion: bool,
}

/// A write of the operator's.
pub struct Request {
    pub id: Id,
    /// The resource version that it names, or else the UID.
    pub on_version: String,
    pub body: Body,
}

pub enum Body {
    Status(Value),
    Patch(Value),
    DryRun,
    Create(Value),
    Delete,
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
    pub fn get(&self, id: Id) -> Option<&Value> {
        self.objects.get(&id).map(|object| &object.value)
    }

    pub fn create(&mut self, id: Id, mut object: Value) {
        object["metadata"]["name"] = json!(id.1);
        object["metadata"]["uid"] = json!(format!("uid-{}", self.log.len()));
        object["metadata"]["generation"] = json!(1);
        self.store(id, object);
    }

    pub fn delete(&mut self, id: Id) {
        if let Some(object) = self.objects.remove(&id) {
            self.log.push(Change {
                id,
                object,
                is_deletion: true,
            });
        }
    }

    /// Changes an object, if it exists. As on a real server, a patch that changes nothing keeps the
    /// version.
    pub fn patch(&mut self, id: Id, patch: &Value) {
        let Some(old) = self.get(id) else { return };
        let mut new = old.clone();
        merge(&mut new, patch);
        if new == *old {
            return;
        }
        if new["spec"] != old["spec"] {
            new["metadata"]["generation"] =
                json!(old["metadata"]["generation"].as_u64().unwrap() + 1);
        }
        self.store(id, new);
    }

    /// Returns the object as it is afterwards, or as it last was.
    pub fn apply(&mut self, request: &Request) -> Result<Rc<Object>, ApiError> {
        let id = request.id;
        let Some(old) = self.objects.get(&id).cloned() else {
            let Body::Create(object) = &request.body else {
                return Err(error(404));
            };
            self.create(id, object.clone());
            return Ok(self.objects[&id].clone());
        };
        let metadata = &old.value["metadata"];
        if metadata["resourceVersion"] != request.on_version
            && metadata["uid"] != request.on_version
        {
            return Err(error(409));
        }
        match &request.body {
            Body::Status(status) => {
                let new = json!({"metadata": old.value["metadata"], "spec": old.value["spec"], "status": status});
                self.store(id, new);
            }
            Body::Patch(patch) => self.patch(id, patch),
            Body::DryRun => {}
            Body::Create(_) => return Err(error(409)),
            Body::Delete => self.delete(id),
        }
        Ok(self.objects.get(&id).cloned().unwrap_or(old))
    }

    fn store(&mut self, id: Id, mut value: Value) {
        value["metadata"]["resourceVersion"] = json!((self.log.len() + 1).to_string());
        let object = Rc::new(Object {
            raw: serde_json::from_str(&value.to_string()).unwrap(),
            value,
        });
        self.objects.insert(id, object.clone());
        self.log.push(Change {
            id,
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
