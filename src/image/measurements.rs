//! Boot measurements, and the v1 and v2 documents that carry them.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::name::ImageName;
use super::table::{Skipped, item_for, platform_of, v1_variants};
use super::target::{Csp, Platform, Variant};
use crate::format::digest::Digest;
use crate::format::document::{self, Fields};
use crate::format::text::{self, listed, quoted};
use crate::format::{DocumentError, limits, malformed};

/// One register's expected value.
#[derive(
    Debug, Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Measurement {
    /// The value, as lower-case hex.
    pub expected: String,
    /// Whether a node with another value may join all the same.
    #[serde(default)]
    pub warn_only: bool,
}

/// Expected values by register index.
pub type Registers = BTreeMap<u32, Measurement>;

/// Reads a value of 32 or 48 bytes in hex or base64, and spells it in lower-case hex.
pub fn parse_value(given: &str) -> Result<String, DocumentError> {
    let given = text::trim(given);
    // Hex goes first: 64 hex digits are also valid base64, of 48 bytes.
    match hex::decode(given).or_else(|_| BASE64_STANDARD.decode(given)) {
        Ok(bytes) if matches!(bytes.len(), 32 | 48) => Ok(hex::encode(bytes)),
        _ => Err(malformed(format!(
            "{} is not 32 or 48 bytes of hex",
            quoted(given)
        ))),
    }
}

pub fn parse_index(key: &str) -> Result<u32, DocumentError> {
    let digits = text::trim(key);
    match digits.parse() {
        Ok(index) if !digits.starts_with('+') => Ok(index),
        _ => Err(malformed(format!(
            "{} is not a register index",
            quoted(key)
        ))),
    }
}

/// Reads a `measurements` map. It may be empty.
pub fn parse_registers(value: &Value) -> Result<Registers, DocumentError> {
    let map = Fields::of(value)?.0;
    if map.len() > limits::REGISTERS {
        return Err(DocumentError::Limit(format!(
            "{} registers are more than {}",
            map.len(),
            limits::REGISTERS
        )));
    }
    let mut registers = Registers::new();
    for (key, value) in map {
        let index = parse_index(key)?;
        let measurement =
            parse_measurement(value).map_err(|error| error.within(format!("register {index}")))?;
        if registers.insert(index, measurement).is_some() {
            return Err(malformed(format!("register {index} is repeated")));
        }
    }
    Ok(registers)
}

fn parse_measurement(value: &Value) -> Result<Measurement, DocumentError> {
    if let Some(bare) = value.as_str() {
        return Ok(Measurement {
            expected: parse_value(bare)?,
            warn_only: false,
        });
    }
    let fields = Fields::of(value)?;
    Ok(Measurement {
        expected: parse_value(fields.required("expected")?)?,
        warn_only: fields.flag("warnOnly")?,
    })
}

/// Whether all values are of one length, as those of one TPM are.
pub fn one_length(registers: &Registers) -> bool {
    let mut lengths = registers
        .values()
        .map(|measurement| measurement.expected.len());
    lengths
        .next()
        .is_none_or(|first| lengths.all(|length| length == first))
}

/// What a document says of one platform.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub registers: Registers,
    pub disk_digest: Option<Digest>,
}

impl Entry {
    /// That of the variant `none`, before any disk is tied to it.
    pub const EMPTY: Self = Self {
        registers: Registers::new(),
        disk_digest: None,
    };

    fn read(fields: Fields, is_measured: bool) -> Result<Self, DocumentError> {
        let registers = fields
            .get("measurements")?
            .map(parse_registers)
            .transpose()?
            .unwrap_or_default();
        if is_measured && registers.is_empty() {
            return Err(malformed("it has no measurements"));
        }
        if !is_measured && !registers.is_empty() {
            return Err(malformed(
                "the variant none has no measurements; for registers, use the variant tpm",
            ));
        }
        if !one_length(&registers) {
            return Err(malformed("its register values differ in length"));
        }
        Ok(Self {
            registers,
            disk_digest: fields.text("diskDigest")?.map(str::parse).transpose()?,
        })
    }
}

