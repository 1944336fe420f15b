//! The join service: which machines it admits, and how its DaemonSet rolls.

use serde_json::{Value, json};

use super::cloud::{Cloud, Machine};
use super::{JOIN_SERVICE, StandIn};

/// One pod on each control-plane node.
const PODS: u32 = 3;

pub(super) fn attestation_config(join_config: &Value) -> Value {
    serde_json::from_str(join_config["data"]["attestationConfig"].as_str().unwrap()).unwrap()
}

/// The value of one of the join service's flags.
pub(super) fn flag(daemon_set: &Value, name: &str) -> String {
    let args = daemon_set["spec"]["template"]["spec"]["containers"][0]["args"]
        .as_array()
        .unwrap();
    let prefix = format!("--{name}=");
    args.iter()
        .find_map(|arg| arg.as_str()?.strip_prefix(&prefix))
        .unwrap()
        .to_lowercase()
}

/// A machine joins if it has every register that `join-config` enforces.
pub(super) fn admit(join_config: &Value, machine: &Machine) -> Result<(), String> {
    for (index, register) in attestation_config(join_config)["measurements"]
        .as_object()
        .unwrap()
    {
        if register["warnOnly"] != true
            && register["expected"] != machine.registers[index]["expected"]
        {
            return Err(format!(
                "a node of {} is locked out by register {index}",
                machine.image
            ));
        }
    }
    Ok(())
}

/// Launches the image that NodeVersion names, and lets the machine try to join.
pub(super) fn admit_new_node(
    cloud: &Cloud,
    daemon_set: &Value,
    node_version: &Value,
    join_config: &Value,
) -> Result<(), String> {
    let reference = node_version["spec"]["image"].as_str().unwrap();
    match cloud.launch(&flag(daemon_set, "attestation-variant"), reference) {
        Some(machine) => admit(join_config, &machine),
        None => Err(format!("the cloud cannot launch {reference}")),
    }
}

impl StandIn {
    /// Changes the join service's image. Until [`Self::update_join_service_pods`], its status is
    /// about the old one.
    pub fn set_join_service_image(&self, version: &str) {
        let mut containers =
            self.api.get(JOIN_SERVICE)["spec"]["template"]["spec"]["containers"].take();
        containers[0]["image"] = json!(format!("registry.example/join-service:{version}"));
        self.api.patch(
            JOIN_SERVICE,
            &json!({"spec": {"template": {"spec": {"containers": containers}}}}),
        );
    }

    /// Reports, as the DaemonSet controller would, how many of the three pods are updated and how
    /// many are available.
    pub fn update_join_service_pods(&self, updated: u32, available: u32) {
        let status = json!({
            "observedGeneration": self.api.get(JOIN_SERVICE)["metadata"]["generation"],
            "desiredNumberScheduled": PODS,
            "currentNumberScheduled": PODS,
            "updatedNumberScheduled": updated,
            "numberReady": available,
            "numberAvailable": available,
        });
        self.api.patch(
            &format!("{JOIN_SERVICE}/status"),
            &json!({"status": status}),
        );
    }

    pub fn upgrade_join_service(&self, version: &str) {
        self.set_join_service_image(version);
        self.update_join_service_pods(PODS, PODS);
    }
}
