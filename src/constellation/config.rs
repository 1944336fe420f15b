//! `constellation-conf.yaml`: its target, its image, its measurements and its firmware versions.

use serde_json::Value;

use super::editor::{self, Draft, New};
use crate::format::document::Fields;
use crate::format::text::{self, Encoding, listed};
use crate::format::yaml::{Node, Typing};
use crate::format::{DocumentError, malformed};
use crate::image::firmware::{self, Fixed};
use crate::image::measurements::{Registers, parse_registers};
use crate::image::name::ImageName;
use crate::image::target::{Csp, Platform, Variant, parse_region};

pub struct Config {
    pub text: String,
    pub encoding: Encoding,
    pub image: Option<String>,
    pub platform: Platform,
    variant_key: &'static str,
    pub region: Option<String>,
    pub marketplace: bool,
    pub registers: Registers,
    /// The firmware versions that are given as `latest`.
    pub latest: Vec<&'static firmware::Key>,
}

/// The variant's key under `attestation` in `constellation-conf.yaml`.
fn config_key(variant: Variant) -> Option<&'static str> {
    Some(match variant {
        Variant::AwsSevSnp => "awsSEVSNP",
        Variant::AwsNitroTpm => "awsNitroTPM",
        Variant::AzureSevSnp => "azureSEVSNP",
        Variant::AzureTdx => "azureTDX",
        Variant::AzureTrustedLaunch => "azureTrustedLaunch",
        Variant::GcpSevSnp => "gcpSEVSNP",
        Variant::GcpSevEs => "gcpSEVES",
        Variant::QemuVtpm => "qemuVTPM",
        Variant::QemuTdx => "qemuTDX",
        Variant::Tpm | Variant::None => return None,
    })
}

/// The one option that has a block under `section`.
fn only<T: Copy>(
    root: &Node,
    section: &str,
    options: &[T],
    key: impl Fn(T) -> &'static str,
) -> Result<T, DocumentError> {
    let present = |option: &T| {
        editor::get(root, &[section, key(*option)]).is_some_and(|block| block.text().is_none())
    };
    match options.iter().copied().filter(present).collect::<Vec<_>>()[..] {
        [option] => Ok(option),
        ref found => Err(malformed(format!(
            "{section} must hold exactly one of {}; it holds {}",
            listed(options.iter().map(|option| key(*option))),
            listed(found.iter().map(|option| key(*option)))
        ))),
    }
}

/// Null if there is none.
fn value_at(root: &Node, path: &[&str]) -> Value {
    editor::get(root, path).map_or(Value::Null, |node| node.to_json(Typing::Lossless))
}

fn read_region(csp: Csp, provider: Fields) -> Result<Option<String>, DocumentError> {
    if !csp.has_regions() {
        return Ok(None);
    }
    parse_region(provider.required("region")?)
        .map(Some)
        .map_err(|error| malformed(error.to_string()))
}

impl Config {
    pub fn parse(bytes: &[u8]) -> Result<Self, DocumentError> {
        let (text, encoding) = text::decode_with_encoding(bytes)?;
        let root = editor::root(&text)?;
        if let Some(version @ ("v1" | "v2")) = value_at(&root, &["version"]).as_str() {
            return Err(malformed(format!(
                "it is a config of the old version {version}. Run constellation config migrate first"
            )));
        }
        let csp = only(&root, "provider", &Csp::WITH_OWN_VARIANTS, Csp::as_str)?;
        let variants = Variant::ALL
            .iter()
            .filter_map(|variant| Some((*variant, config_key(*variant)?)));
        let (variant, variant_key) = only(
            &root,
            "attestation",
            &variants.collect::<Vec<_>>(),
            |(_, key)| key,
        )?;
        if !csp.variants().contains(&variant) {
            return Err(malformed(format!(
                "attestation.{variant_key} does not go with provider.{csp}"
            )));
        }

        let provider = value_at(&root, &["provider", csp.as_str()]);
        let provider = Fields::of(&provider)?;
        let attestation = value_at(&root, &["attestation", variant_key]);
        let attestation = Fields::of(&attestation).map_err(|error| error.within("attestation"))?;
        let region =
            read_region(csp, provider).map_err(|error| error.within(format!("provider.{csp}")))?;
        let marketplace = provider.flag("useMarketplaceImage")?;
        let registers = match value_at(&root, &["attestation", variant_key, "measurements"]) {
            Value::Null => Registers::new(),
            given => parse_registers(&given).map_err(|error| error.within("measurements"))?,
        };
        let image = match value_at(&root, &["image"]).as_str().map(text::trim) {
            None | Some("") => None,
            Some(image) => Some(image.to_owned()),
        };
        let latest = firmware::keys(variant)
            .iter()
            .filter(|key| key.is_latest_in(attestation))
            .collect();
        Ok(Self {
            text,
            encoding,
            image,
            platform: Platform::new(csp, variant),
            variant_key,
            region,
            marketplace,
            registers,
            latest,
        })
    }

