//! Lookup tables, v1 and v2: from a target to the cloud's reference for an image.

use serde_json::{Value, json};

use super::metadata::Properties;
use super::name::ImageName;
use super::reference::is_gcp_url;
use super::target::{Csp, DiskFormat, Platform, Variant, parse_region};
use crate::format::document::{self, Fields};
use crate::format::text::{self, listed, quoted};
use crate::format::{DocumentError, limits, malformed};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LookupTable {
    pub name: ImageName,
    /// A v1 table's own mark of a debug image.
    pub debug: bool,
    /// The entries for known clouds and variants.
    pub entries: Vec<Entry>,
    pub skipped: Skipped,
}

/// The clouds and variants of the entries that were passed over. A typing mistake shows here.
#[derive(Debug, Clone, Default, Eq)]
pub struct Skipped(Vec<String>);

/// They only serve messages, so documents that differ in nothing else are equal.
impl PartialEq for Skipped {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Skipped {
    /// Those of a v2 list.
    pub fn among(list: &[Value]) -> Self {
        let mut skipped = Vec::new();
        for item in list.iter().filter_map(|item| Fields::of(item).ok()) {
            if let Ok(None) = platform_of(item) {
                let word = |field| quoted(item.text(field).ok().flatten().unwrap_or_default());
                let mut entry = format!("{} with {}", word("csp"), word("attestationVariant"));
                if matches!(item.text("architecture"), Ok(Some(_))) {
                    entry = format!("{entry} on {}", word("architecture"));
                }
                skipped.push(entry);
            }
        }
        Self(skipped)
    }

    /// What is added to the message that a target is not listed.
    pub fn remark(&self) -> String {
        if self.0.is_empty() {
            return String::new();
        }
        format!(
            ". Entries for an unknown cloud or variant were skipped: {}",
            listed(&self.0)
        )
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub platform: Platform,
    pub region: Option<String>,
    pub reference: String,
    pub metadata: Properties,
}

impl LookupTable {
    pub fn parse(bytes: &[u8]) -> Result<Self, DocumentError> {
        Self::from_value(&document::parse(bytes)?)
    }

    pub fn from_value(value: &Value) -> Result<Self, DocumentError> {
        let fields = Fields::of(value)?;
        let name = ImageName::of_document(fields)?;
        let entries = match fields.list("list")? {
            Some([]) => return Err(malformed("its list is empty")),
            Some(list) => v2_entries(list)?,
            None => v1_entries(fields)?,
        };
        Ok(Self {
            name,
            debug: fields.flag("debug")?,
            entries,
            skipped: Skipped::among(fields.list("list")?.unwrap_or_default()),
        })
    }

    pub fn platforms(&self) -> impl Iterator<Item = Platform> {
        self.entries.iter().map(|entry| entry.platform)
    }

    /// The first entry for the platform in the region.
    pub fn select(
        &self,
        platform: Platform,
        region: Option<&str>,
    ) -> Result<&Entry, DocumentError> {
        let of_platform: Vec<_> = self
            .entries
            .iter()
            .filter(|entry| entry.platform == platform)
            .collect();
        if let Some(entry) = of_platform
            .iter()
            .find(|entry| entry.region.as_deref() == region)
        {
            return Ok(entry);
        }

        let name = &self.name;
        let skipped = self.skipped.remark();
        if let Some(region) = region
            && !of_platform.is_empty()
        {
            let mut regions: Vec<_> = of_platform
                .iter()
                .filter_map(|entry| entry.region.as_deref())
                .collect();
            regions.sort_unstable();
            let regions = listed(regions);
            return Err(DocumentError::NotListed(format!(
                "{name} has no {platform} image in {region}; it has {regions}{skipped}"
            )));
        }
        let platforms = listed(self.platforms());
        Err(DocumentError::NotListed(format!(
            "{name} has no {platform} image; it has {platforms}{skipped}"
        )))
    }

    /// The table in the v2 shape.
    pub fn to_value(&self) -> Value {
        self.name
            .to_document(self.entries.iter().map(Entry::to_value).collect())
    }
}

impl Entry {
    /// Reads an item of a v2 list; `None` if it is for an unknown cloud or variant.
    pub fn from_v2(item: &Value) -> Result<Option<Self>, DocumentError> {
        let fields = Fields::of(item)?;
        let Some(platform) = platform_of(fields)? else {
            return Ok(None);
        };
        let mut entry = Self::new(
            platform,
            fields.text("region")?,
            fields.required("reference")?,
        )?;
        entry.metadata = fields
            .get("metadata")?
            .map(Properties::from_value)
            .unwrap_or_default();
        Ok(Some(entry))
    }

    fn new(
        platform: Platform,
        region: Option<&str>,
        reference: &str,
    ) -> Result<Self, DocumentError> {
        let region = match region {
            Some(region) if platform.csp.has_regions() => {
                Some(parse_region(region).map_err(|error| malformed(error.to_string()))?)
            }
            _ => None,
        };
        Ok(Self {
            platform,
            region,
            reference: checked_reference(reference)?,
            metadata: Properties::default(),
        })
    }

