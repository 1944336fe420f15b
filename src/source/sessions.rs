//! How registries were reached lately, so that not every request has to log in anew.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use reqwest::header::HeaderValue;

#[derive(Clone)]
pub struct Session {
    pub is_plain_http: bool,
    pub authorization: Option<HeaderValue>,
    pub expires: Instant,
}

/// One session for each repository of a registry and each user.
#[derive(Default)]
pub struct Sessions {
    by_scope: Mutex<HashMap<String, Session>>,
    /// This outlasts their sessions.
    hosts_with_tls: Mutex<HashSet<String>>,
}

impl Sessions {
    pub fn get(&self, scope: &str) -> Option<Session> {
        self.unexpired().get(scope).cloned()
    }

    pub fn insert(&self, scope: &str, session: Session) {
        self.unexpired().insert(scope.into(), session);
    }

    pub fn has_spoken_tls(&self, host: &str) -> bool {
        self.hosts_with_tls
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .contains(host)
    }

    pub fn note_tls(&self, host: &str) {
        self.hosts_with_tls
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(host.into());
    }

    fn unexpired(&self) -> MutexGuard<'_, HashMap<String, Session>> {
        let mut sessions = self.by_scope.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        sessions.retain(|_, session| now < session.expires);
        sessions
    }
}
