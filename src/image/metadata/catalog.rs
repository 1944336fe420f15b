//! Files of image properties: one image's, a Glance listing, or the definitions of openstack-image-manager.

use std::collections::HashSet;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Finding, Properties, Severity};
use crate::image::document::Fields;
use crate::image::text::{printable, quoted};
use crate::image::{DocumentError, malformed};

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
    images.iter().map(read_image).collect()
}

fn read_image(image: &Value) -> Result<Listed, DocumentError> {
    let fields = Fields::of(image)?;
    let name = fields.get("name")?.map_or(String::new(), |name| {
        printable(
            name.as_str().map_or(&name.to_string(), |name| name.trim()),
            200,
        )
    });
    let mut properties = Properties::from_value(image);
    if let Some(meta) = fields.get("meta")? {
        // The image manager sets these on upload, from the definition and its newest version.
        let newest = fields
            .list("versions")?
            .and_then(<[Value]>::last)
            .map(Fields::of)
            .transpose()?;
        let of_newest = |key| {
            newest
                .map(|version| version.get(key))
                .transpose()
                .map(Option::flatten)
        };
        let derived = json!({
            "image_original_user": fields.get("login")?,
            "image_description": name,
            "os_version": of_newest("version")?,
            "image_build_date": of_newest("build_date")?,
            "image_source": of_newest("url")?,
        });
        properties.fill_from(&Properties::from_value(meta));
        properties.fill_from(&Properties::from_value(&derived));
    }
    let disabled = fields.get("enable")?.is_some() && !fields.flag("enable")?;
    Ok(Listed {
        name,
        visible: !disabled && properties.get("os_hidden") != Some("true"),
        properties,
    })
}

/// The promises that have run out.
pub fn lapses(properties: &Properties, now: Timestamp) -> impl Iterator<Item = Finding> + use<> {
    let lapsed = properties
        .deadlines()
        .into_iter()
        .filter(move |deadline| deadline.at <= now);
    lapsed.map(|deadline| {
        (
            Severity::Warning,
            format!(
                "{:?} since {}: {}",
                deadline.lapse, deadline.at, deadline.cause
            ),
        )
    })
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
                of_image.push((Severity::Error, message));
            }
        }
        findings.extend(of_image.into_iter().map(|finding| (name, finding)));
    }
    findings
}
