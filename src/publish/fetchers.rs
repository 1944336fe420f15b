//! What Constellation's own fetchers read.
//!
//! They are stricter than we are. They take only UTF-8 JSON, trim nothing, match
//! `attestationVariant` and `region` exactly, and verify only a base64 `.sig`.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value, json};

use crate::format::document::Fields;
use crate::format::text::{self, quoted};
use crate::image::measurements::Measurements;
use crate::image::name::ImageName;
use crate::image::reference;
use crate::image::table::{Entry, LookupTable, platform_of};
use crate::image::target::Platform;
use crate::trust::key::PublicKey;
use crate::trust::pem;

/// The fields that the fetchers take from an entry of a table, all as text.
const ENTRY_FIELDS: [&str; 4] = ["csp", "attestationVariant", "reference", "region"];

/// Why the fetchers cannot use something that nodeimage can.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("it is not JSON in UTF-8 without a byte-order mark")]
    NotPlainJson,
    #[error("{place} must be spelled {wanted}")]
    Spelling { place: String, wanted: String },
    #[error("{0} is not text")]
    NotText(String),
    #[error("the registers of {0} are not plain hex values, with true or false for warnOnly")]
    Registers(String),
    #[error("it reads no Sigstore bundle, only a base64 signature in a .sig file")]
    NoPlainSignature,
    #[error(
        "it verifies only signatures over SHA-256, and plain Ed25519. Sign with a P-256, RSA or Ed25519 key"
    )]
    Scheme,
}

/// An item of a table, with its known fields spelled as the fetchers match them. Other fields stay.
pub fn respelled(item: &Value) -> Value {
    let (Ok(Some(entry)), Some(fields)) = (Entry::from_v2(item), item.as_object()) else {
        return item.clone();
    };
    let canonical = entry.to_value();
    let mut respelled = Map::new();
    for (key, value) in fields {
        match ENTRY_FIELDS
            .iter()
            .find(|name| name.eq_ignore_ascii_case(text::trim(key)))
        {
            Some(name) => {
                respelled.insert((*name).into(), canonical.get(name).unwrap_or(value).clone())
            }
            None => respelled.insert(key.clone(), value.clone()),
        };
    }
    respelled.into()
}

/// The same for an item that is not published yet, whose reference may still be spelled as nodes
/// will report it.
pub fn respelled_with_reference(item: &Value) -> Value {
    let mut item = respelled(item);
    if let Ok(Some(entry)) = Entry::from_v2(&item) {
        item["reference"] = json!(reference::canonical(entry.platform.csp, &entry.reference));
    }
    item
}

/// A field as Go's JSON reader finds it: in any letter case, but with no spaces around its name.
fn field<'a>(object: &'a Value, name: &str) -> &'a Value {
    let mut fields = object.as_object().into_iter().flatten();
    fields
        .find(|(key, _)| key.eq_ignore_ascii_case(name))
        .map_or(&Value::Null, |(_, value)| value)
}

fn expect(object: &Value, name: &str, wanted: &str, place: &str) -> Result<(), Fault> {
    let found = field(object, name).as_str().unwrap_or_default();
    // Only the cloud may have any letter case, and another name.
    let is_cloud = name == "csp" && text::trim(found) == found && !found.is_empty();
    if found == wanted || is_cloud {
        return Ok(());
    }
    Err(Fault::Spelling {
        place: format!("{place}{name}"),
        wanted: quoted(wanted),
    })
}

/// The items of a v2 document, each with its place.
fn items(bytes: &[u8], name: &ImageName) -> Result<Vec<(String, Value)>, Fault> {
    let file: Value = serde_json::from_slice(bytes).map_err(|_| Fault::NotPlainJson)?;
    expect(&file, "ref", name.stream.git_ref(), "")?;
    expect(&file, "stream", name.stream.name(), "")?;
    expect(&file, "version", &name.tag(), "")?;
    let Value::Array(list) = field(&file, "list") else {
        return Err(Fault::Spelling {
            place: "the key of the entries".into(),
            wanted: quoted("list"),
        });
    };
    Ok(list
        .iter()
        .enumerate()
        .map(|(index, item)| (format!("list[{index}]."), item.clone()))
        .collect())
}

