//! `NodeImage`: which image is wanted, and what was verified.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::schema::{self, one_of, rule};
use super::{Basis, Condition, KeyRef, NameRef, Previous, Resolved, resource_part};
use crate::image::target::{Architecture, Csp, DiskFormat, Variant};

resource_part! {
    /// Which image is wanted.
    #[derive(kube::CustomResource)]
    #[kube(group = "nodeimage.dev", version = "v1alpha1", kind = "NodeImage", shortname = "ni")]
    #[kube(category = "nodeimage-all")]
    #[kube(status = "NodeImageStatus", derive = "PartialEq")]
    #[kube(doc = "An OS image for the cluster's nodes, resolved to its cloud reference and signed measurements.")]
    #[schemars(extend("x-kubernetes-validations" = [
        rule("has(self.image) != has(self.track)", "set exactly one of image and track"),
        rule(
            "!has(self.lookupTableRef) || (has(self.image) && !self.image.contains('://'))",
            "lookupTableRef needs an image name, not track or an OCI URL",
        ),
    ]))]
    pub struct NodeImageSpec {
        /// An image name such as v2.24.0 or ref/main/stream/nightly/v2.25.0-pre.0, or an oci:// URL.
        #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [rule(
            schema::IMAGE_RULE,
            "must end in a full version such as v2.24.0, or be an oci:// URL; to follow v2.24, use track",
        )]))]
        pub image: Option<String>,
        /// Follows the newest version in a range, in place of image.
        pub track: Option<Track>,
        /// The NodeImageRepository to fetch from and take keys from. If absent, the one named default.
        pub repository_ref: Option<NameRef>,
        /// What the image is for. Each absent field comes from the operator's flags, else from the cluster.
        pub target: Option<TargetSpec>,
        /// Values that the signed file must contain, by register index.
        #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
        #[schemars(extend("maxProperties" = 64, "x-kubernetes-validations" = [
            rule("self.all(key, key.matches('^ *[0-9]{1,9} *$'))", "keys are register indexes"),
        ]))]
        pub measurements: BTreeMap<String, Pin>,
        /// The least restrictive intent that is accepted. If absent, the repository's default.
        #[schemars(length(min = 1, max = 63))]
        pub signing_intent: Option<String>,
        /// NodeImages that this one is built on. The least restrictive of their intents caps this one's.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 16))]
        pub parent_refs: Vec<NameRef>,
        /// A ConfigMap whose lookup table replaces the repository's. The key defaults to info.json.
        pub lookup_table_ref: Option<KeyRef>,
        /// A dockerconfigjson Secret with credentials for OCI registries.
        pub pull_secret_ref: Option<NameRef>,
        /// How often to re-check. If absent, 1h; never more often than once a second.
        #[schemars(transform = schema::positive_duration)]
        pub interval: Option<String>,
        /// Stops fetching. A result still goes when its request, target or key does.
        pub suspend: Option<bool>,
        /// A ConfigMap that holds the result while the image is Ready, for other tools to read.
        pub output: Option<Output>,
    }
}

resource_part! {
    /// A ConfigMap with the keys IMAGE, VERSION, REFERENCE and MEASUREMENTS, and DISK_DIGEST if the image has a disk.
    pub struct Output {
        /// Its namespace, which must be among the operator's --output-namespaces.
        #[schemars(length(max = 63), regex(pattern = r"^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?\s*$"))]
        pub namespace: String,
        /// Its name. If several images give the same, the oldest has the ConfigMap.
        #[schemars(length(max = 253), regex(pattern = schema::OBJECT_NAME_PATTERN))]
        pub name: String,
        /// What each key starts with, such as WORKERS_.
        #[schemars(length(max = 63), regex(pattern = r"^\s*([A-Za-z_][A-Za-z0-9_]*)?\s*$"))]
        pub prefix: Option<String>,
    }
}

resource_part! {
    /// A range of versions to follow.
    pub struct Track {
        /// A semver range such as ~2.24 or ">=2.23, <3".
        #[schemars(length(min = 1, max = 256), regex(pattern = r"[0-9*xX]"))]
        pub versions: String,
        /// The branch that the images are built from. If absent, "-", which is releases.
        #[serde(rename = "ref")]
        #[schemars(length(min = 1, max = 256))]
        pub git_ref: Option<String>,
        /// stable, nightly, console or debug. If absent, stable for releases and nightly for a branch.
        #[schemars(transform = one_of(&["stable", "nightly", "console", "debug"]))]
        pub stream: Option<String>,
        /// How long a new version is held back from when it was first seen, such as 72h.
        #[schemars(transform = schema::duration)]
        pub minimum_age: Option<String>,
    }
}

