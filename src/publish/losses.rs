//! Finds what `publish` would drop or misread in the files of a build.
//!
//! Readers pass over what they do not know, since a later release may have written it. In a file
//! that is about to be signed it is more often a misspelling, and published measurements never change.

use serde_json::Value;

use crate::format::document::{self, Fields};
use crate::format::text::{self, listed, quoted};
use crate::format::{DocumentError, malformed};
use crate::image::measurements::parse_index;
use crate::image::table::Entry;
use crate::image::target::{Architecture, Csp, TargetError, Variant};

/// A TPM has 24 registers, and a TDX guest has fewer.
const LAST_REGISTER: u32 = 23;

const OF_A_DOCUMENT: [&str; 4] = ["ref", "stream", "version", "list"];
const OF_AN_ENTRY: [&str; 4] = ["csp", "attestationVariant", "measurements", "diskDigest"];
const OF_A_REGISTER: [&str; 2] = ["expected", "warnOnly"];
/// Beside the fields of an entry. `measure --against` writes the second.
const OF_A_FILE_FOR_ONE_CLOUD: [&str; 2] = ["image", "against"];

/// Refuses measurements that would be signed with another meaning than they were written with.
/// Returns a warning for each field that is merely left out.
pub fn in_measurements(bytes: &[u8]) -> Result<Vec<String>, DocumentError> {
    let file = document::parse(bytes)?;
    let file = Fields::of(&file)?;
    let mut left_out = Vec::new();
    if let Some(list) = file.list("list")? {
        left_out.extend(other_than(file, &OF_A_DOCUMENT));
        for (index, entry) in list.iter().enumerate() {
            let entry = Fields::of(entry)?;
            check_platform(entry)
                .and_then(|()| check_registers(entry))
                .map_err(|error| error.within(format!("list[{index}]")))?;
            left_out.extend(other_than(entry, &fields_of_an_entry(entry)));
        }
    } else {
        if file.text("attestationVariant")?.is_some() {
            check_platform(file)?;
        }
        check_registers(file)?;
        left_out.extend(other_than(
            file,
            &[&fields_of_an_entry(file)[..], &OF_A_FILE_FOR_ONE_CLOUD].concat(),
        ));
    }
    left_out.sort();
    left_out.dedup();
    let warning = |field| format!("the unknown field {field} is left out of the measurements");
    Ok(left_out.into_iter().map(warning).collect())
}

fn check_platform(entry: Fields) -> Result<(), DocumentError> {
    let misspelt = |error: TargetError| malformed(error.to_string());
    let csp: Csp = entry.required("csp")?.parse().map_err(misspelt)?;
    let variant: Variant = entry
        .required("attestationVariant")?
        .parse()
        .map_err(misspelt)?;
    if !csp.has_own_variants() && !variant.is_general() {
        return Err(malformed(format!(
            "{csp} has no {variant}; it has {}",
            listed(csp.variants())
        )));
    }
    check_architecture(entry)
}

fn is_of_a_general_variant(entry: Fields) -> bool {
    let variant = entry.text("attestationVariant").ok().flatten();
    variant.is_some_and(|variant| variant.parse().is_ok_and(Variant::is_general))
}

/// Readers would skip an entry whose architecture is misspelt, and might then take the other one.
fn check_architecture(entry: Fields) -> Result<(), DocumentError> {
    if is_of_a_general_variant(entry)
        && let Some(word) = entry.text("architecture")?
    {
        word.parse::<Architecture>()
            .map_err(|error| malformed(error.to_string()))?;
    }
    Ok(())
}

fn fields_of_an_entry(entry: Fields) -> Vec<&'static str> {
    let mut known = OF_AN_ENTRY.to_vec();
    if is_of_a_general_variant(entry) {
        known.push("architecture");
    }
    known
}

fn check_registers(entry: Fields) -> Result<(), DocumentError> {
    let Some(registers) = entry.get("measurements")?.and_then(Value::as_object) else {
        return Ok(());
    };
    for (key, register) in registers {
        let index = parse_index(key)?;
        if index > LAST_REGISTER {
            return Err(malformed(format!(
                "no machine has the register {index}; the last is {LAST_REGISTER}"
            )));
        }
        // A bare value has no fields.
        let Ok(register) = Fields::of(register) else {
            continue;
        };
        if let Some(field) = other_than(register, &OF_A_REGISTER).first() {
            return Err(malformed(format!(
                "register {index} has the unknown field {field}; there are {}",
                listed(OF_A_REGISTER)
            )));
        }
    }
    Ok(())
}

/// The quoted names of the fields that are not among the known ones.
fn other_than(fields: Fields, known: &[&str]) -> Vec<String> {
    let is_known = |key: &str| {
        known
            .iter()
            .any(|name| text::trim(key).eq_ignore_ascii_case(name))
    };
    fields
        .0
        .keys()
        .filter(|key| !is_known(key))
        .map(|key| quoted(key))
        .collect()
}

/// A warning for each field of a table that is not among the items which it became. A table in the
/// v2 shape keeps its items whole.
pub fn in_table(bytes: &[u8], items: &[Value]) -> Result<Vec<String>, DocumentError> {
    let file = document::parse(bytes)?;
    let items_as_fields = items
        .iter()
        .map(Fields::of)
        .collect::<Result<Vec<_>, _>>()?;
    // Beside these variants, a skipped entry could leave readers with the one for another architecture.
    if items_as_fields.iter().copied().any(is_of_a_general_variant) {
        for (index, item) in items_as_fields.into_iter().enumerate() {
            check_platform(item).map_err(|error| error.within(format!("list[{index}]")))?;
        }
    }
    let kept: Vec<Entry> = items
        .iter()
        .filter_map(|item| Entry::from_v2(item).ok()?)
        .collect();
    let mut warnings = Vec::new();
    let file = Fields::of(&file)?;
    // An old table has a field for each cloud.
    for field in other_than(
        file,
        &[&OF_A_DOCUMENT[..], &["debug"], Csp::SPELLINGS].concat(),
    ) {
        warnings.push(format!(
            "the unknown field {field} is left out of the lookup table"
        ));
    }
    for (cloud, references) in file.0.iter().filter(|(key, _)| key.parse::<Csp>().is_ok()) {
        for (key, reference) in references.as_object().into_iter().flatten() {
            let reference = text::trim(reference.as_str().unwrap_or_default());
            if !reference.is_empty() && !kept.iter().any(|entry| entry.reference == reference) {
                warnings.push(format!(
                    "{} under {} is left out of the lookup table, since it is unknown",
                    quoted(key),
                    quoted(cloud)
                ));
            }
        }
    }
    Ok(warnings)
}