pub fn check_table(bytes: &[u8], name: &ImageName) -> Result<(), Fault> {
    if let Ok(table) = LookupTable::parse(bytes)
        && !is_for_constellation(table.entries.iter().map(|entry| &entry.platform))
    {
        return Ok(());
    }
    for (place, item) in items(bytes, name)? {
        // One field of another type spoils the whole table, even in an entry for an unknown cloud.
        for key in ENTRY_FIELDS {
            if !matches!(field(&item, key), Value::String(_) | Value::Null) {
                return Err(Fault::NotText(format!("{place}{key}")));
            }
        }
        let Ok(Some(entry)) = Entry::from_v2(&item) else {
            continue;
        };
        expect(&item, "csp", entry.platform.csp.as_str(), &place)?;
        expect(
            &item,
            "attestationVariant",
            entry.platform.variant.as_str(),
            &place,
        )?;
        expect(&item, "reference", &entry.reference, &place)?;
        if let Some(region) = &entry.region {
            expect(&item, "region", region, &place)?;
        }
    }
    Ok(())
}

fn check_measurements(bytes: &[u8], measurements: &Measurements) -> Result<(), Fault> {
    for (place, item) in items(bytes, &measurements.name)? {
        let Ok(Some(platform)) = Fields::of(&item).and_then(platform_of) else {
            continue;
        };
        expect(&item, "csp", platform.csp.as_str(), &place)?;
        expect(
            &item,
            "attestationVariant",
            platform.variant.as_str(),
            &place,
        )?;
        let registers = field(&item, "measurements").as_object();
        if !registers.is_some_and(|all| {
            all.iter()
                .all(|(index, register)| is_plain_register(index, register))
        }) {
            return Err(Fault::Registers(platform.to_string()));
        }
    }
    Ok(())
}

fn is_plain_register(index: &str, register: &Value) -> bool {
    let expected = if register.is_object() {
        field(register, "expected")
    } else {
        register
    };
    index.parse::<u32>().is_ok()
        && expected
            .as_str()
            .is_some_and(|value| hex::decode(value).is_ok())
        && matches!(field(register, "warnOnly"), Value::Bool(_) | Value::Null)
}

/// The signature in a `.sig` file, as Go's base64 reader finds it.
fn signature_in(file: &[u8]) -> Option<Vec<u8>> {
    let encoded: Vec<u8> = file
        .iter()
        .copied()
        .filter(|byte| !matches!(byte, b'\r' | b'\n'))
        .collect();
    BASE64_STANDARD.decode(encoded).ok()
}

/// Judges a document's signature files, if it has any. Only a signature by one of `keys` can be
/// told to be of the wrong scheme.
fn check_signature(
    document: &[u8],
    files: &[(&str, impl AsRef<[u8]>)],
    keys: &[&PublicKey],
) -> Result<(), Fault> {
    if files.is_empty() {
        return Ok(());
    }
    let detached = files.iter().find(|(suffix, _)| *suffix == ".sig");
    let signature = detached
        .and_then(|(_, file)| signature_in(file.as_ref()))
        .ok_or(Fault::NoPlainSignature)?;
    match keys.iter().find(|key| key.verifies(document, &signature)) {
        Some(key) if !key.verifies_as_constellation_does(document, &signature) => {
            Err(Fault::Scheme)
        }
        _ => Ok(()),
    }
}

/// A detached signature as the fetchers read it, whether it was saved raw or as base64 in any
/// encoding.
pub fn plain_signature(file: &[u8]) -> Vec<u8> {
    if signature_in(file).is_some() {
        return file.to_vec();
    }
    let decoded = text::decode(file).ok().and_then(|text| pem::base64(&text));
    BASE64_STANDARD
        .encode(decoded.as_deref().unwrap_or(file))
        .into_bytes()
}

/// The fetchers never ask for a document that has none of their variants.
fn is_for_constellation<'a>(mut platforms: impl Iterator<Item = &'a Platform>) -> bool {
    platforms.any(|platform| !platform.variant.is_general())
}

/// A warning for each reason that the fetchers have to refuse some signed measurements.
pub fn measurements_warnings(
    document: &[u8],
    files: &[(&str, impl AsRef<[u8]>)],
    keys: &[&PublicKey],
) -> Vec<String> {
    let mut warnings = Vec::new();
    let measurements = Measurements::parse(document);
    if measurements
        .as_ref()
        .is_ok_and(|parsed| !is_for_constellation(parsed.entries.keys()))
    {
        return warnings;
    }
    if let Ok(measurements) = measurements
        && let Err(fault) = check_measurements(document, &measurements)
    {
        warnings.push(format!(
            "Constellation cannot read the measurements: {fault}"
        ));
    }
    if let Err(fault) = check_signature(document, files, keys) {
        warnings.push(format!(
            "Constellation cannot verify the measurements: {fault}"
        ));
    }
    warnings
}

pub fn table_warning(document: &[u8], name: &ImageName) -> Option<String> {
    let fault = check_table(document, name).err()?;
    Some(format!(
        "Constellation cannot read the lookup table: {fault}. Publishing the image again mends that, with --table-signing-key if it is signed"
    ))
}