    /// The text with the image set and the measurements merged over the old ones.
    pub fn with_image(
        &self,
        name: &ImageName,
        signed: &Registers,
    ) -> Result<String, DocumentError> {
        let mut draft =
            Draft::new(self.text.clone())?.set(&["image"], &New::Text(&name.to_string()))?;
        let block = ["attestation", self.variant_key, "measurements"];
        if editor::get(&draft.root, &block).is_none() {
            draft = draft.set(&block, &New::Map)?;
        }
        for (index, value) in signed
            .iter()
            .filter(|(index, value)| self.registers.get(index) != Some(value))
        {
            let index = index.to_string();
            let register = [&block[..], &[&index]].concat();
            if editor::get(&draft.root, &register).is_none_or(|old| old.entries().is_empty()) {
                draft = draft.set(&register, &New::Map)?;
            }
            for (field, new) in [
                ("expected", New::Text(&value.expected)),
                ("warnOnly", New::Flag(value.warn_only)),
            ] {
                draft = draft.set(&[&register[..], &[field]].concat(), &new)?;
            }
        }
        Ok(draft.text)
    }

    /// An edited text of this config, with these firmware versions set too.
    pub fn with_firmware(
        &self,
        text: String,
        versions: &[(&firmware::Key, Fixed)],
    ) -> Result<String, DocumentError> {
        let mut draft = Draft::new(text)?;
        for (key, version) in versions {
            let new = match version {
                Fixed::Number(number) => New::Number(*number),
                Fixed::Hex(hex) => New::Text(hex),
            };
            draft = draft.set(&["attestation", self.variant_key, key.name], &new)?;
        }
        Ok(draft.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::image::measurements::Measurement;

    #[test]
    fn measurements_merge_into_every_way_to_write_the_block() {
        let old = "a".repeat(64);
        let signed = Registers::from([4, 11].map(|index| {
            (
                index,
                Measurement {
                    expected: index.to_string().repeat(64)[..64].into(),
                    warn_only: index == 4,
                },
            )
        }));
        for block in [
            "{}".into(),
            "\n    measurements:".into(),
            "\n    measurements: {} # none".into(),
            "\n    other: |\n      text\n".into(),
            format!("\n    measurements:\n      0: {old}\n      4: {old} # bare"),
            format!("\n    measurements:\n      '4':\n        expected: {old}\n    cert: x"),
            format!("\n    measurements: {{4: {old}, 0: {{expected: {old}}}}}"),
            format!("{{measurements: {{4: {{expected: {old}, warnOnly: false}}}}}}"),
        ] {
            let config = Config::parse(
                format!("provider:\n  gcp: {{}}\nattestation:\n  gcpSEVES: {block}\n").as_bytes(),
            )
            .unwrap();
            let edited = config
                .with_image(&"v2.24.0".parse().unwrap(), &signed)
                .unwrap_or_else(|error| panic!("{block}: {error}"));
            let after = Config::parse(edited.as_bytes()).unwrap();
            assert_eq!(
                after.registers,
                config.registers.into_iter().chain(signed.clone()).collect(),
                "{edited}"
            );
            assert_eq!(after.image.as_deref(), Some("v2.24.0"));
        }
    }
}