    /// What it is for, in a message.
    pub fn target(&self) -> String {
        match &self.region {
            Some(region) => format!("{} in {region}", self.platform),
            None => self.platform.to_string(),
        }
    }

    pub fn download_url(&self) -> Option<url::Url> {
        download_url(&self.reference)
    }

    pub fn to_value(&self) -> Value {
        let mut item = item_for(self.platform);
        item["reference"] = json!(self.reference);
        if let Some(region) = &self.region {
            item["region"] = json!(region);
        }
        if !self.metadata.values.is_empty() {
            item["metadata"] = json!(self.metadata.values);
        }
        item
    }
}

/// The reference as a URL, if it is one that a disk is downloaded from. Google's API URLs name
/// cloud images.
pub fn download_url(reference: &str) -> Option<url::Url> {
    url::Url::parse(reference)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https") && !is_gcp_url(reference))
}

/// The format that the disk of a reference must have: raw in a repository, or what its URL says, as
/// in `image.qcow2.zst`.
pub fn format_at(reference: &str) -> Option<DiskFormat> {
    let Some(url) = download_url(reference) else {
        return Some(DiskFormat::Raw);
    };
    let file = url.path().rsplit('/').next()?;
    let mut extensions = file.split('.').skip(1);
    extensions.find_map(|extension| extension.parse().ok())
}

/// The platform of an item in a v2 list, if it is a known one.
pub fn platform_of(item: Fields) -> Result<Option<Platform>, DocumentError> {
    let csp = item.text("csp")?.unwrap_or_default();
    let variant = item.text("attestationVariant")?.unwrap_or_default();
    let Some(platform) = Platform::known(csp, variant) else {
        return Ok(None);
    };
    // Under any other variant, released readers ignore this key.
    if platform.variant.is_general()
        && let Some(architecture) = item.text("architecture")?
    {
        let architecture = architecture.parse().ok();
        return Ok(architecture.map(|known| platform.with_architecture(Some(known))));
    }
    Ok(Some(platform))
}

/// The start of an item in a v2 list.
pub fn item_for(platform: Platform) -> Value {
    let mut item =
        json!({"csp": platform.csp.as_str(), "attestationVariant": platform.variant.as_str()});
    if let Some(architecture) = platform.architecture {
        item["architecture"] = json!(architecture.as_str());
    }
    item
}

fn checked_reference(reference: &str) -> Result<String, DocumentError> {
    if reference.len() > limits::REFERENCE_BYTES {
        return Err(DocumentError::Limit(format!(
            "a reference is longer than {} bytes",
            limits::REFERENCE_BYTES
        )));
    }
    if reference.contains(text::is_unprintable) {
        return Err(malformed(format!(
            "the reference {} holds control characters",
            quoted(reference)
        )));
    }
    Ok(reference.into())
}

fn v2_entries(list: &[Value]) -> Result<Vec<Entry>, DocumentError> {
    let mut entries = Vec::new();
    for (index, item) in list.iter().enumerate() {
        let entry = Entry::from_v2(item).map_err(|error| error.within(format!("list[{index}]")))?;
        entries.extend(entry);
    }
    Ok(entries)
}

fn v1_entries(table: Fields) -> Result<Vec<Entry>, DocumentError> {
    let mut entries = Vec::new();
    for (cloud, references) in table.0 {
        let Ok(csp) = cloud.parse::<Csp>() else {
            continue;
        };
        if references.is_null() || !csp.has_own_variants() {
            continue;
        }
        for (key, reference) in Fields::of(references).map_err(|error| error.within(csp))?.0 {
            let fits = |(name, _): &&(&str, _)| {
                csp.has_regions() || name.eq_ignore_ascii_case(text::trim(key))
            };
            let Some(&(_, variant)) = v1_variants(csp).iter().find(fits) else {
                continue;
            };
            match reference.as_str().map(text::trim) {
                None => {
                    return Err(malformed(format!(
                        "{csp}: the reference for {} is not text",
                        quoted(key)
                    )));
                }
                Some("") => {}
                Some(reference) => {
                    entries.push(Entry::new(
                        Platform::new(csp, variant),
                        Some(key),
                        reference,
                    )?);
                }
            }
        }
    }
    if entries.is_empty() {
        Err(malformed("it lists no images"))
    } else {
        Ok(entries)
    }
}

/// The variants that v1 documents serve, each with its key in a v1 lookup table. On AWS the
/// keys are regions.
pub fn v1_variants(csp: Csp) -> &'static [(&'static str, Variant)] {
    match csp {
        Csp::Aws => &[("", Variant::AwsNitroTpm)],
        Csp::Azure => &[
            ("cvm", Variant::AzureSevSnp),
            ("trustedlaunch", Variant::AzureTrustedLaunch),
        ],
        Csp::Gcp => &[("sev-es", Variant::GcpSevEs)],
        Csp::OpenStack => &[("sev", Variant::QemuVtpm)],
        Csp::Qemu => &[("default", Variant::QemuVtpm)],
        Csp::Metal | Csp::Vsphere | Csp::Other => &[],
    }
}

