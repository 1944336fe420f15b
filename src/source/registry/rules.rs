//! Which registries this process may contact, and where it finds logins for them.

use std::path::PathBuf;

use crate::api::{Failure, Reason};
use crate::format::text::listed;
use crate::oci::url::{OciUrl, canonical_host};

/// What the process allows, whatever an object asks for.
#[derive(Debug, Clone, Default)]
pub struct RegistryRules {
    pub disabled: bool,
    /// Hosts, each with an optional path below it. If empty, all are allowed.
    pub allowed: Vec<String>,
    /// Read at each use, so that a mounted Secret can be rotated.
    pub auth_files: Vec<PathBuf>,
    /// Whether the credential helpers that those files name are run. The operator runs no program.
    pub runs_helpers: bool,
}

impl RegistryRules {
    pub(super) fn permit(&self, url: &OciUrl) -> Result<(), Failure> {
        let covers = |allowed: &String| {
            let allowed = allowed.trim().trim_end_matches('/');
            let allowed = allowed
                .split_once("://")
                .map_or(allowed, |(_, rest)| rest)
                .to_ascii_lowercase();
            let (host, path) = allowed.split_once('/').unwrap_or((&allowed, ""));
            canonical_host(host) == url.host
                && (path.is_empty()
                    || format!("{}/", url.repository).starts_with(&format!("{path}/")))
        };
        if self.disabled {
            Err(Reason::SourceDisabled.because("OCI registries are switched off by --disable-oci"))
        } else if self.allowed.is_empty() || self.allowed.iter().any(covers) {
            Ok(())
        } else {
            let host = &url.host;
            let allowed = listed(&self.allowed);
            Err(Reason::SourceDisabled.because(format!(
                "{host}/{} is not within --allowed-registries: {allowed}",
                url.repository
            )))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allowed_registries_match_whole_hosts_and_segments() {
        let rules = RegistryRules {
            allowed: vec!["R.example:5000".into(), " q.example/team/".into()],
            ..RegistryRules::default()
        };
        let permitted = |url: &str| {
            rules
                .permit(&format!("oci://{url}").parse().unwrap())
                .is_ok()
        };
        assert_eq!(
            ["r.example:5000/a", "q.example/team", "q.example/team/os"].map(permitted),
            [true; 3]
        );
        assert_eq!(
            ["r.example/a", "q.example/teams", "q.example.evil/team"].map(permitted),
            [false; 3]
        );
    }
}
