//! Runs checks against repositories in the background, and hands their results to the reconciler.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use tokio::sync::Semaphore;

use super::shared::{Shared, lock};
use crate::api::Failure;
use crate::reconcile::checks::{CheckResult, Run};
use crate::reconcile::effects::{Check, CheckKey};
use crate::resolve::Pipeline;
use crate::resolve::request::Wanted;
use crate::source::Freshness;
use crate::source::registry::RegistryRules;

const CHECKS_AT_ONCE_IN_A_LANE: usize = 32;

/// Checks that take turns. Each server has a lane of its own, so a dead one holds up no other.
#[derive(PartialEq, Eq, Hash)]
enum Lane {
    Repository { source: Option<u64> },
    VersionLists { source: Option<u64> },
    Searches { source: Option<u64> },
    Registry { source: Option<u64>, host: String },
}

impl Lane {
    fn of(key: &CheckKey) -> Self {
        match key {
            CheckKey::Upgrades(key) => Self::VersionLists {
                source: key.source_id,
            },
            CheckKey::Identity(key) => Self::Searches {
                source: key.source_id,
            },
            CheckKey::Result(key) => match &key.subject.request.wanted {
                Wanted::Oci(url) => Self::Registry {
                    source: key.source_id,
                    host: url.host.clone(),
                },
                Wanted::Name(_) | Wanted::Track { .. } => Self::Repository {
                    source: key.source_id,
                },
            },
        }
    }
}

pub struct Checker {
    shared: Arc<Shared>,
    registries: Arc<RegistryRules>,
    lanes: Mutex<HashMap<Lane, Weak<Semaphore>>>,
}

impl Checker {
    pub fn new(shared: Arc<Shared>, registries: RegistryRules) -> Self {
        Self {
            shared,
            registries: Arc::new(registries),
            lanes: Mutex::default(),
        }
    }

    pub fn start(&self, check: Check) {
        let Check {
            repository,
            key,
            run,
        } = check;
        let lane = self.semaphore(Lane::of(&key));
        let shared = self.shared.clone();
        let registries = self.registries.clone();
        self.shared.spawn_check(run.id, async move {
            let _turn = lane.acquire().await;
            let pipeline = |freshness| Pipeline::new(&repository, &registries, freshness);
            match &key {
                CheckKey::Result(key) => {
                    let look = |freshness| {
                        Box::pin(async move {
                            pipeline(freshness)?
                                .run(&key.subject.request, &key.subject.bounds)
                                .await
                        })
                    };
                    let answer = answer(run, look).await;
                    shared.change(|reconciler, _| reconciler.result_checked(key, answer));
                }
                CheckKey::Identity(key) => {
                    let look = |freshness| {
                        Box::pin(async move { pipeline(freshness)?.identify(&key.subject).await })
                    };
                    let answer = answer(run, look).await;
                    shared.change(|reconciler, _| reconciler.identity_checked(key, answer));
                }
                CheckKey::Upgrades(key) => {
                    let look = |freshness| {
                        Box::pin(async move { pipeline(freshness)?.available(&key.subject).await })
                    };
                    let answer = answer(run, look).await;
                    shared.change(|reconciler, _| reconciler.upgrades_checked(key, answer));
                }
            }
        });
    }

    /// A lane lasts as long as some check is in it.
    fn semaphore(&self, lane: Lane) -> Arc<Semaphore> {
        let mut lanes = lock(&self.lanes);
        if let Some(semaphore) = lanes.get(&lane).and_then(Weak::upgrade) {
            return semaphore;
        }
        let semaphore = Arc::new(Semaphore::new(CHECKS_AT_ONCE_IN_A_LANE));
        lanes.retain(|_, semaphore| semaphore.strong_count() > 0);
        lanes.insert(lane, Arc::downgrade(&semaphore));
        semaphore
    }
}

/// Looks once, and after a failure again if that may have come of cached documents.
async fn answer<A, F>(run: Run, look: impl Fn(Freshness) -> F) -> CheckResult<A>
where
    F: Future<Output = Result<A, Failure>>,
{
    let mut outcome = look(run.freshness).await;
    if outcome.is_err() && run.freshness_to_fail != run.freshness {
        outcome = look(run.freshness_to_fail).await;
    }
    CheckResult {
        outcome,
        run,
        finished: Instant::now(),
        jitter: fastrand::f32(),
    }
}