/// The references in a table of the newest layout, whatever their entries are for.
pub fn references_in(table: &Value) -> Vec<String> {
    let list = Fields::of(table).and_then(|fields| fields.list("list"));
    let items = list.ok().flatten().into_iter().flatten();
    let reference = |item| {
        Some(
            Fields::of(item)
                .ok()?
                .text("reference")
                .ok()??
                .trim()
                .to_owned(),
        )
    };
    items.filter_map(reference).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pick(
        table: &Value,
        csp: &str,
        variant: &str,
        region: Option<&str>,
    ) -> Result<String, String> {
        let platform = Platform::known(csp, variant).unwrap();
        let table = LookupTable::from_value(table).map_err(|error| error.to_string())?;
        table
            .select(platform, region)
            .map(|entry| entry.reference.clone())
            .map_err(|error| error.to_string())
    }

    fn v2_table() -> Value {
        json!({"ref": "-", "stream": "stable", "version": "v2.24.0", "list": [
            {"csp": "Oracle", "attestationVariant": "x"},
            {"csp": "AWS", "attestationVariant": "aws-sev-snp", "region": "us-east-2", "reference": "ami-1", "new": 1},
            {"csp": "aws", "attestationVariant": "aws-sev-snp", "region": "us-east-2", "reference": "ami-2"},
            {"csp": "aws", "attestationVariant": "aws-sev-snp", "region": "eu-west-1", "reference": "ami-3"},
            {"csp": "stackit", "attestationVariant": "qemu-vtpm", "region": "eu01", "reference": "id"},
        ]})
    }

    #[test]
    fn v2_takes_the_first_match_and_skips_what_it_does_not_know() {
        let table = v2_table();
        assert_eq!(
            pick(&table, "aws", "aws-sev-snp", Some("us-east-2")).unwrap(),
            "ami-1"
        );
        assert_eq!(pick(&table, "openstack", "qemu-vtpm", None).unwrap(), "id");
    }

    #[test]
    fn a_target_that_is_not_listed_is_refused_with_those_that_are() {
        let mut table = v2_table();
        let refusal = pick(&table, "qemu", "qemu-vtpm", None).unwrap_err();
        assert!(
            refusal.ends_with("were skipped: \"Oracle\" with \"x\""),
            "{refusal}"
        );

        table["list"].as_array_mut().unwrap().remove(0);
        assert_eq!(
            pick(&table, "aws", "aws-sev-snp", Some("eu-north-1")).unwrap_err(),
            "v2.24.0 has no aws-sev-snp image in eu-north-1; it has eu-west-1, us-east-2"
        );
        assert_eq!(
            pick(&table, "qemu", "qemu-vtpm", None).unwrap_err(),
            "v2.24.0 has no qemu-vtpm image; it has aws-sev-snp, qemu-vtpm on openstack"
        );
    }

    #[test]
    fn v1_serves_only_the_variants_of_its_time() {
        let table = json!({"version": "v2.3.0", "aws": {"eu-west-1": "a"}, "azure": {"cvm": "b", "trustedlaunch": "c"},
            "gcp": {"sev-es": "d"}, "openstack": {"sev": "e"}, "qemu": {"default": "f"}});
        let picks = [
            pick(&table, "aws", "aws-nitro-tpm", Some("eu-west-1")),
            pick(&table, "azure", "azure-sev-snp", None),
            pick(&table, "azure", "azure-trustedlaunch", None),
            pick(&table, "gcp", "gcp-sev-es", None),
            pick(&table, "openstack", "qemu-vtpm", None),
            pick(&table, "qemu", "qemu-vtpm", None),
        ];
        assert_eq!(picks.map(Result::unwrap), ["a", "b", "c", "d", "e", "f"]);
        assert!(pick(&table, "aws", "aws-sev-snp", Some("eu-west-1")).is_err());
    }

    #[test]
    fn empty_lists_and_odd_references_are_refused() {
        let with = |reference: &str| json!({"version": "v1.0.0", "gcp": {"sev-es": reference}});
        assert!(matches!(
            LookupTable::from_value(&with(&"a".repeat(2049))),
            Err(DocumentError::Limit(_))
        ));
        for table in [
            with("a\x1bb"),
            with(""),
            json!({"version": "v1.0.0", "list": []}),
        ] {
            assert!(
                matches!(
                    LookupTable::from_value(&table),
                    Err(DocumentError::Malformed(_))
                ),
                "{table}"
            );
        }
    }
}