/// A measurements document. That it parses says nothing of who wrote it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Measurements {
    pub name: ImageName,
    /// The one cloud of a v1 document.
    csp: Option<Csp>,
    pub entries: BTreeMap<Platform, Entry>,
    skipped: Skipped,
}

impl Measurements {
    pub fn new(name: ImageName) -> Self {
        Self {
            name,
            csp: None,
            entries: BTreeMap::new(),
            skipped: Skipped::default(),
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, DocumentError> {
        let value = document::parse(bytes)?;
        let fields = Fields::of(&value)?;
        match (fields.list("list")?, fields.text("image")?) {
            (Some([]), _) => Err(malformed("its list is empty")),
            (Some(list), _) => Self::from_v2(fields, list),
            (None, Some(image)) => Self::from_v1(fields, image),
            (None, None) => Err(malformed("it is not the measurements of a named image")),
        }
    }

    fn from_v2(fields: Fields, list: &[Value]) -> Result<Self, DocumentError> {
        // Absent, these would default to a release, which is more than the signer said.
        fields.required("ref")?;
        fields.required("stream")?;
        let mut document = Self::new(ImageName::of_document(fields)?);
        document.skipped = Skipped::among(list);
        for item in list {
            let item = Fields::of(item)?;
            let Some(platform) = platform_of(item)? else {
                continue;
            };
            document.add(
                platform,
                Entry::read(item, platform.variant != Variant::None)
                    .map_err(|error| error.within(platform))?,
            )?;
        }
        Ok(document)
    }

    fn from_v1(fields: Fields, image: &str) -> Result<Self, DocumentError> {
        let named_variant = fields
            .text("attestationVariant")?
            .map(str::parse::<Variant>);
        let entry = Entry::read(fields, named_variant != Some(Ok(Variant::None)))?;
        let csp = fields.required("csp")?;
        let name = image.parse().map_err(|_| {
            DocumentError::Mismatch(format!("it is for the image {}", quoted(image)))
        })?;
        let csp = csp
            .parse::<Csp>()
            .map_err(|error| DocumentError::Mismatch(error.to_string()))?;
        // A document that does name its variant holds for no other.
        let platforms = match named_variant {
            Some(_) => Vec::from_iter(platform_of(fields)?),
            None => v1_variants(csp)
                .iter()
                .map(|(_, variant)| Platform::new(csp, *variant))
                .collect(),
        };
        let entries = platforms
            .into_iter()
            .map(|platform| (platform, entry.clone()))
            .collect();
        Ok(Self {
            name,
            csp: Some(csp),
            entries,
            skipped: Skipped::default(),
        })
    }

    pub fn is_v2(&self) -> bool {
        self.csp.is_none()
    }

    /// Whether any entry is for the disk with this digest.
    pub fn names_disk(&self, digest: &Digest) -> bool {
        let mut entries = self.entries.values();
        entries.any(|entry| entry.disk_digest.as_ref() == Some(digest))
    }

    /// Adds an entry, unless another one for its platform says something else.
    pub fn add(&mut self, platform: Platform, entry: Entry) -> Result<(), DocumentError> {
        if self
            .entries
            .get(&platform)
            .is_some_and(|earlier| *earlier != entry)
        {
            return Err(malformed(format!(
                "{platform} is repeated, with other measurements"
            )));
        }
        self.entries.insert(platform, entry);
        Ok(())
    }

    /// Those whose entries say anything, and so tell one image from another.
    pub fn platforms(&self) -> impl Iterator<Item = Platform> {
        let telling = self
            .entries
            .iter()
            .filter(|(_, entry)| **entry != Entry::EMPTY);
        telling.map(|(platform, _)| *platform)
    }

    pub fn select(&self, platform: Platform) -> Result<&Entry, DocumentError> {
        if let Some(csp) = self.csp
            && csp != platform.csp
        {
            return Err(DocumentError::Mismatch(format!(
                "it is for {csp}, not for {}",
                platform.csp
            )));
        }
        // Registers and disks differ between architectures. An entry with neither serves them all.
        let for_all = self
            .entries
            .get(&platform.with_architecture(None))
            .filter(|entry| **entry == Entry::EMPTY);
        self.entries.get(&platform).or(for_all).ok_or_else(|| {
            let name = &self.name;
            let known = listed(self.entries.keys());
            let remark = self.skipped.remark();
            let message = if platform.variant == Variant::None {
                format!(
                    "{name} is not signed for {platform}, but for {known}. All targets of a version are signed together{remark}"
                )
            } else {
                format!("{name} has no {platform} measurements; it has {known}{remark}")
            };
            DocumentError::NotListed(message)
        })
    }

    /// The document in the v2 shape.
    pub fn to_value(&self) -> Value {
        let item = |(platform, entry): (&Platform, &Entry)| {
            let mut item = item_for(*platform);
            item["measurements"] = json!(entry.registers);
            if let Some(digest) = &entry.disk_digest {
                item["diskDigest"] = json!(digest);
            }
            item
        };
        self.name
            .to_document(self.entries.iter().map(item).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn v1(registers: &str) -> Result<Registers, DocumentError> {
        let document = Measurements::parse(
            format!("csp: GCP\nimage: v1.0.0\nmeasurements: {registers}").as_bytes(),
        )?;
        Ok(document
            .select(Platform::known("gcp", "gcp-sev-es").unwrap())?
            .registers
            .clone())
    }

    #[test]
    fn every_spelling_of_a_value_is_enforced_lower_case_hex() {
        let ones = "1".repeat(64);
        let upper = "AB".repeat(32);
        let base64 = BASE64_STANDARD.encode([0xab; 32]);
        let registers = v1(&format!(
            "{{0: {ones}, 1: {{expected: {upper}}}, 2: '{base64}'}}"
        ))
        .unwrap();
        let values: Vec<_> = registers
            .values()
            .map(|value| (value.expected.clone(), value.warn_only))
            .collect();
        assert_eq!(
            values,
            [
                (ones, false),
                ("ab".repeat(32), false),
                ("ab".repeat(32), false)
            ]
        );
    }

    #[test]
    fn doubtful_registers_are_refused() {
        let short = "0".repeat(64);
        let long = "0".repeat(96);
        for (registers, cause) in [
            ("{}".into(), "no measurements"),
            (
                format!("{{4: {short}, 04: {short}}}"),
                "register 4 is repeated",
            ),
            (format!("{{4: {short}, 5: {long}}}"), "differ in length"),
            (format!("{{-1: {short}}}"), "not a register index"),
            (
                format!("{{4: {{expected: {short}, warnOnly: maybe}}}}"),
                "neither true nor false",
            ),
            ("{4: abcd}".into(), "not 32 or 48 bytes"),
        ] {
            let error = v1(&registers).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn more_than_64_registers_are_past_the_limit() {
        let many: Vec<_> = (0..65)
            .map(|index| format!("{index}: {}", "0".repeat(64)))
            .collect();
        assert!(matches!(
            v1(&format!("{{{}}}", many.join(", "))),
            Err(DocumentError::Limit(_))
        ));
    }

    #[test]
    fn two_answers_for_one_platform_are_refused() {
        let item = |csp, digit: &str| json!({"csp": csp, "attestationVariant": "qemu-vtpm", "measurements": {"4": digit.repeat(64)}});
        let parse = |list| {
            Measurements::parse(
                "v1.0.0"
                    .parse::<ImageName>()
                    .unwrap()
                    .to_document(list)
                    .to_string()
                    .as_bytes(),
            )
        };
        assert!(
            parse(vec![
                item("openstack", "a"),
                item("stackit", "a"),
                item("qemu", "b")
            ])
            .is_ok()
        );
        assert!(parse(vec![item("openstack", "a"), item("stackit", "b")]).is_err());
    }
}
