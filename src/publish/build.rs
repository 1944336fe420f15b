//! Reads what an image build yields, and makes one lookup table and one measurements document of
//! it.

use serde_json::Value;

use super::scope::Platforms;
use crate::api::{Failure, Reason};
use crate::format::document::{self, Fields};
use crate::format::text::{self, listed};
use crate::format::{DocumentError, malformed};
use crate::image::measurements::Measurements;
use crate::image::metadata::Properties;
use crate::image::metadata::catalog::Listed;
use crate::image::name::ImageName;
use crate::image::table::{Entry, LookupTable, platform_of, v1_variants};
use crate::image::target::{Architecture, Csp};

/// A build cannot always know its own name, so its files may leave it out. One that they do give
/// must be right.
fn with_name(bytes: &[u8], name: &ImageName) -> Result<Value, DocumentError> {
    let mut file = document::parse(bytes)?;
    let fields = Fields::of(&file)?;
    let is_for_one_cloud = fields.get("measurements")?.is_some();
    let mut missing = if is_for_one_cloud {
        vec![("image", name.to_string())]
    } else {
        name.fields().to_vec()
    };
    let is_named = fields
        .get(if is_for_one_cloud { "image" } else { "version" })?
        .is_some();
    if is_named {
        return Ok(file);
    }
    missing.retain(|(key, _)| matches!(fields.get(key), Ok(None)));
    for (key, value) in missing {
        file[key] = value.into();
    }
    Ok(file)
}

/// A file of measurements, with the parts of its target that only the flags give.
pub fn with_target(bytes: &[u8], flags: Platforms) -> Result<Vec<u8>, DocumentError> {
    let mut file = document::parse(bytes)?;
    let fields = Fields::of(&file)?;
    if let Some(list) = fields.list("list")? {
        let mut list = list.to_vec();
        add_architecture(&mut list, flags.architecture)?;
        if let Some((_, old)) = file
            .as_object_mut()
            .into_iter()
            .flatten()
            .find(|(key, _)| text::trim(key).eq_ignore_ascii_case("list"))
        {
            *old = list.into();
        }
        return Ok(file.to_string().into());
    }

    let named_csp = fields.text("csp")?.map(str::parse::<Csp>);
    let names_its_variant = fields.text("attestationVariant")?.is_some();
    let variant = match (named_csp, flags.csp) {
        (None, None) => {
            return Err(malformed(
                "it does not say which cloud it is for. Add --csp and --attestation-variant",
            ));
        }
        (None, Some(csp)) => {
            if !names_its_variant && flags.variant.is_none() {
                return Err(malformed(format!(
                    "it does not say which variant it is for. Add --attestation-variant; {csp} has {}",
                    listed(csp.variants())
                )));
            }
            file["csp"] = csp.as_str().into();
            flags.variant
        }
        // A file that names only its cloud is for the oldest variants of that, unless the flag is for a newer one.
        (Some(Ok(csp)), _) => flags.variant.filter(|variant| {
            let is_an_oldest = v1_variants(csp).iter().any(|(_, oldest)| oldest == variant);
            flags.csp.is_none_or(|meant| meant == csp)
                && csp.variants().contains(variant)
                && !is_an_oldest
        }),
        (Some(Err(_)), _) => None,
    };
    if let Some(variant) = variant
        && !names_its_variant
    {
        file["attestationVariant"] = variant.as_str().into();
    }
    add_architecture(std::slice::from_mut(&mut file), flags.architecture)?;
    Ok(file.to_string().into())
}

/// Gives it to each item that can have one and names none.
pub fn add_architecture(
    items: &mut [Value],
    architecture: Option<Architecture>,
) -> Result<(), DocumentError> {
    let Some(architecture) = architecture else {
        return Ok(());
    };
    for item in items {
        if let Some(platform) = platform_of(Fields::of(item)?)?
            && platform.variant.is_general()
            && platform.architecture.is_none()
        {
            item["architecture"] = architecture.as_str().into();
        }
    }
    Ok(())
}

pub fn add_measurements(merged: &mut Measurements, bytes: &[u8]) -> Result<(), DocumentError> {
    let part = Measurements::parse(with_name(bytes, &merged.name)?.to_string().as_bytes())?;
    part.name.must_be(&merged.name)?;
    if part.entries.is_empty() {
        return Err(malformed(
            "it has measurements for no known cloud and variant",
        ));
    }
    part.entries
        .into_iter()
        .try_for_each(|(platform, entry)| merged.add(platform, entry))
}

/// The items of a table in the v2 shape, with every field that they came with.
pub fn table_items(bytes: &[u8], name: &ImageName) -> Result<Vec<Value>, DocumentError> {
    let file = with_name(bytes, name)?;
    let table = LookupTable::from_value(&file)?;
    table.name.must_be(name)?;
    if table.debug && !name.is_debug() {
        return Err(malformed(format!(
            "it marks a debug image, and {name} is not in a debug stream"
        )));
    }
    if let Some(why) = unreachable(&table) {
        return Err(malformed(why));
    }
    match Fields::of(&file)?.list("list")? {
        Some(items) => Ok(items.to_vec()),
        None => Ok(table.entries.iter().map(Entry::to_value).collect()),
    }
}

/// The properties of the one image that a file of metadata describes.
pub fn properties(images: &[Listed]) -> Result<Properties, Failure> {
    let [Listed { properties, .. }] = images else {
        return Err(Reason::InvalidMetadata.because("it describes more than one image"));
    };
    if properties.is_empty() {
        return Err(Reason::InvalidMetadata.because("it holds none of the SCS image properties"));
    }
    let faults = properties.faults();
    if !faults.is_empty() {
        return Err(Reason::InvalidMetadata.because(faults.join("; ")));
    }
    Ok(properties.clone())
}

/// What keeps every reader from using a table, or one of its entries.
pub fn unreachable(table: &LookupTable) -> Option<String> {
    if table.entries.is_empty() {
        return Some("it has no entry with a known csp and attestationVariant".into());
    }
    let lacks_a_region =
        |entry: &&Entry| entry.platform.csp.has_regions() && entry.region.is_none();
    let entry = table.entries.iter().find(lacks_a_region)?;
    Some(format!("the entry for {} has no region", entry.reference))
}

/// A remark on each item that readers skip, which is more often a misspelling than a new cloud.
pub fn skipped(items: &[Value]) -> impl Iterator<Item = String> {
    let unknown = items
        .iter()
        .enumerate()
        .filter(|(_, item)| matches!(Entry::from_v2(item), Ok(None)));
    unknown.map(|(index, _)| {
        format!("readers skip list[{index}] of the lookup table: its csp or attestationVariant is unknown")
    })
}
