//! Lets images with equal results hold one copy. After a restart, each status is decoded on its
//! own, and thousands of them may name the same few images.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use crate::api::Resolved;

/// The result that was last seen for each reference.
#[derive(Default)]
pub struct SharedResults(HashMap<String, Weak<Resolved>>);

impl SharedResults {
    /// Replaces a result by an equal one that is held already.
    pub fn share(&mut self, result: &mut Arc<Resolved>) {
        if let Some(held) = self.0.get(&result.reference).and_then(Weak::upgrade)
            && held == *result
        {
            *result = held;
            return;
        }
        // Sweeping only when the table would have to grow keeps the cost of each call constant on
        // average.
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, held| held.strong_count() > 0);
            self.0.reserve(self.0.len());
        }
        self.0
            .insert(result.reference.clone(), Arc::downgrade(result));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn result(reference: &str, version: &str) -> Arc<Resolved> {
        Arc::new(Resolved {
            reference: reference.into(),
            version: version.into(),
            ..Resolved::default()
        })
    }

    #[test]
    fn only_equal_results_are_shared() {
        let mut shared = SharedResults::default();
        let mut results = [result("a", "v1"), result("a", "v1"), result("a", "v2")];
        for result in &mut results {
            shared.share(result);
        }
        assert!(Arc::ptr_eq(&results[0], &results[1]));
        assert_eq!(results[2].version, "v2");
    }

    #[test]
    fn a_result_that_is_held_outlives_every_sweep() {
        let mut shared = SharedResults::default();
        let mut held = result("held", "v1");
        shared.share(&mut held);
        for reference in 0..1000 {
            shared.share(&mut result(&reference.to_string(), "v1"));
        }
        let mut equal = result("held", "v1");
        shared.share(&mut equal);
        assert!(Arc::ptr_eq(&held, &equal));
    }

    #[test]
    fn results_that_nobody_holds_are_forgotten() {
        let mut shared = SharedResults::default();
        for reference in 0..1000 {
            shared.share(&mut result(&reference.to_string(), "v1"));
        }
        assert!(shared.0.len() < 10);
    }
}
