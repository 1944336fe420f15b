//! A model of the operator's watches, each of which lags, fails or goes silent on its own.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::api_server::{ApiServer, Id, Objects, error};
use super::view::View;
use crate::reconcile::timing;
use crate::reconcile::watch::{Watch, WatchEvent};

#[derive(Clone, Copy)]
enum Connection {
    /// It has delivered the server's log up to this position.
    Open {
        position: usize,
    },
    /// It is open, and delivers nothing until it catches up.
    Lagging {
        position: usize,
        until: Instant,
    },
    /// It delivers nothing, and the operator cannot know that yet.
    Silent {
        noticed_at: Instant,
    },
    /// Lists work, and watches are refused.
    ListsOnly {
        next_list: Instant,
        until: Instant,
    },
    Down {
        until: Instant,
    },
}

pub struct Watches {
    connections: BTreeMap<Watch, Connection>,
    /// The objects as they were last delivered.
    delivered: Objects,
    unlisted: BTreeSet<Watch>,
}

impl Watches {
    pub fn new(watches: Vec<Watch>, now: Instant) -> Self {
        let mut all = Self {
            connections: BTreeMap::new(),
            delivered: Objects::new(),
            unlisted: BTreeSet::new(),
        };
        for watch in watches {
            all.start(watch, now);
        }
        all
    }

    pub fn start(&mut self, watch: Watch, now: Instant) {
        self.connections
            .insert(watch, Connection::Down { until: now });
        self.unlisted.insert(watch);
    }

    pub fn started(&self) -> Vec<Watch> {
        self.connections.keys().copied().collect()
    }

    pub fn fail(&mut self, watch: Watch, until: Instant) -> WatchEvent {
        self.connections.insert(watch, Connection::Down { until });
        WatchEvent::Failed(error(429))
    }

    pub fn refuse_only_watching(
        &mut self,
        watch: Watch,
        now: Instant,
        until: Instant,
    ) -> WatchEvent {
        self.connections.insert(
            watch,
            Connection::ListsOnly {
                next_list: now,
                until,
            },
        );
        WatchEvent::Expired
    }

    pub fn silence(&mut self, watch: Watch, noticed_at: Instant) {
        if matches!(self.connections[&watch], Connection::Open { .. }) {
            self.connections
                .insert(watch, Connection::Silent { noticed_at });
        }
    }

    pub fn lag(&mut self, watch: Watch, until: Instant) {
        if let Connection::Open { position } = self.connections[&watch] {
            self.connections
                .insert(watch, Connection::Lagging { position, until });
        }
    }

    /// The objects as they were last delivered.
    pub fn view(&self) -> View<'_> {
        View {
            objects: &self.delivered,
            unlisted: &self.unlisted,
        }
    }

    /// Whether the operator knows that it could miss a change of the image's spec or keys.
    pub fn one_is_down_for(&self, image: Id) -> bool {
        let view = self.view();
        let mut required = vec![Watch::IMAGES, Watch::REPOSITORIES];
        if view.names_the_secret() {
            required.push(Watch::SECRETS);
        }
        if view.names_the_root() || view.names_the_table(image) {
            required.push(Watch::CONFIG_MAPS);
        }
        required.iter().any(|watch| {
            matches!(
                self.connections[watch],
                Connection::Down { .. } | Connection::ListsOnly { .. }
            )
        })
    }

    /// The watches that have something to tell.
    pub fn ready(&mut self, api: &ApiServer, now: Instant) -> Vec<Watch> {
        let mut ready = Vec::new();
        for (watch, connection) in &mut self.connections {
            let is_ready = match connection {
                Connection::Open { position } => {
                    while *position < api.log.len() && api.log[*position].id.0 != *watch {
                        *position += 1;
                    }
                    *position < api.log.len()
                }
                Connection::Silent { noticed_at: time }
                | Connection::ListsOnly {
                    next_list: time, ..
                }
                | Connection::Lagging { until: time, .. }
                | Connection::Down { until: time } => *time <= now,
            };
            if is_ready {
                ready.push(*watch);
            }
        }
        ready
    }

    pub fn next_timer(&self) -> Option<Instant> {
        let timers = self
            .connections
            .values()
            .filter_map(|connection| match connection {
                Connection::Open { .. } => None,
                Connection::Silent { noticed_at: time }
                | Connection::ListsOnly {
                    next_list: time, ..
                }
                | Connection::Lagging { until: time, .. }
                | Connection::Down { until: time } => Some(*time),
            });
        timers.min()
    }

    /// What a watch that is ready tells next.
    pub fn advance(&mut self, watch: Watch, api: &ApiServer, now: Instant) -> Vec<WatchEvent> {
        match self.connections[&watch] {
            Connection::Open { position } => {
                self.connections.insert(
                    watch,
                    Connection::Open {
                        position: position + 1,
                    },
                );
                let change = &api.log[position];
                if change.is_deletion {
                    self.delivered.remove(&change.id);
                    vec![WatchEvent::Deleted(change.object.raw.clone())]
                } else {
                    self.delivered.insert(change.id, change.object.clone());
                    vec![WatchEvent::Applied(change.object.raw.clone())]
                }
            }
            Connection::Lagging { position, .. } => {
                self.connections
                    .insert(watch, Connection::Open { position });
                Vec::new()
            }
            Connection::Silent { .. } => vec![self.fail(watch, now)],
            Connection::ListsOnly { until, .. } if now < until => {
                let next_list = now + timing::WATCH_RETRY.longest;
                self.connections
                    .insert(watch, Connection::ListsOnly { next_list, until });
                self.list(watch, api)
            }
            Connection::ListsOnly { .. } | Connection::Down { .. } => {
                self.connections.insert(
                    watch,
                    Connection::Open {
                        position: api.log.len(),
                    },
                );
                let mut events = self.list(watch, api);
                events.push(WatchEvent::Accepted);
                events
            }
        }
    }

    fn list(&mut self, watch: Watch, api: &ApiServer) -> Vec<WatchEvent> {
        self.delivered.retain(|id, _| id.0 != watch);
        self.unlisted.remove(&watch);
        let mut events = vec![WatchEvent::ListStarted];
        for (id, object) in api.objects.iter().filter(|(id, _)| id.0 == watch) {
            self.delivered.insert(*id, object.clone());
            events.push(WatchEvent::Listed(object.raw.clone()));
        }
        events.push(WatchEvent::ListEnded);
        events
    }
}
