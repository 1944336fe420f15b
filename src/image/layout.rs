//! Where a repository keeps an image's files. Lists of paths go from the newest layout to the
//! oldest.

use super::name::{ImageName, Stream};
use super::target::{Csp, Platform, Variant};

/// What is added to a document's path to find its signatures.
pub const SIGNATURE_SUFFIXES: [&str; 2] = [".sig", ".sigstore.json"];

pub const RAW_IMAGE: &str = "image.raw";
/// The measurements that were computed from the image file. They are not signed.
pub const IMAGE_MEASUREMENTS: &str = "measurements.image.json";

/// Names the files of firmware versions beside it.
pub const FIRMWARE_LIST: &str = "list";

/// The folders at a repository's root that may hold images. The oldest layout has one for each cloud.
pub fn top_folders() -> Vec<&'static str> {
    let mut folders = vec!["constellation"];
    folders.extend(Csp::WITH_OWN_VARIANTS.iter().map(|csp| csp.as_str()));
    folders
}

pub fn v1_stream(stream: &Stream) -> String {
    format!("constellation/v1/{stream}")
}

pub fn v2_folder(name: &ImageName) -> String {
    format!("constellation/v2/{}/{}/image", name.stream, name.tag())
}

/// A file that says that the image was signed again in this repository. Nothing else tells an owner's
/// signature in a mirror from one by a key that the source has since rotated.
pub fn resigned_mark(name: &ImageName) -> String {
    format!("{}/resigned", v2_folder(name))
}

/// The folders that hold a v1 lookup table and the SBOMs.
pub fn v1_folders(name: &ImageName) -> [String; 2] {
    let base = v1_stream(&name.stream);
    let tag = name.tag();
    [format!("{base}/{tag}/image"), format!("{base}/image/{tag}")]
}

/// The folders that hold v1 measurements and the raw image.
pub fn csp_folders(name: &ImageName, csp: Csp) -> [String; 3] {
    let [newer, older] = v1_folders(name);
    [
        newer,
        older,
        format!("{}/{}", v1_stream(&name.stream), name.tag()),
    ]
    .map(|folder| format!("{folder}/csp/{csp}"))
}

/// Where a platform's [`RAW_IMAGE`] or [`IMAGE_MEASUREMENTS`] may be: first for its architecture,
/// then for its variant, and then for its whole cloud.
pub fn disk_files(name: &ImageName, platform: Platform, file: &str) -> Vec<String> {
    let folders = csp_folders(name, platform.csp);
    let of_variant = format!("{}/{}", folders[0], platform.variant);
    let of_architecture = platform
        .architecture
        .map(|architecture| format!("{of_variant}/{architecture}"));
    of_architecture
        .into_iter()
        .chain([of_variant])
        .chain(folders)
        .map(|folder| format!("{folder}/{file}"))
        .collect()
}

pub fn sboms(name: &ImageName, format: &str) -> Vec<String> {
    v1_folders(name)
        .map(|folder| format!("{folder}/sbom.{format}.json"))
        .into()
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("an SBOM format is a word such as spdx or cyclonedx")]
pub struct NotAnSbomFormat;

/// An SBOM format's name, made safe for a path.
pub fn parse_sbom_format(given: &str) -> Result<String, NotAnSbomFormat> {
    let format = given.trim().to_ascii_lowercase();
    let valid = (1..=32).contains(&format.len())
        && format
            .bytes()
            .all(|c| c.is_ascii_alphanumeric() || c == b'-');
    if valid {
        Ok(format)
    } else {
        Err(NotAnSbomFormat)
    }
}

pub fn tables(name: &ImageName) -> Vec<String> {
    let mut paths = in_folders(name, &v1_folders(name), "info.json");
    paths.push(format!("constellation/v1/images/{name}.json"));
    paths
}

pub fn measurements(name: &ImageName, csp: Csp) -> Vec<String> {
    if !csp.has_own_variants() {
        return in_folders(name, &[], "measurements.json");
    }
    let mut paths = in_folders(name, &csp_folders(name, csp), "measurements.json");
    paths.push(format!("{csp}/{name}/measurements.yaml"));
    paths
}

/// A file in the v2 folder and then in each of these. An image with a uid is older than all such
/// folders.
fn in_folders(name: &ImageName, v1_folders: &[String], file: &str) -> Vec<String> {
    if name.is_uid() {
        return Vec::new();
    }
    let mut paths = vec![format!("{}/{file}", v2_folder(name))];
    paths.extend(v1_folders.iter().map(|folder| format!("{folder}/{file}")));
    paths
}

