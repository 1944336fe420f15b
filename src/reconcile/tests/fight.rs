//! A party that takes back each of the operator's writes to one object, at once.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::api_server::{ApiServer, Body, Id, Request};
use super::rules::{Checked, require};
use super::scene::OUTPUTS;
use crate::reconcile::time::Now;

/// A few repeats need no pause, and the operator cannot count a write whose answer was lost.
const MOST_REPEATS: usize = 12;
const WITHIN: Duration = Duration::from_secs(2);

pub struct Fight {
    pub id: Id,
    writes: Vec<(Instant, Value)>,
}

impl Fight {
    pub fn begin(id: Id, api: &mut ApiServer) -> Self {
        take_back(id, api);
        Self {
            id,
            writes: Vec::new(),
        }
    }

    pub fn check_and_take_back(
        &mut self,
        request: &Request,
        api: &mut ApiServer,
        now: Now,
    ) -> Checked {
        take_back(self.id, api);
        let content = match &request.body {
            Body::Status(status) => json!([
                status["observedGeneration"],
                status["conditions"][0]["reason"]
            ]),
            Body::Create(body) | Body::Patch(body) => body["data"].clone(),
            Body::DryRun | Body::Delete => return Ok(()),
        };
        self.writes
            .retain(|(time, earlier)| now.since(*time) < WITHIN && *earlier == content);
        self.writes.push((now.instant, content));
        require(
            self.writes.len() <= MOST_REPEATS,
            "an object is rewritten without a pause",
        )
    }
}

fn take_back(id: Id, api: &mut ApiServer) {
    if id.0 == OUTPUTS {
        api.patch(id, &json!({"data": {"REFERENCE": "ami-theirs"}}));
    } else if let Some(object) = api.get(id)
        && let Some(conditions) = object["status"]["conditions"].as_array()
    {
        let mut conditions = conditions.clone();
        conditions[0]["message"] = json!("theirs");
        api.patch(id, &json!({"status": {"conditions": conditions}}));
    }
}