resource_part! {
    /// What an image is picked for.
    #[schemars(extend("x-kubernetes-validations" = [rule(schema::VARIANT_RULE, "attestationVariant is not one of this csp")]))]
    pub struct TargetSpec {
        /// The cloud: aws, azure, gcp, openstack (or stackit), qemu, metal, vsphere or other.
        #[schemars(transform = one_of(Csp::SPELLINGS))]
        pub csp: Option<String>,
        /// The region. Only AWS has an image for each.
        #[schemars(length(max = 63), regex(pattern = r"^\s*[A-Za-z0-9._-]+\s*$"))]
        pub region: Option<String>,
        /// The attestation variant, such as aws-sev-snp. In any cloud, tpm is a plain TPM, and none has no measurements.
        #[schemars(transform = one_of(Variant::SPELLINGS))]
        pub attestation_variant: Option<String>,
        /// Resolves to the cloud marketplace's image.
        pub marketplace: Option<bool>,
        /// For OCI disks and the variants tpm and none: x86_64 (or amd64) or aarch64 (or arm64). If absent, that of the Nodes.
        #[schemars(transform = one_of(Architecture::SPELLINGS))]
        pub architecture: Option<String>,
        /// For OCI disks: qcow2 or raw. If absent, qcow2 where there is one, else raw.
        #[schemars(transform = one_of(DiskFormat::SPELLINGS))]
        pub disk_format: Option<String>,
    }
}

resource_part! {
    /// What one register must be in the signed file.
    pub struct Pin {
        /// The value: 32 or 48 bytes, as hex or base64.
        #[schemars(regex(pattern = r"^\s*([0-9a-fA-F]{96}|[A-Za-z0-9+/]{64}|[A-Za-z0-9+/]{43}=)\s*$"))]
        pub expected: String,
        /// If given, the signed file must agree on this too.
        pub warn_only: Option<bool>,
    }
}

resource_part! {
    /// What was verified.
    pub struct NodeImageStatus {
        /// The generation of the spec that this status is about.
        #[serde(default)]
        pub observed_generation: i64,
        /// Ready, with Fresh, Reconciling or Stalled; and Deployed, Maintained and OutputWritten, which only inform.
        #[serde(default)]
        pub conditions: Vec<Condition>,
        /// The result. It is present exactly when Ready is True.
        pub resolved: Option<Arc<Resolved>>,
        /// What resolved last replaced.
        pub previous: Option<Previous>,
        /// The result that was taken away, while there is no other.
        pub withdrawn: Option<Previous>,
        /// What resolved rests on, so that it can be judged without the network. For the operator's own use.
        pub basis: Option<Basis>,
        /// The version below which a tracked range or an OCI tag does not move until the spec asks for something else.
        pub highest_version: Option<String>,
        /// The versions that it held before highestVersion, newest first. They bound its fall if that is revoked.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub earlier_versions: Vec<String>,
        /// A digest of the spec that highestVersion was reached under.
        pub highest_version_for: Option<String>,
        /// The newest version that is waiting for its minimum age.
        pub candidate: Option<Candidate>,
        /// Newer versions that the repository lists, for a pinned image. They are not verified.
        pub available: Option<Available>,
        /// The last value of the annotation nodeimage.dev/reconcile-requested-at that was acted on.
        pub last_handled_reconcile_at: Option<String>,
    }
}

resource_part! {
    /// A verified version that is held back.
    pub struct Candidate {
        /// The version.
        pub version: String,
        /// When it first verified.
        pub first_seen: String,
        /// When it is adopted.
        pub eligible_at: String,
        /// Older versions that are waiting too, and are adopted on the way.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub earlier: Vec<Sighting>,
    }
}

resource_part! {
    /// When a version was first seen.
    pub struct Sighting {
        /// The version.
        pub version: String,
        /// When it first verified.
        pub first_seen: String,
    }
}

resource_part! {
    /// The upgrades that are on offer.
    pub struct Available {
        /// The newest patch of this minor.
        pub patch: Option<String>,
        /// The newest version of the next minor.
        pub minor: Option<String>,
    }
}

impl NodeImageSpec {
    pub(crate) fn parents(&self) -> impl Iterator<Item = &str> {
        self.parent_refs.iter().map(NameRef::name)
    }

    pub(crate) fn repository(&self) -> &str {
        NameRef::repository(self.repository_ref.as_ref())
    }
}

impl NodeImage {
    /// The result, if the object is Ready for its current generation.
    #[must_use]
    pub fn current(&self) -> Option<&Resolved> {
        self.status.as_ref()?.current(self.metadata.generation?)
    }
}

impl NodeImageStatus {
    pub(crate) fn current(&self, generation: i64) -> Option<&Resolved> {
        let ready =
            Condition::find(&self.conditions, Condition::READY).is_some_and(Condition::is_true);
        if ready && self.observed_generation == generation {
            self.resolved.as_deref()
        } else {
            None
        }
    }
}
