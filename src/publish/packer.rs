//! Reads the AMIs of the last run from the file of Packer's `manifest` post-processor.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::format::document::{self, Fields};
use crate::format::text::{listed, quoted};
use crate::format::{DocumentError, malformed};
use crate::image::table::item_for;
use crate::image::target::{Architecture, Platform, parse_region};

const BUILDER: &str = "amazon-ebs";

/// One region's image of one build.
struct Ami<'a> {
    build: &'a str,
    id: &'a str,
}

/// The items of a lookup table. `platform` has the architecture of the builds that name none in their
/// `custom_data`.
pub fn table_items(bytes: &[u8], platform: Platform) -> Result<Vec<Value>, DocumentError> {
    let file = document::parse(bytes)?;
    let mut amis = BTreeMap::<_, Ami>::new();
    for build in last_run(Fields::of(&file)?)? {
        let name = build.text("name")?.unwrap_or(BUILDER);
        let within = |error: DocumentError| error.within(format!("the build {}", quoted(name)));
        let platform = platform_of(build, platform).map_err(within)?;
        for (region, id) in regions_of(build).map_err(within)? {
            let first = amis
                .entry((platform, region.clone()))
                .or_insert(Ami { build: name, id });
            if first.id != id {
                let remedy = if platform.variant.is_general() {
                    "If they are for two architectures, name each in custom_data, as in architecture = \"arm64\""
                } else {
                    "Only the variants tpm and none have an image for each architecture"
                };
                return Err(malformed(format!(
                    "the builds {} and {} both have an image for {platform} in {region}. {remedy}",
                    quoted(first.build),
                    quoted(name)
                )));
            }
        }
    }

    // Such an image would be taken for every other architecture.
    if let Some((_, unnamed)) = amis
        .iter()
        .find(|((platform, _), _)| platform.architecture.is_none())
        && amis
            .keys()
            .any(|(platform, _)| platform.architecture.is_some())
    {
        return Err(malformed(format!(
            "the build {} names no architecture in custom_data, and others do",
            quoted(unnamed.build)
        )));
    }

    let item = |((platform, region), ami): ((Platform, String), Ami)| {
        let mut item = item_for(platform);
        item["reference"] = json!(ami.id);
        item["region"] = json!(region);
        item
    };
    Ok(amis.into_iter().map(item).collect())
}

/// Packer adds each run's builds to those that the file has already.
fn last_run(file: Fields<'_>) -> Result<Vec<Fields<'_>>, DocumentError> {
    let (Some(all), Some(run)) = (file.list("builds")?, file.text("last_run_uuid")?) else {
        return Err(malformed(
            "it is no manifest of Packer's, which has builds and last_run_uuid",
        ));
    };
    let mut builds = Vec::new();
    let mut other_builders = Vec::new();
    for build in all {
        let build = Fields::of(build)?;
        if build.text("packer_run_uuid")? != Some(run) {
            continue;
        }
        let builder = build.required("builder_type")?;
        if !builder.eq_ignore_ascii_case(BUILDER) {
            other_builders.push(quoted(builder));
        }
        builds.push(build);
    }
    if !other_builders.is_empty() {
        return Err(malformed(format!(
            "its last run has builds of {}, and only those of {BUILDER} can be read. Give them a manifest of their own, \
             and publish their images with --reference",
            listed(other_builders)
        )));
    }
    if builds.is_empty() {
        return Err(malformed("its last run has no builds"));
    }
    Ok(builds)
}

fn platform_of(build: Fields, given: Platform) -> Result<Platform, DocumentError> {
    let custom_data = build.get("custom_data")?.map(Fields::of).transpose()?;
    let Some(word) = custom_data
        .map(|data| data.text("architecture"))
        .transpose()?
        .flatten()
    else {
        return Ok(given);
    };
    let own: Architecture = word
        .parse()
        .map_err(|error| malformed(format!("custom_data: {error}")))?;
    if let Some(asked) = given.architecture.filter(|asked| *asked != own) {
        return Err(malformed(format!(
            "it is for {own}, and --architecture says {asked}"
        )));
    }
    Ok(given.with_architecture(Some(own)))
}

/// From an `artifact_id` such as `eu-west-1:ami-0a,us-east-1:ami-0b`.
fn regions_of(build: Fields<'_>) -> Result<Vec<(String, &str)>, DocumentError> {
    let Some(artifact) = build.text("artifact_id")? else {
        return Err(malformed("it has made no AMI"));
    };
    let mut regions = Vec::new();
    for pair in artifact.split(',') {
        let Some((region, id)) = pair
            .split_once(':')
            .filter(|(_, id)| id.trim().starts_with("ami-"))
        else {
            return Err(malformed(format!("{} is not REGION:AMI", quoted(pair))));
        };
        let region = parse_region(region).map_err(|error| malformed(error.to_string()))?;
        regions.push((region, id.trim()));
    }
    Ok(regions)
}
