//! OCI indexes and manifests, as far as they describe disks and attached measurements.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::format::digest::Digest;
use crate::format::text::{printable, quoted};
use crate::format::{DocumentError, document, malformed};
use crate::image::target::{Architecture, DiskFormat};

pub const MEASUREMENTS_TYPE: &str = "application/vnd.nodeimage.measurements.v1";
pub const MANIFEST_TYPE: &str = "application/vnd.oci.image.manifest.v1+json";
pub const INDEX_TYPE: &str = "application/vnd.oci.image.index.v1+json";
pub const DOCKER_MANIFEST_TYPE: &str = "application/vnd.docker.distribution.manifest.v2+json";
pub const DOCKER_INDEX_TYPE: &str = "application/vnd.docker.distribution.manifest.list.v2+json";
/// The config of an artifact that needs none.
pub const EMPTY_TYPE: &str = "application/vnd.oci.empty.v1+json";
/// What oras calls a config whose type it was not told.
pub const UNKNOWN_CONFIG_TYPE: &str = "application/vnd.unknown.config.v1+json";
pub const TITLE: &str = "org.opencontainers.image.title";
const CONTAINER_CONFIGS: [&str; 2] = [
    "application/vnd.oci.image.config.v1+json",
    "application/vnd.docker.container.image.v1+json",
];
/// Parts of the media types of other things that are kept in registries.
const OTHER_ARTIFACTS: [&str; 16] = [
    ".helm.",
    ".flux.",
    ".cosign.",
    ".sigstore.",
    ".notary.",
    ".dsse.",
    ".in-toto",
    "spdx",
    "cyclonedx",
    "wasm",
    ".openpolicyagent.",
    ".buildkit.",
    ".docker.plugin.",
    ".opentofu.",
    ".devcontainers",
    MEASUREMENTS_TYPE,
];
const OTHER_EXTENSIONS: [&str; 16] = [
    "json", "yaml", "yml", "txt", "md", "html", "sig", "tar", "tgz", "zip", "bz2", "vmdk", "vhd",
    "vhdx", "vdi", "ova",
];
const DISK_TYPE: &str = "disktype";

pub type Annotations = BTreeMap<String, String>;

/// Go writes an empty list or map as null.
fn or_default<'de, D: serde::Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> Result<T, D::Error> {
    Ok(Option::deserialize(from)?.unwrap_or_default())
}

/// An index, which has `manifests`, or a manifest, which has `layers`.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    media_type: Option<String>,
    artifact_type: Option<String>,
    #[serde(default, deserialize_with = "or_default")]
    pub manifests: Vec<Descriptor>,
    #[serde(default, deserialize_with = "or_default")]
    pub layers: Vec<Descriptor>,
    pub config: Option<Descriptor>,
    #[serde(default, deserialize_with = "or_default")]
    pub annotations: Annotations,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Descriptor {
    #[serde(default)]
    media_type: String,
    digest: String,
    pub size: u64,
    pub artifact_type: Option<String>,
    platform: Option<Platform>,
    #[serde(default, deserialize_with = "or_default")]
    pub annotations: Annotations,
}

#[derive(Debug, Clone, Deserialize)]
struct Platform {
    #[serde(default)]
    architecture: String,
}

/// The format that a `disktype` stands for, if it is of use here.
pub fn format_of(disk_type: &str) -> Option<DiskFormat> {
    match disk_type.trim().to_ascii_lowercase().as_str() {
        "qemu" | "qcow2" => Some(DiskFormat::Qcow2),
        "raw" | "applehv" => Some(DiskFormat::Raw),
        _ => None,
    }
}

impl Descriptor {
    pub fn digest(&self) -> Result<Digest, DocumentError> {
        self.digest.parse()
    }

    pub fn is_index(&self) -> bool {
        [INDEX_TYPE, DOCKER_INDEX_TYPE].contains(&self.media_type.as_str())
    }

    pub fn disk_type(&self) -> Option<&str> {
        self.annotations.get(DISK_TYPE).map(String::as_str)
    }

    /// The format that an index says an entry has.
    pub fn listed_format(&self) -> Option<DiskFormat> {
        format_of(self.disk_type()?)
    }

    pub fn title(&self) -> &str {
        self.annotations.get(TITLE).map_or("", String::as_str)
    }

    /// The architecture as written. An entry without one fits any.
    pub fn architecture(&self) -> Option<&str> {
        self.platform
            .as_ref()
            .map(|platform| platform.architecture.as_str())
            .filter(|name| !name.is_empty())
    }

    /// The compression that a layer's file name tells.
    pub fn compression(&self) -> Option<&'static str> {
        let (_, extension) = self.title().rsplit_once('.')?;
        match extension.to_ascii_lowercase().as_str() {
            "zst" | "zstd" => Some("zstd"),
            "gz" | "gzip" => Some("gzip"),
            "xz" => Some("xz"),
            _ => None,
        }
    }

    /// The format that a layer's file name tells. `.img` is used for both.
    fn format(&self) -> Option<DiskFormat> {
        self.extension()?.parse().ok()
    }

    /// The extension that a layer's file has once it is unpacked.
    fn extension(&self) -> Option<&str> {
        let (_, extensions) = self.title().split_once('.')?;
        let mut last_first = extensions.rsplit('.');
        if self.compression().is_some() {
            last_first.next();
        }
        last_first.next()
    }
}

