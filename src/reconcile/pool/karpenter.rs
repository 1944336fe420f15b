//! Karpenter on AWS: a pool is an EC2NodeClass, and its machines are NodeClaims.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::json;

use super::census::{Census, Machine, MachineState};
use super::change::Move;
use super::index::{Decoded, ForeignCondition, Index, Touched, observed_generation, true_since};
use super::reader::{ForeignKind, Halt, Reader};
use super::spec::{Owner, OwnerKind};
use crate::api::{Reason, Resolved};
use crate::image::reference::as_reported;
use crate::image::target::{Architecture, Csp, region_of_zone};
use crate::reconcile::object::{Name, Raw};
use crate::reconcile::watch::{Namespace, Watch};
use crate::resolve::identify::BootImage;

const CLASSES: ForeignKind = ForeignKind {
    name: "EC2NodeClass",
    plural: "ec2nodeclasses",
    api_versions: &["karpenter.k8s.aws/v1"],
};
const CLAIMS: ForeignKind = ForeignKind {
    name: "NodeClaim",
    plural: "nodeclaims",
    api_versions: &["karpenter.sh/v1"],
};
/// Karpenter gives its Nodes this label.
const CLASS_LABEL: &str = "karpenter.k8s.aws/ec2nodeclass";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ClassSpec {
    #[serde(default)]
    ami_selector_terms: Vec<Term>,
    ami_family: Option<String>,
}

#[derive(Deserialize)]
struct Term {
    id: Option<String>,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct ClassStatus {
    amis: Vec<Ami>,
    subnets: Vec<Subnet>,
    conditions: Vec<ForeignCondition>,
}

#[derive(Deserialize)]
struct Ami {
    id: String,
    #[serde(default)]
    requirements: Vec<Requirement>,
}

#[derive(Deserialize)]
struct Requirement {
    key: String,
    #[serde(default)]
    values: Vec<String>,
}

#[derive(Deserialize)]
struct Subnet {
    zone: String,
}

#[derive(PartialEq)]
struct NodeClass {
    resource_version: String,
    terms: Vec<BootImage>,
    has_a_family: bool,
    /// What Karpenter has made of the terms. It launches from these.
    amis: Vec<BootImage>,
    /// Whether those are for the present terms, if Karpenter says.
    are_amis_current: Option<bool>,
    architectures: BTreeSet<Architecture>,
    regions: BTreeSet<String>,
}

impl NodeClass {
    fn decode(raw: &Raw) -> Decoded<Self> {
        let spec: ClassSpec = raw.decode_spec()?;
        let status: ClassStatus = raw.decode_status()?;
        let term = |term: &Term| match &term.id {
            Some(id) => BootImage::pinned(id),
            None => BootImage::unpinned("a selector term"),
        };
        let requirements = status.amis.iter().flat_map(|ami| &ami.requirements);
        let architectures = requirements
            .filter(|requirement| requirement.key == "kubernetes.io/arch")
            .flat_map(|requirement| &requirement.values);
        let class = Self {
            resource_version: raw.resource_version().into(),
            terms: spec.ami_selector_terms.iter().map(term).collect(),
            has_a_family: spec.ami_family.is_some(),
            amis: status
                .amis
                .iter()
                .map(|ami| BootImage::pinned(&ami.id))
                .collect(),
            are_amis_current: observed_generation(&status.conditions, "AMIsReady")
                .map(|observed| Some(observed) == raw.metadata.generation),
            architectures: architectures.filter_map(|word| word.parse().ok()).collect(),
            regions: status
                .subnets
                .iter()
                .filter_map(|subnet| region_of_zone(&subnet.zone))
                .map(String::from)
                .collect(),
        };
        Ok((Some(owner(raw.name())), class))
    }

