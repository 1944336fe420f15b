//! The DaemonSet of Constellation's join service, which admits new nodes.

use semver::Version;
use serde_json::Value;

use super::cluster::JOIN_SERVICE;
use crate::api::{Failure, Reason};
use crate::image::name::parse_version;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct JoinService {
    pub csp: Option<String>,
    pub variant: Option<String>,
    /// From its image's tag, if that is a version.
    pub version: Option<Version>,
    pods: Pods,
}

/// How far the pods are with the DaemonSet's template.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
enum Pods {
    /// The status is about an earlier template.
    #[default]
    NotObserved,
    Rolling {
        desired: u64,
        updated: u64,
        available: u64,
    },
    Rolled,
}

impl Pods {
    fn read(daemon_set: &Value) -> Self {
        let count = |field: &str| daemon_set["status"][field].as_u64().unwrap_or(0);
        if count("observedGeneration") < daemon_set["metadata"]["generation"].as_u64().unwrap_or(1)
        {
            return Self::NotObserved;
        }
        let desired = count("desiredNumberScheduled");
        let updated = count("updatedNumberScheduled");
        let available = count("numberAvailable");
        if desired > 0 && updated >= desired && available >= desired {
            Self::Rolled
        } else {
            Self::Rolling {
                desired,
                updated,
                available,
            }
        }
    }
}

/// As in Go's flag package, one dash is as good as two, and the last mention wins.
fn flag(container: &Value, name: &str) -> Option<String> {
    let arguments = ["command", "args"]
        .iter()
        .filter_map(|key| container[key].as_array())
        .flatten();
    let words: Vec<_> = arguments
        .filter_map(Value::as_str)
        .flat_map(|word| word.splitn(2, '='))
        .collect();
    let is_the_flag = |word: &str| word.starts_with('-') && word.trim_start_matches('-') == name;
    let last_mention = words.windows(2).rfind(|pair| is_the_flag(pair[0]))?;
    Some(last_mention[1].into())
}

fn tag_of(image: &str) -> Option<&str> {
    let without_digest = image.split('@').next()?;
    let (_, tag) = without_digest.rsplit_once(':')?;
    Some(tag)
}

impl JoinService {
    pub fn read(daemon_set: &Value) -> Self {
        let containers = daemon_set["spec"]["template"]["spec"]["containers"]
            .as_array()
            .map(Vec::as_slice)
            .unwrap_or_default();
        let named = containers
            .iter()
            .find(|container| container["name"] == JOIN_SERVICE);
        let Some(container) = named.or(containers.first()) else {
            return Self::default();
        };
        let tag = container["image"].as_str().and_then(tag_of);
        Self {
            csp: flag(container, "cloud-provider"),
            variant: flag(container, "attestation-variant"),
            version: tag.and_then(|tag| parse_version(tag).ok()),
            pods: Pods::read(daemon_set),
        }
    }

    /// Whether nodes of a new minor version can rely on it. A new template is not enough: its pods
    /// may never start, and Helm then rolls it back.
    pub fn check_serves(&self, minor: &Version) -> Result<(), Failure> {
        if let Some(old) = &self.version
            && (old.major, old.minor) < (minor.major, minor.minor)
        {
            return Err(Reason::JoinServiceOutdated.because(format!(
                "the join service is at v{old}; first upgrade the services with the Constellation CLI"
            )));
        }
        let state = match self.pods {
            Pods::Rolled => return Ok(()),
            Pods::NotObserved => "its status is not yet about its present template".into(),
            Pods::Rolling {
                desired,
                updated,
                available,
            } => {
                format!("{updated} of {desired} pods are updated, and {available} are available")
            }
        };
        Err(Reason::JoinServiceOutdated.because(format!(
            "waiting for the DaemonSet kube-system/{JOIN_SERVICE} to roll out: {state}"
        )))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_minor_is_served_once_every_pod_of_its_template_is_available() {
        for (tag, observed, [desired, updated, available], wait) in [
            ("v2.21.0", 2, [3, 3, 3], None),
            ("custom", 2, [3, 3, 3], None),
            ("v2.20.9", 2, [3, 3, 3], Some("is at v2.20.9")),
            ("v2.21.0", 1, [3, 3, 3], Some("not yet about")),
            ("v2.21.0", 2, [3, 1, 3], Some("1 of 3 pods are updated")),
            ("custom", 2, [3, 3, 2], Some("2 are available")),
            ("v2.21.0", 2, [0, 0, 0], Some("0 of 0")),
        ] {
            let daemon_set = json!({
                "metadata": {"generation": 2},
                "spec": {"template": {"spec": {"containers": [{"image": format!("join:{tag}")}]}}},
                "status": {"observedGeneration": observed, "desiredNumberScheduled": desired,
                    "updatedNumberScheduled": updated, "numberAvailable": available},
            });
            let verdict = JoinService::read(&daemon_set).check_serves(&Version::new(2, 21, 3));
            match wait {
                None => assert_eq!(verdict, Ok(())),
                Some(cause) => assert!(verdict.unwrap_err().message.contains(cause), "{cause}"),
            }
        }
    }

    fn with_containers(containers: &Value) -> JoinService {
        JoinService::read(&json!({"spec": {"template": {"spec": {"containers": containers}}}}))
    }

    #[test]
    fn a_flag_is_read_in_every_way_that_go_reads_one() {
        for container in [
            json!({"args": ["--cloud-provider=GCP"]}),
            json!({"command": ["join", "-cloud-provider", "GCP"]}),
            json!({"args": ["--cloud-provider=AWS", "--cloud-provider=GCP", "cloud-provider", "--other=1"]}),
        ] {
            assert_eq!(
                with_containers(&json!([container])).csp.as_deref(),
                Some("GCP"),
                "{container}"
            );
        }
    }

    #[test]
    fn the_version_is_the_tag_of_the_container_with_the_name_of_the_service() {
        let containers = json!([
            {"name": "sidecar", "image": "sidecar:v1.0.0"},
            {"name": JOIN_SERVICE, "image": "r.example:5000/join:v2.24.1@sha256:0"},
        ]);
        assert_eq!(
            with_containers(&containers).version,
            Some(Version::new(2, 24, 1))
        );
    }
}
