//! A cloud, as far as Constellation's node operator sees one: which image a reference launches, and
//! how the cloud names that image afterwards.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use serde_json::Value;

/// What NodeVersion holds in place of a reference where Constellation replaces no nodes.
pub const UNSUPPORTED: &str = "unsupportedCSP";
const GCP_SELF_LINK: &str = "https://www.googleapis.com/compute/v1/";
const AWS_ALIAS: &str = "resolve:ssm:";

/// A virtual machine that has booted.
#[derive(Clone)]
pub struct Machine {
    /// The image as the cloud reports it, which need not be the reference that launched it.
    pub image: String,
    pub registers: Value,
}

/// The images that exist, by attestation variant and lower-case reference.
#[derive(Clone, Default)]
pub struct Cloud(Arc<Mutex<BTreeMap<(String, String), Machine>>>);

impl Cloud {
    pub fn upload(&self, variant: &str, reference: &str, registers: &Value) {
        // Azure answers in a letter case of its own.
        let image = reference.replace("/CommunityGalleries/", "/communityGalleries/");
        self.store(
            variant,
            reference,
            Machine {
                image,
                registers: registers.clone(),
            },
        );
    }

    /// Makes another name launch an uploaded image. Machines still report the uploaded one.
    pub fn add_alias(&self, variant: &str, alias: &str, reference: &str) {
        self.store(variant, alias, self.launch(variant, reference).unwrap());
    }

    fn store(&self, variant: &str, reference: &str, machine: Machine) {
        self.0
            .lock()
            .unwrap()
            .insert((variant.into(), reference.to_lowercase()), machine);
    }

    pub fn launch(&self, variant: &str, reference: &str) -> Option<Machine> {
        let reference = reference.strip_prefix(GCP_SELF_LINK).unwrap_or(reference);
        self.0
            .lock()
            .unwrap()
            .get(&(variant.into(), reference.to_lowercase()))
            .cloned()
    }

    /// The image that a scaling group reports once it has been set to a reference. An AWS launch
    /// template keeps an alias as it was given.
    pub fn scaling_group_image(&self, variant: &str, reference: &str) -> Option<String> {
        let machine = self.launch(variant, reference)?;
        Some(if reference.starts_with(AWS_ALIAS) {
            reference.into()
        } else {
            machine.image
        })
    }
}