pub fn latest(stream: &Stream) -> String {
    format!("{}/versions/latest/image.json", v1_stream(stream))
}

/// The list of a stream's majors. Constellation has none, and neither had nodeimage before 0.2.0. Those
/// releases remove an `image.json` that they do not know, so they cannot leave this one out of date.
pub fn list_of_majors(stream: &Stream) -> String {
    format!("{}/versions/majors/image.json", v1_stream(stream))
}

/// The list of a major's minors.
pub fn major_list(stream: &Stream, major: u64) -> String {
    format!("{}/versions/major/v{major}/image.json", v1_stream(stream))
}

/// The major whose list is at this path.
pub fn major_of(stream: &Stream, path: &str) -> Option<u64> {
    let (_, folder) = path.strip_suffix("/image.json")?.rsplit_once("/v")?;
    folder
        .parse()
        .ok()
        .filter(|major| major_list(stream, *major) == path)
}

/// The list of a minor's full versions.
pub fn minor_list(stream: &Stream, major: u64, minor: u64) -> String {
    format!(
        "{}/versions/minor/v{major}.{minor}/image.json",
        v1_stream(stream)
    )
}

/// A variant's [`FIRMWARE_LIST`], or one of the files that it names.
pub fn firmware_file(variant: Variant, name: &str) -> String {
    format!("constellation/v1/attestation/{variant}/{name}")
}

/// The file that the Constellation CLI reads from its working directory in place of the network.
pub fn local_table(name: &ImageName) -> String {
    tables(name)[0].replace(
        |c: char| !c.is_ascii_alphanumeric() && c != '.' && c != '-',
        "_",
    )
}

/// The image that a file in a repository belongs to.
pub fn image_of(path: &str) -> Option<ImageName> {
    let name = name_in(path)?;
    // A folder that only resembles the name, such as 2.3.0 without its v, is not where a reader
    // would look.
    name.parse()
        .ok()
        .filter(|parsed: &ImageName| parsed.long() == name || parsed.to_string() == name)
}

/// The text that stands where a path has an image's name, in any of the layouts.
fn name_in(path: &str) -> Option<String> {
    if let Some(mut flat_table) = path.strip_prefix("constellation/v1/images/") {
        for suffix in SIGNATURE_SUFFIXES {
            flat_table = flat_table.trim_end_matches(suffix);
        }
        return flat_table.strip_suffix(".json").map(Into::into);
    }
    let parts: Vec<_> = path.split('/').collect();
    match &parts[..] {
        [
            "constellation",
            layout,
            "ref",
            git_ref,
            "stream",
            stream,
            rest @ ..,
        ] => match (*layout, rest) {
            ("v1", ["image", tag, _, ..]) | ("v1" | "v2", [tag, _, ..]) => {
                Some(format!("ref/{git_ref}/stream/{stream}/{tag}"))
            }
            _ => None,
        },
        [cloud, name @ .., file] => {
            let is_a_cloud = Csp::WITH_OWN_VARIANTS
                .iter()
                .any(|csp| csp.as_str() == *cloud);
            if !is_a_cloud || !file.starts_with("measurements.yaml") {
                return None;
            }
            Some(name.join("/"))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_local_table_has_the_name_that_constellation_reads() {
        let name = "v2.16.0".parse().unwrap();
        assert_eq!(
            local_table(&name),
            "constellation_v2_ref_-_stream_stable_v2.16.0_image_info.json"
        );
    }

    #[test]
    fn every_path_of_an_image_leads_back_to_it() {
        for name in [
            "v2.3.0",
            "stream/debug/v2.3.0",
            "ref/image/stream/nightly/v2.4.0-pre.1",
            "debug-v2.3.0",
        ] {
            let name = name.parse().unwrap();
            for path in [tables(&name), measurements(&name, Csp::Aws)].concat() {
                assert_eq!(
                    [image_of(&path), image_of(&format!("{path}.sig"))],
                    [Some(name.clone()), Some(name.clone())],
                    "{path}"
                );
            }
            assert_eq!(image_of(&minor_list(&name.stream, 2, 3)), None);
        }
    }

    #[test]
    fn only_the_flat_layout_knows_a_version_uid() {
        let name = "debug-v2.3.0-pre.0".parse().unwrap();
        assert_eq!(
            tables(&name),
            ["constellation/v1/images/debug-v2.3.0-pre.0.json"]
        );
        assert_eq!(
            measurements(&name, Csp::Gcp),
            ["gcp/debug-v2.3.0-pre.0/measurements.yaml"]
        );
    }
}