    /// Whether Karpenter has yet to find the images of the terms. Of several for one architecture, it keeps only the newest.
    fn is_unresolved(&self) -> bool {
        if self.amis.is_empty() {
            return true;
        }
        let mut unmatched = self.terms.iter().filter(|term| !self.amis.contains(term));
        match self.are_amis_current {
            Some(true) => false,
            Some(false) => unmatched.next().is_some(),
            None => unmatched.any(|term| term.is_pinned),
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ClaimSpec {
    node_class_ref: ClassRef,
}

#[derive(Deserialize)]
struct ClassRef {
    kind: String,
    name: String,
}

/// A Node's status has the conditions too.
#[derive(Deserialize, Default)]
#[serde(default)]
struct ClaimStatus {
    #[serde(rename = "imageID")]
    image_id: String,
    #[serde(rename = "nodeName")]
    node_name: String,
    conditions: Vec<ForeignCondition>,
}

#[derive(PartialEq)]
struct Claim {
    created: i64,
    /// Absent until it has been launched.
    image: Option<BootImage>,
    node: Box<str>,
    ready_since: Option<i64>,
    is_terminating: bool,
}

impl Claim {
    fn decode(raw: &Raw) -> Decoded<Self> {
        let class = raw.decode_spec::<ClaimSpec>()?.node_class_ref;
        let status: ClaimStatus = raw.decode_status()?;
        let claim = Self {
            created: raw.created(),
            image: (!status.image_id.is_empty()).then(|| BootImage::pinned(&status.image_id)),
            node: status.node_name.into(),
            ready_since: true_since(&status.conditions, "Ready"),
            is_terminating: raw.is_terminating(),
        };
        Ok((
            (class.kind == CLASSES.name).then(|| owner(&class.name)),
            claim,
        ))
    }

    /// A claim stays Ready when its Node fails later, so both must be.
    fn state(&self, node_ready_since: Option<i64>) -> MachineState {
        match self.image.clone() {
            None => MachineState::Requested {
                created: self.created,
            },
            Some(image) if self.is_terminating => MachineState::Leaving(image),
            Some(image) => MachineState::Running {
                image,
                ready_since: self
                    .ready_since
                    .zip(node_ready_since)
                    .map(|(claim, node)| claim.max(node)),
            },
        }
    }
}

fn owner(class: &str) -> Owner {
    Owner::new(OwnerKind::NodeClass, "", class)
}

#[derive(Default)]
pub struct Karpenter {
    classes: Index<NodeClass>,
    claims: Index<Claim>,
    /// Since when each Node has been Ready.
    nodes: Index<Option<i64>>,
}

impl Karpenter {
    /// `None` if the watch is not one of Karpenter's.
    pub fn put(&mut self, watch: Watch, name: &Name, raw: Option<&Raw>) -> Option<Touched> {
        if CLASSES.is_followed_by(watch) {
            Some(self.classes.put(watch, name, raw.map(NodeClass::decode)))
        } else if CLAIMS.is_followed_by(watch) {
            Some(self.claims.put(watch, name, raw.map(Claim::decode)))
        } else {
            None
        }
    }

    pub fn put_node(&mut self, name: &Name, node: Option<&Raw>) -> Touched {
        let decode = |node: &Raw| {
            let status: ClaimStatus = node.decode_status()?;
            Ok((
                node.label(CLASS_LABEL).map(owner),
                true_since(&status.conditions, "Ready"),
            ))
        };
        self.nodes.put(Watch::NODES, name, node.map(decode))
    }

    pub fn census(&self, owner: &Owner, reader: &mut Reader) -> Result<Census<'_>, Halt> {
        // Both are asked for before either is waited for, so that they start together.
        let classes = reader.watch(&CLASSES, Namespace::None);
        let claims = reader.watch(&CLAIMS, Namespace::None);
        let (classes, claims) = (self.classes.of(classes?)?, self.claims.of(claims?)?);
        reader.check_current(Watch::NODES)?;
        let nodes = self.nodes.of(Watch::NODES)?;

        let mut census = Census {
            csp: Some(Csp::Aws),
            ..Census::default()
        };
        for (name, claim) in claims.owned_by(owner) {
            let state = claim.state(nodes.get(&claim.node).copied().flatten());
            census.machines.push(Machine { name, state });
        }
        let Some(class) = classes.get(&owner.name) else {
            census.fault = Some(Reason::PoolNotFound.because(format!("{owner} does not exist")));
            return Ok(census);
        };
        census.configured.clone_from(&class.terms);
        census.offered = class
            .terms
            .iter()
            .filter(|term| term.is_pinned)
            .chain(&class.amis)
            .cloned()
            .collect();
        census.regions = class.regions.iter().map(String::as_str).collect();
        census.architectures.clone_from(&class.architectures);
        if class.is_unresolved() {
            census.idle = Some(format!(
                "Karpenter has not found the image of {owner}. If that lasts, check that the AMI exists and is shared with the account"
            ));
        }
        Ok(census)
    }

    pub fn plan(
        &self,
        owner: &Owner,
        image: &Arc<Resolved>,
        reader: &mut Reader,
    ) -> Result<Move, Halt> {
        let watch = reader.watch(&CLASSES, Namespace::None)?;
        let class = self
            .classes
            .of(watch)?
            .get(&owner.name)
            .ok_or(Halt::Reading)?;
        let refuse = |why: &str| {
            Err(Reason::UnsupportedPool
                .because(format!("{owner} {why}"))
                .into())
        };
        if !class.has_a_family {
            return refuse(
                "has no amiFamily, which Karpenter needs beside an AMI's ID. It decides the nodes' user data, so set it yourself",
            );
        }
        let names_one_image = matches!(&class.terms[..], [term] if term.is_pinned);
        if !names_one_image && class.is_unresolved() {
            return refuse(
                "has terms that Karpenter has not resolved, so one image might lose an architecture. Mend or remove those terms",
            );
        }
        if as_reported(Csp::Aws, &image.reference).is_err() {
            return Err(Reason::ReferenceMismatch
                .because(format!(
                    "the reference of {} is not the ID of an AMI",
                    image.title()
                ))
                .into());
        }
        Ok(Move {
            owner: owner.clone(),
            watch,
            resource_version: class.resource_version.clone(),
            field: &["spec", "amiSelectorTerms"],
            value: json!([{"id": image.reference}]),
            copy: None,
            image: image.clone(),
        })
    }
}