impl Manifest {
    pub fn parse(bytes: &[u8]) -> Result<Self, DocumentError> {
        let manifest: Self = serde_json::from_value(document::parse(bytes)?).map_err(|error| {
            malformed(format!(
                "not an OCI manifest: {}",
                printable(&error.to_string(), 200)
            ))
        })?;
        if !manifest.manifests.is_empty() && !manifest.layers.is_empty() {
            return Err(malformed("it is both an index and a manifest"));
        }
        Ok(manifest)
    }

    /// Its config and its layers.
    pub fn blobs(&self) -> impl Iterator<Item = &Descriptor> {
        self.config.iter().chain(&self.layers)
    }

    pub fn is_index(&self) -> bool {
        self.config.is_none() && self.layers.is_empty()
    }

    /// An artifact from before OCI 1.1 has its type in its config.
    pub fn artifact_type(&self) -> Option<&str> {
        match self.artifact_type.as_deref() {
            None | Some("") => self
                .config
                .as_ref()
                .map(|config| config.media_type.as_str()),
            given => given,
        }
    }

    /// The field is optional in OCI's own two types.
    pub fn media_type(&self) -> &str {
        match &self.media_type {
            Some(named) => named,
            None if self.is_index() => INDEX_TYPE,
            None => MANIFEST_TYPE,
        }
    }

    pub fn disk_type(&self) -> Option<&str> {
        match self.annotations.get(DISK_TYPE) {
            Some(disk_type) => Some(disk_type),
            None => self.layers.first()?.disk_type(),
        }
    }

    /// What an artifact says that it is, if that is known to be no disk. People push disks under
    /// types of their own, so an unknown type passes.
    fn other_artifact(&self, layer: &Descriptor) -> Option<String> {
        let config_type = self
            .config
            .as_ref()
            .map(|config| config.media_type.as_str());
        for media_type in [self.artifact_type(), config_type, Some(&layer.media_type)]
            .into_iter()
            .flatten()
        {
            if OTHER_ARTIFACTS
                .iter()
                .any(|family| media_type.contains(family))
            {
                return Some(format!("of the type {}", quoted(media_type)));
            }
        }
        let extension = layer.extension()?.to_ascii_lowercase();
        if OTHER_EXTENSIONS.contains(&extension.as_str()) {
            return Some(format!("the file {}", quoted(layer.title())));
        }
        None
    }

    /// The layer that is the disk, and its format if that can be told. `listed` is what an index
    /// said of it.
    pub fn disk(
        &self,
        listed: Option<DiskFormat>,
    ) -> Result<(&Descriptor, Option<DiskFormat>), DocumentError> {
        let not_a_disk = |what: String| {
            Err(DocumentError::NotListed(format!(
                "it is {what}, not a usable disk"
            )))
        };
        let disk_type = self.disk_type();
        // oras gives an artifact a container's config to name its platform, and a type of its own.
        let is_container = self
            .artifact_type()
            .is_some_and(|kind| CONTAINER_CONFIGS.contains(&kind));
        if is_container && listed.is_none() && disk_type.is_none() {
            return not_a_disk("an ordinary container".into());
        }
        let [layer] = self.layers.as_slice() else {
            return not_a_disk(format!("an artifact of {} layers", self.layers.len()));
        };
        let Some(disk_type) = disk_type else {
            let format = listed.or_else(|| layer.format());
            if format.is_none()
                && let Some(other) = self.other_artifact(layer)
            {
                return not_a_disk(other);
            }
            return Ok((layer, format));
        };
        let Some(format) = format_of(disk_type) else {
            return not_a_disk(format!("of the disktype {}", quoted(disk_type)));
        };
        if let Some(listed) = listed
            && listed != format
        {
            return Err(malformed(format!(
                "the index calls it {listed}, but it calls itself {format}"
            )));
        }
        Ok((layer, Some(format)))
    }
}

/// A manifest with the exact bytes that its digest is of.
pub struct StoredManifest {
    pub digest: Digest,
    pub bytes: Bytes,
    pub content: Manifest,
}

impl StoredManifest {
    pub fn new(digest: Digest, bytes: Bytes) -> Result<Self, DocumentError> {
        Ok(Self {
            content: Manifest::parse(&bytes)?,
            digest,
            bytes,
        })
    }

    /// What another manifest names it by.
    pub fn descriptor(&self) -> Value {
        json!({"mediaType": self.content.media_type(), "digest": self.digest, "size": self.bytes.len()})
    }

    /// Its entry in a list of referrers.
    pub fn as_referrer(&self) -> Value {
        let mut entry = self.descriptor();
        if let Some(artifact_type) = self.content.artifact_type() {
            entry["artifactType"] = json!(artifact_type);
        }
        if !self.content.annotations.is_empty() {
            entry["annotations"] = json!(self.content.annotations);
        }
        entry
    }
}

