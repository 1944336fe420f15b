//! The cloud references that Constellation can upgrade a cluster to.
//!
//! Its node operator replaces every node whose image, as the cloud reports it, differs from the
//! wanted reference in more than letter case. With a reference that the cloud never reports, the
//! upgrade never ends.

use super::marketplace::{self, AZURE_PREFIX};
use super::target::Csp;
use crate::format::text::quoted;

/// What Google's API puts in front of an image's path to make its URL.
const GCP_URL_PREFIXES: [&str; 5] = [
    "https://www.googleapis.com/compute/v1/",
    "https://www.googleapis.com/compute/beta/",
    "https://compute.googleapis.com/compute/v1/",
    "https://compute.googleapis.com/compute/beta/",
    "//compute.googleapis.com/",
];

/// Why no upgrade to a reference can succeed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Unreachable {
    #[error(
        "{} is an AWS marketplace alias. Nodes report AMI IDs, so Constellation would never finish an upgrade to it. \
         Turn the marketplace off, so that the image's ami- reference is used. A cluster that is on an \
         alias leaves it with a NodeImageRollout or constellation apply --force, since a plain apply locks its nodes out",
        quoted(.0)
    )]
    AwsAlias(String),
    #[error(
        "{} stands for whichever version of an image is the newest, so nodes may boot other measurements than the \
         signed ones. Name one version in the lookup table",
        quoted(.0)
    )]
    Floating(String),
    #[error(
        "{} is not an image reference of {csp} that nodes report, so Constellation would never finish an upgrade to \
         it. Use a lookup table whose reference has the form {}",
        quoted(reference), form_of(*csp)
    )]
    OtherForm { csp: Csp, reference: String },
}

fn form_of(csp: Csp) -> &'static str {
    match csp {
        Csp::Aws => "ami-ID",
        Csp::Azure => {
            "/communityGalleries/G/images/I/versions/V or /subscriptions/S/resourceGroups/R/providers/…"
        }
        Csp::Gcp => "projects/P/global/images/I",
        Csp::OpenStack | Csp::Qemu | Csp::Metal | Csp::Vsphere | Csp::Other => "of any text",
    }
}

/// The reference as the nodes of its cloud report it. The other clouds report none, so theirs
/// stay as they are.
pub fn as_reported(csp: Csp, reference: &str) -> Result<String, Unreachable> {
    let reported = match csp {
        Csp::Aws if marketplace::is_alias(reference) => {
            return Err(Unreachable::AwsAlias(reference.into()));
        }
        Csp::Aws => aws(reference),
        Csp::Azure if is_floating_on_azure(reference) => {
            return Err(Unreachable::Floating(reference.into()));
        }
        Csp::Azure => azure(reference),
        Csp::Gcp => gcp(reference),
        Csp::OpenStack | Csp::Qemu | Csp::Metal | Csp::Vsphere | Csp::Other => {
            Some(reference.into())
        }
    };
    reported.ok_or_else(|| Unreachable::OtherForm {
        csp,
        reference: reference.into(),
    })
}

/// A reference that its cloud could start no machine from.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{} is no image reference of {csp}, which has the form {}", quoted(reference), form_of(*csp))]
pub struct NotLaunchable {
    csp: Csp,
    reference: String,
}

/// A cloud launches more than its nodes report, such as an alias or the newest image of a family.
pub fn check_launchable(csp: Csp, reference: &str) -> Result<(), NotLaunchable> {
    if as_reported(csp, reference).is_ok() || is_launchable_but_not_reported(csp, reference) {
        return Ok(());
    }
    Err(NotLaunchable {
        csp,
        reference: reference.into(),
    })
}

fn is_launchable_but_not_reported(csp: Csp, reference: &str) -> bool {
    match csp {
        Csp::Aws => reference
            .strip_prefix("resolve:ssm:")
            .is_some_and(|parameter| !segments(parameter).is_empty()),
        Csp::Azure => {
            reference.starts_with("constellation-marketplace-image://Azure?")
                || matches!(
                    segments(&reference.to_ascii_lowercase())[..],
                    ["sharedgalleries" | "communitygalleries", _, "images", _]
                        | [
                            "sharedgalleries" | "communitygalleries",
                            _,
                            "images",
                            _,
                            "versions",
                            _
                        ]
                        | [
                            "subscriptions",
                            _,
                            "resourcegroups",
                            _,
                            "providers",
                            "microsoft.compute",
                            _,
                            _,
                            ..
                        ]
                )
        }
        Csp::Gcp => matches!(
            segments(without_gcp_url(reference))[..],
            ["projects", _, "global", "images", "family", _]
                | ["global", "images", "family", _]
                | ["global", "images", _]
        ),
        Csp::OpenStack | Csp::Qemu | Csp::Metal | Csp::Vsphere | Csp::Other => false,
    }
}

