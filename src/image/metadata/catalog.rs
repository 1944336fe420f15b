//! Files of image properties: one image's, a Glance listing, or the definitions of
//! openstack-image-manager.

use std::collections::HashSet;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Deadline, Finding, Properties};
use crate::format::document::Fields;
use crate::format::text::{printable, quoted};
use crate::format::{DocumentError, malformed};

const LONGEST_NAME: usize = 200;

pub struct Listed {
    pub name: String,
    pub properties: Properties,
    visible: bool,
}

pub fn read(file: &Value) -> Result<Vec<Listed>, DocumentError> {
    let images = match file {
        Value::Array(images) => images.as_slice(),
        _ => Fields::of(file)?
            .list("images")?
            .unwrap_or(std::slice::from_ref(file)),
    };
    if images.is_empty() {
        return Err(malformed("it lists no images"));
    }
    if images.iter().all(is_a_row_of_a_listing) {
        return Err(malformed(
            "this is the output of openstack image list, which has no properties. \
             Use that of openstack image show -f json",
        ));
    }
    images.iter().map(read_image).collect()
}

/// Only that command heads its columns in capitals.
fn is_a_row_of_a_listing(image: &Value) -> bool {
    ["ID", "Name", "Status"]
        .iter()
        .all(|column| image.get(column).is_some())
        && image.get("Properties").is_none()
}

fn read_image(image: &Value) -> Result<Listed, DocumentError> {
    let fields = Fields::of(image)?;
    let name = match fields.get("name")? {
        None => String::new(),
        Some(Value::String(name)) => printable(name.trim(), LONGEST_NAME),
        Some(other) => printable(&other.to_string(), LONGEST_NAME),
    };
    let mut properties = Properties::from_value(image);
    if let Some(meta) = fields.get("meta")? {
        properties.fill_from(&Properties::from_value(meta));
        properties.fill_from(&set_on_upload(fields, &name)?);
    }
    let disabled = fields.get("enable")?.is_some() && !fields.flag("enable")?;
    Ok(Listed {
        name,
        visible: !disabled && properties.get("os_hidden") != Some("true"),
        properties,
    })
}

/// What the image manager sets on upload, from a definition and its newest version.
fn set_on_upload(definition: Fields, name: &str) -> Result<Properties, DocumentError> {
    let no_version = json!({});
    let versions = definition.list("versions")?.unwrap_or_default();
    let newest = Fields::of(versions.last().unwrap_or(&no_version))?;
    Ok(Properties::from_value(&json!({
        "image_original_user": definition.get("login")?,
        "image_description": name,
        "os_version": newest.get("version")?,
        "image_build_date": newest.get("build_date")?,
        "image_source": newest.get("url")?,
    })))
}

/// The promises that have run out.
pub fn lapses(properties: &Properties, now: Timestamp) -> Vec<Finding> {
    let mut findings = Vec::new();
    for Deadline { lapse, at, cause } in properties.deadlines() {
        if at <= now {
            findings.push(Finding::warning(format!("{lapse:?} since {at}: {cause}")));
        }
    }
    findings
}

/// What is wrong with each image, by its name.
pub fn findings(images: &[Listed], now: Timestamp) -> Vec<(&str, Finding)> {
    let mut findings = Vec::new();
    let mut visible_names = HashSet::new();
    for image in images {
        let name = image.name.as_str();
        let mut of_image = image.properties.findings(now);
        // A hidden image has been replaced, and is meant to be out of date.
        if image.visible {
            of_image.extend(lapses(&image.properties, now));
            if !name.is_empty() && !visible_names.insert(name) {
                let message = format!(
                    "two visible images are named {}; hide or rename the older",
                    quoted(name)
                );
                of_image.push(Finding::error(message));
            }
        }
        findings.extend(of_image.into_iter().map(|finding| (name, finding)));
    }
    findings
}