/// The architecture that the blob of a config names, as `oras push --artifact-platform` writes it.
pub fn architecture_in_config(config: &[u8]) -> Option<String> {
    let config = document::parse(config).ok()?;
    match config["architecture"].as_str()?.trim() {
        "" | "unknown" => None,
        architecture => Some(architecture.into()),
    }
}

/// An entry of an index.
#[derive(Debug, Clone)]
pub struct Offer {
    pub entry: Descriptor,
    /// From the entry, an enclosing index, or else its config.
    pub architecture: Option<String>,
    /// From the entry, or else its manifest.
    pub disk_type: Option<String>,
}

impl Offer {
    pub fn new(entry: Descriptor, architecture: Option<String>) -> Self {
        Self {
            disk_type: entry.disk_type().map(Into::into),
            entry,
            architecture,
        }
    }

    pub fn format(&self) -> Option<DiskFormat> {
        format_of(self.disk_type.as_deref()?)
    }

    pub fn runs_on(&self, architecture: Option<Architecture>) -> bool {
        match &self.architecture {
            None => true,
            Some(written) => written
                .parse()
                .is_ok_and(|offered| Some(offered) == architecture),
        }
    }

    /// If none is wanted, any format of a disk will do.
    fn has_format(&self, wanted: Option<DiskFormat>) -> bool {
        self.format().is_some() && (wanted.is_none() || self.format() == wanted)
    }

    /// The offer in a message.
    pub fn describe(&self) -> String {
        let what = self
            .disk_type
            .as_ref()
            .map_or("a container".into(), |kind| {
                format!("disktype {}", printable(kind, 20))
            });
        format!(
            "{what} for {}",
            printable(
                self.architecture.as_deref().unwrap_or("any architecture"),
                20
            )
        )
    }
}

/// The best disk: qcow2 before raw, then one made for the architecture before one that fits any,
/// then the first.
pub fn pick(
    offers: &[Offer],
    architecture: Option<Architecture>,
    format: Option<DiskFormat>,
) -> Option<&Offer> {
    offers
        .iter()
        .filter(|offer| offer.runs_on(architecture) && offer.has_format(format))
        .min_by_key(|offer| (offer.format(), offer.architecture.is_none()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn descriptor(annotations: &Value) -> Value {
        json!({"digest": Digest::sha256(b""), "size": 1, "annotations": annotations})
    }

    #[test]
    fn a_pick_never_falls_back_to_a_container_or_another_architecture() {
        let offers = [
            (None, "amd64"),
            (Some("hyperv"), "amd64"),
            (Some("applehv"), "x86_64"),
            (Some("qemu"), "amd64"),
            (Some("raw"), "arm64"),
        ]
        .map(|(disk_type, architecture)| {
            let annotations = disk_type.map_or(Value::Null, |kind| json!({"disktype": kind}));
            Offer::new(
                serde_json::from_value(descriptor(&annotations)).unwrap(),
                Some(architecture.into()),
            )
        });
        let picked =
            |architecture, format| pick(&offers, architecture, format).map(Offer::describe);
        assert_eq!(
            picked(Some(Architecture::X86_64), None).unwrap(),
            "disktype qemu for amd64"
        );
        assert_eq!(
            picked(Some(Architecture::X86_64), Some(DiskFormat::Raw)).unwrap(),
            "disktype applehv for x86_64"
        );
        assert_eq!(
            picked(Some(Architecture::Aarch64), Some(DiskFormat::Qcow2)),
            None
        );
        assert_eq!(
            (picked(Some(Architecture::S390x), None), picked(None, None)),
            (None, None)
        );
    }

    #[test]
    fn a_bare_manifest_is_a_disk_unless_it_is_known_to_be_something_else() {
        let disk = |config: &str, title: &str| {
            let config = json!({"mediaType": config, "digest": "", "size": 2});
            let manifest =
                json!({"config": config, "layers": [descriptor(&json!({TITLE: title}))]})
                    .to_string();
            Manifest::parse(manifest.as_bytes())
                .unwrap()
                .disk(None)
                .map(|(layer, format)| (format, layer.compression()))
        };
        assert_eq!(
            disk("empty", "os.x86_64.qcow2.zst"),
            Ok((Some(DiskFormat::Qcow2), Some("zstd")))
        );
        assert_eq!(
            disk("empty", "metal-amd64.raw.xz"),
            Ok((Some(DiskFormat::Raw), Some("xz")))
        );
        assert_eq!(disk("empty", "os.img"), Ok((None, None)));
        for (config, title) in [
            (CONTAINER_CONFIGS[0], "os.raw"),
            ("application/vnd.cncf.helm.config.v1+json", ""),
            ("empty", "os.tar.gz"),
            ("empty", "os.tar.xz"),
            ("empty", "os.VHD.zst"),
        ] {
            assert!(disk(config, title).is_err(), "{config} {title}");
        }
    }
}