/// Whether the cloud takes it for whichever image is the newest, so that no signature can pin it.
pub fn is_floating(csp: Csp, reference: &str) -> bool {
    match csp {
        Csp::Aws => marketplace::is_alias(reference),
        Csp::Azure => is_floating_on_azure(reference),
        Csp::Gcp => matches!(
            segments(without_gcp_url(reference))[..],
            [.., "images", "family", _]
        ),
        Csp::OpenStack | Csp::Qemu | Csp::Metal | Csp::Vsphere | Csp::Other => false,
    }
}

/// The spelling that nodes report if there is one, else the reference as it is.
pub fn canonical(csp: Csp, reference: &str) -> String {
    as_reported(csp, reference).unwrap_or_else(|_| reference.into())
}

/// Whether two references name one image, however each is spelled.
pub fn same_image(csp: Csp, a: &str, b: &str) -> bool {
    marketplace::same_reference(&canonical(csp, a), &canonical(csp, b))
}

/// The parts of a path, or none if one of them is empty or holds what no cloud allows in a name.
fn segments(path: &str) -> Vec<&str> {
    let segments: Vec<_> = path.strip_prefix('/').unwrap_or(path).split('/').collect();
    let is_name = |segment: &&str| {
        !segment.is_empty()
            && !segment.contains(|c: char| c.is_whitespace() || matches!(c, '?' | '#' | '%'))
    };
    if segments.iter().all(is_name) {
        segments
    } else {
        Vec::new()
    }
}

fn aws(reference: &str) -> Option<String> {
    let id = reference.strip_prefix("ami-")?;
    if id.is_empty() || !id.bytes().all(|c| c.is_ascii_hexdigit()) {
        return None;
    }
    Some(reference.into())
}

fn without_gcp_url(reference: &str) -> &str {
    GCP_URL_PREFIXES
        .iter()
        .find_map(|prefix| reference.strip_prefix(prefix))
        .unwrap_or(reference)
}

/// Whether it is a URL of Google's API, which names a cloud image and no file.
pub fn is_gcp_url(reference: &str) -> bool {
    without_gcp_url(reference) != reference
}

fn gcp(reference: &str) -> Option<String> {
    match segments(without_gcp_url(reference))[..] {
        ["projects", project, "global", "images", image] => {
            Some(format!("projects/{project}/global/images/{image}"))
        }
        _ => None,
    }
}

fn azure(reference: &str) -> Option<String> {
    if let Some(version) = reference.strip_prefix(AZURE_PREFIX) {
        return semver::Version::parse(version)
            .ok()
            .map(|_| reference.into());
    }
    match segments(&reference.to_ascii_lowercase())[..] {
        ["communitygalleries", _, "images", _, "versions", _]
        | [
            "subscriptions",
            _,
            "resourcegroups",
            _,
            "providers",
            "microsoft.compute",
            _,
            _,
            ..,
        ] => Some(format!("/{}", reference.trim_start_matches('/'))),
        _ => None,
    }
}

