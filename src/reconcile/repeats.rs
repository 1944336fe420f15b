//! Slows down a write that another party keeps taking back, such as a webhook or another controller.
//!
//! Only a write of the same content as the last one waits. So a revocation, which is new content, is
//! never held up by an earlier fight over the object.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Instant;

use serde_json::Value;

use super::object::Key;
use super::timing;

/// An edit or two by a person is repaired at once.
const REPEATS_WITHOUT_A_PAUSE: u32 = 3;

/// These fields of a status hold the time of the write, and so differ in each repeat.
const TIMES: [&str; 4] = ["lastTransitionTime", "firstSeen", "eligibleAt", "time"];

/// A hash of what a write is meant to achieve.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Content(u64);

impl Content {
    pub fn of(value: &Value) -> Self {
        let mut hasher = DefaultHasher::new();
        hash_without_times(value, &mut hasher);
        Self(hasher.finish())
    }
}

fn hash_without_times(value: &Value, hasher: &mut DefaultHasher) {
    match value {
        Value::Object(fields) => {
            for (name, field) in fields {
                if !TIMES.contains(&name.as_str()) {
                    name.hash(hasher);
                    hash_without_times(field, hasher);
                }
            }
        }
        Value::Array(items) => {
            for item in items {
                hash_without_times(item, hasher);
            }
        }
        plain => plain.hash(hasher),
    }
}

struct LastWrite {
    content: Content,
    at: Instant,
    repeats: u32,
}

impl LastWrite {
    fn is_recent(&self, now: Instant) -> bool {
        now < self.at + timing::REPEATS_ARE_FORGOTTEN
    }
}

/// The last successful write for each object.
#[derive(Default)]
pub struct Repeats(HashMap<Key, LastWrite>);

impl Repeats {
    /// When this content may be written again, if that is not now.
    pub fn paused_until(&self, key: &Key, content: Content, now: Instant) -> Option<Instant> {
        let last = self.0.get(key)?;
        if last.content != content || last.repeats < REPEATS_WITHOUT_A_PAUSE {
            return None;
        }
        let until =
            last.at + timing::REPEATED_WRITE.after(last.repeats - REPEATS_WITHOUT_A_PAUSE + 1);
        if now < until { Some(until) } else { None }
    }

    pub fn forget(&mut self, key: &Key) {
        self.0.remove(key);
    }

    pub fn record(&mut self, key: &Key, content: Content, now: Instant) {
        let repeats = match self.0.get(key) {
            Some(last) if last.content == content && last.is_recent(now) => {
                last.repeats.saturating_add(1)
            }
            _ => 0,
        };
        // The entry of an output outlives it, since the fight may be over whether it exists.
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, last| last.is_recent(now));
            self.0.reserve(self.0.len());
        }
        self.0.insert(
            key.clone(),
            LastWrite {
                content,
                at: now,
                repeats,
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_same_content_waits_longer_each_time_and_other_content_does_not() {
        let mut repeats = Repeats::default();
        let mut now = Instant::now();
        let content = |time: usize| {
            Content::of(&json!({"reason": "A", "all": [{"lastTransitionTime": time}]}))
        };
        let mut pauses = Vec::new();
        for write in 0..15 {
            let until = repeats
                .paused_until(&Key::Rollout, content(write), now)
                .unwrap_or(now);
            pauses.push((until - now).as_secs());
            now = until;
            repeats.record(&Key::Rollout, content(write), now);
        }
        assert_eq!(
            pauses,
            [0, 0, 0, 0, 1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300]
        );
        assert_eq!(
            repeats.paused_until(&Key::Rollout, Content::of(&json!({"reason": "B"})), now),
            None
        );

        now += timing::REPEATS_ARE_FORGOTTEN;
        repeats.record(&Key::Rollout, content(0), now);
        assert_eq!(repeats.paused_until(&Key::Rollout, content(0), now), None);
    }
}
