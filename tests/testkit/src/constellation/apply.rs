//! `constellation apply`, and an update of Terraform's `constellation_cluster`. Each writes the
//! measurements first, may then skip the image, and succeeds all the same.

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

fn load_config(folder: &Scratch) -> Result<Value, String> {
    let config = read(&["config", &folder.path("constellation-conf.yaml")])?;
    if config["attestation"]
        .as_object()
        .unwrap()
        .values()
        .any(|value| value == "latest")
    {
        return Err("the latest firmware versions cannot be fetched".into());
    }
    Ok(config)
}

fn version(tag: &str) -> Version {
    tag.strip_prefix('v').unwrap().parse().unwrap()
}

/// What the Terraform provider makes of its `attestation` argument.
fn attestation_config_of(argument: &Value) -> Value {
    let root_key =
        |quoted: &Value| serde_json::from_str::<String>(quoted.as_str().unwrap()).unwrap();
    let variant = argument["variant"].as_str().unwrap();
    let mut config = match variant {
        "aws-sev-snp" | "azure-sev-snp" | "gcp-sev-snp" => json!({
            "bootloaderVersion": argument["bootloader_version"],
            "teeVersion": argument["tee_version"],
            "snpVersion": argument["snp_version"],
            "microcodeVersion": argument["microcode_version"],
            "amdRootKey": root_key(&argument["amd_root_key"]),
        }),
        "azure-tdx" => {
            let tdx = &argument["tdx"];
            json!({
                "qeSVN": tdx["qe_svn"],
                "pceSVN": tdx["pce_svn"],
                "teeTCBSVN": tdx["tee_tcb_svn"],
                "qeVendorID": tdx["qe_vendor_id"],
                "mrSeam": tdx["mr_seam"],
                "xfam": tdx["xfam"],
                "intelRootKey": root_key(&tdx["intel_root_key"]),
            })
        }
        "gcp-sev-es" | "qemu-vtpm" => json!({}),
        _ => panic!("the resource cannot apply {variant}"),
    };
    if variant == "azure-sev-snp" {
        let signer = &argument["azure_firmware_signer_config"];
        config["firmwareSignerConfig"] = json!({
            "acceptedKeyDigests": signer["accepted_key_digests"],
            "enforcementPolicy": signer["enforcement_policy"],
            "maaURL": signer["maa_url"],
        });
    }
    for (index, register) in argument["measurements"].as_object().unwrap() {
        config["measurements"][index] =
            json!({"expected": register["expected"], "warnOnly": register["warn_only"]});
    }
    config
}

impl StandIn {
    /// Applies the `constellation-conf.yaml` in a folder, in a world where the vendor's CDN is
    /// gone.
    pub fn apply(&self, folder: &Scratch) -> Result<Applied, String> {
        self.apply_config(folder, false)
    }

    pub fn apply_with_force(&self, folder: &Scratch) -> Result<Applied, String> {
        self.apply_config(folder, true)
    }

    /// `constellation apply --skip-phases=attestationconfig,image`, with the CLI of this version.
    pub fn apply_services(&self, folder: &Scratch, cli: &str) -> Result<(), String> {
        let config = load_config(folder)?;
        let image = version(
            config["image"]
                .as_str()
                .unwrap()
                .rsplit('/')
                .next()
                .unwrap(),
        );
        if (image.major, image.minor) != (version(cli).major, version(cli).minor) {
            return Err("the image is not of the CLI's minor version".into());
        }
        if config["microserviceVersion"] != cli {
            return Err("microserviceVersion is not the CLI's version".into());
        }
        self.upgrade_join_service(cli);
        Ok(())
    }

    /// The CLI is taken to be one that accepts the config's versions. Any other would stop before
    /// its first write.
    fn apply_config(&self, folder: &Scratch, force: bool) -> Result<Applied, String> {
        let config = load_config(folder)?;
        self.write_join_config(&config["attestation"]);

        let image = config["image"].as_str().unwrap();
        let table = folder.path(&v2(image, "info.json").replace('/', "_"));
        let listed = read(&[
            "reference",
            &table,
            &self.csp(),
            &self.variant(),
            config["region"].as_str().unwrap(),
        ])?;
        let mut reference = listed.as_str().unwrap().to_owned();
        if config["marketplace"] == true {
            reference = marketplace_reference(image, &self.csp(), &reference);
        }
        Ok(self.upgrade_image(image.rsplit('/').next().unwrap(), &reference, force))
    }

    /// Updates the resource from its `image` and `attestation`. It never reads the cluster's
    /// `join-config`.
    pub fn update_with_terraform(&self, arguments: &Value) -> Applied {
        self.write_join_config(&attestation_config_of(&arguments["attestation"]));
        let [version, reference] =
            ["version", "reference"].map(|name| arguments["image"][name].as_str().unwrap());
        self.upgrade_image(version, reference, false)
    }

    fn write_join_config(&self, attestation: &Value) {
        let old = self.api.get(JOIN)["data"]["attestationConfig"].take();
        let data =
            json!({"attestationConfig": attestation.to_string(), "attestationConfig_backup": old});
        self.api.patch(JOIN, &json!({"data": data}));
    }

    /// The ref and the stream of the image play no part.
    fn upgrade_image(&self, tag: &str, reference: &str, force: bool) -> Applied {
        let node_version = self.api.get(NODE_VERSION);
        let status = &node_version["status"];
        let is_active = status["activeclusterversionupgrade"] == true
            || status["conditions"][0]["status"] == "True";
        let from = version(node_version["spec"]["imageVersion"].as_str().unwrap());
        let to = version(tag);
        let is_valid = to > from && to.major == from.major && to.minor <= from.minor + 1;
        if !self.replaces_nodes() || (!force && (is_active || !is_valid)) {
            return Applied::ImageSkipped;
        }
        self.api.patch(
            NODE_VERSION,
            &json!({"spec": {"image": reference, "imageVersion": tag}}),
        );
        Applied::Upgraded
    }
}