fn is_floating_on_azure(reference: &str) -> bool {
    matches!(
        segments(&reference.to_ascii_lowercase())[..],
        [.., "versions", "latest"]
            | [
                ..,
                "galleries" | "communitygalleries" | "sharedgalleries",
                _,
                "images",
                _
            ]
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWN_GALLERY: &str =
        "/subscriptions/s/resourceGroups/r/providers/Microsoft.Compute/galleries/g/images/i";

    #[test]
    fn a_reference_that_nodes_report_stays_as_it_is_and_fits_one_cloud() {
        for (csp, reference) in [
            (Csp::Aws, "ami-0123456789abcdef0"),
            (Csp::Azure, "/CommunityGalleries/g/images/i/versions/1.0.0"),
            (Csp::Azure, &format!("{OWN_GALLERY}/versions/1.0.0")),
            (
                Csp::Azure,
                "/subscriptions/s/resourceGroups/r/providers/Microsoft.Compute/images/i",
            ),
            (Csp::Azure, &format!("{AZURE_PREFIX}2.20.1")),
            (Csp::Gcp, "projects/p/global/images/i"),
        ] {
            for cloud in [Csp::Aws, Csp::Azure, Csp::Gcp] {
                let expected = if cloud == csp {
                    Some(reference.to_owned())
                } else {
                    None
                };
                assert_eq!(
                    as_reported(cloud, reference).ok(),
                    expected,
                    "{reference} on {cloud}"
                );
            }
        }
    }

    #[test]
    fn a_cloud_launches_aliases_and_families_but_nothing_of_another_form() {
        for (csp, reference, is_launchable) in [
            (Csp::Aws, "ami-0123456789abcdef0", true),
            (Csp::Aws, "resolve:ssm:/golden/image", true),
            (Csp::Aws, "resolve:ssm:", false),
            (Csp::Aws, "ami-xyz", false),
            (Csp::Aws, "projects/p/global/images/i", false),
            (
                Csp::Azure,
                "/sharedGalleries/g/images/i/versions/1.0.0",
                true,
            ),
            (Csp::Azure, OWN_GALLERY, true),
            (
                Csp::Azure,
                "/communityGalleries/g/images/i/versions/latest",
                true,
            ),
            (Csp::Azure, "/communityGalleries/g", false),
            (Csp::Azure, "ami-0123", false),
            (Csp::Gcp, "projects/p/global/images/family/f", true),
            (Csp::Gcp, "global/images/i", true),
            (Csp::Gcp, "projects/p/images/i", false),
            (Csp::Gcp, "my-image", false),
            (Csp::OpenStack, "any text", true),
            (Csp::Qemu, "any text", true),
        ] {
            assert_eq!(
                check_launchable(csp, reference).is_ok(),
                is_launchable,
                "{reference} on {csp}"
            );
        }
    }

    #[test]
    fn another_spelling_becomes_the_reported_one() {
        let short = "projects/p/global/images/i";
        for prefix in GCP_URL_PREFIXES.into_iter().chain(["/"]) {
            assert_eq!(
                as_reported(Csp::Gcp, &format!("{prefix}{short}")).unwrap(),
                short
            );
        }
        let gallery = "communityGalleries/g/images/i/versions/2.20.1";
        assert_eq!(
            as_reported(Csp::Azure, gallery).unwrap(),
            format!("/{gallery}")
        );
        assert!(same_image(
            Csp::Azure,
            gallery,
            "/CommunityGalleries/G/images/i/versions/2.20.1"
        ));
    }

    #[test]
    fn what_no_node_reports_is_refused_with_the_cause() {
        let reordered = "constellation-marketplace-image://Azure?publisher=edgelesssystems&offer=constellation&sku=constellation&version=2.20.1";
        for (csp, reference, cause) in [
            (
                Csp::Aws,
                "resolve:ssm:/aws/service/marketplace/prod-77ylkenlkgufs/v2.20.1",
                "marketplace alias",
            ),
            (Csp::Aws, "ami-", "ami-ID"),
            (Csp::Aws, "ami-xyz", "ami-ID"),
            (Csp::Aws, "arn:aws:ec2:eu-west-1::image/ami-0123", "ami-ID"),
            (
                Csp::Azure,
                "/sharedGalleries/g/images/i/versions/2.20.1",
                "/communityGalleries/G",
            ),
            (
                Csp::Azure,
                "//communityGalleries/g/images/i/versions/2.20.1",
                "/communityGalleries/G",
            ),
            (
                Csp::Azure,
                "/communityGalleries/g/images/i/versions/2.20.1/",
                "/communityGalleries/G",
            ),
            (Csp::Azure, reordered, "/communityGalleries/G"),
            (
                Csp::Azure,
                &format!("{AZURE_PREFIX}2.20.1&plan=a"),
                "/communityGalleries/G",
            ),
            (
                Csp::Azure,
                "/communityGalleries/g/images/i/versions/Latest",
                "the newest",
            ),
            (Csp::Azure, OWN_GALLERY, "the newest"),
            (Csp::Gcp, "projects/p/global/images/family/f", "projects/P"),
            (Csp::Gcp, "projects//global/images/i", "projects/P"),
            (
                Csp::Gcp,
                "projects/p/global/images/i?alt=json",
                "projects/P",
            ),
            (Csp::Gcp, "global/images/i", "projects/P"),
            (
                Csp::Gcp,
                "https://example.com/projects/p/global/images/i",
                "projects/P",
            ),
        ] {
            let refusal = as_reported(csp, reference).unwrap_err().to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
