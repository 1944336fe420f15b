//! `constellation apply`: it writes the measurements first, may then skip the image, and succeeds all the same.

use semver::Version;
use serde_json::{Value, json};

use super::{JOIN, NODE_VERSION, StandIn};
use crate::repository::{marketplace_reference, v2};
use crate::{Scratch, tool};

/// What became of the image.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Applied {
    Upgraded,
    ImageSkipped,
}

/// Runs one of the Go readers, which are as strict as Constellation's own.
pub fn read(args: &[&str]) -> Result<Value, String> {
    let finished = tool("readers").args(args).finish();
    serde_json::from_str(&finished.stdout).map_err(|_| finished.stderr)
}

fn version(tag: &str) -> Version {
    tag.strip_prefix('v').unwrap().parse().unwrap()
}

impl StandIn {
    /// Applies the `constellation-conf.yaml` in a folder, in a world where the vendor's CDN is gone.
    pub fn apply(&self, folder: &Scratch) -> Result<Applied, String> {
        self.apply_config(folder, false)
    }

    pub fn apply_with_force(&self, folder: &Scratch) -> Result<Applied, String> {
        self.apply_config(folder, true)
    }

    fn apply_config(&self, folder: &Scratch, force: bool) -> Result<Applied, String> {
        let config = read(&["config", &folder.path("constellation-conf.yaml")])?;
        if config["attestation"].as_object().unwrap().values().any(|value| value == "latest") {
            return Err("the latest firmware versions cannot be fetched".into());
        }
        self.write_join_config(&config["attestation"]);

        let image = config["image"].as_str().unwrap();
        let table = folder.path(&v2(image, "info.json").replace('/', "_"));
        let listed = read(&["reference", &table, &self.csp(), &self.variant(), config["region"].as_str().unwrap()])?;
        let mut reference = listed.as_str().unwrap().to_owned();
        if config["marketplace"] == true {
            reference = marketplace_reference(image, &self.csp(), &reference);
        }
        Ok(self.upgrade_image(image.rsplit('/').next().unwrap(), &reference, force))
    }

    fn write_join_config(&self, attestation: &Value) {
        let old = self.api.get(JOIN)["data"]["attestationConfig"].take();
        let data = json!({"attestationConfig": attestation.to_string(), "attestationConfig_backup": old});
        self.api.patch(JOIN, &json!({"data": data}));
    }

    /// The ref and the stream of the image play no part.
    fn upgrade_image(&self, tag: &str, reference: &str, force: bool) -> Applied {
        let node_version = self.api.get(NODE_VERSION);
        let status = &node_version["status"];
        let is_active = status["activeclusterversionupgrade"] == true || status["conditions"][0]["status"] == "True";
        let from = version(node_version["spec"]["imageVersion"].as_str().unwrap());
        let to = version(tag);
        let is_valid = to > from && to.major == from.major && to.minor <= from.minor + 1;
        if !self.replaces_nodes() || (!force && (is_active || !is_valid)) {
            return Applied::ImageSkipped;
        }
        self.api.patch(NODE_VERSION, &json!({"spec": {"image": reference, "imageVersion": tag}}));
        Applied::Upgraded
    }
}
