//! What a run of `mirror` was asked to do, and what that means for one image.

use std::collections::BTreeMap;

use url::Url;

use super::files::RawImage;
use super::verified::Verified;
use crate::format::digest::Digest;
use crate::image::name::ImageName;
use crate::image::target::Csp;
use crate::oci::url::{OciUrl, Prefix};
use crate::publish::store::Writer;
use crate::resolve::Pipeline;
use crate::trust::policy::RequiredIntent;

pub struct Mirror<'a> {
    pub from: Pipeline<'a>,
    /// The destination, read under the same policy.
    pub copy: Pipeline<'a>,
    pub writer: &'a Writer<'a>,
    pub required_intent: RequiredIntent,
    /// Fetches an image's documents again, for regions that its table has gained.
    pub refresh: bool,
    /// Lets the source's signatures take the place of those that the copy's owner has made.
    pub replace_signatures: bool,
    /// The clouds whose disks may be copied.
    pub clouds: &'a [Csp],
    pub with_raw_images: bool,
    pub base_url: Option<&'a Url>,
    /// Where the disks that are in a registry are copied to.
    pub registry: Option<&'a Prefix>,
    pub progress: &'a dyn Fn(u64, Option<u64>),
    pub warn: &'a dyn Fn(&str),
}

/// What a run does for one image, once all that needs no download has been checked.
pub(super) struct Work<'a> {
    pub name: &'a ImageName,
    pub image: &'a Verified,
    pub is_fetched: bool,
    pub raw_images: Vec<RawImage<'a>>,
    /// By their references in the table.
    pub oci_disks: BTreeMap<&'a str, OciDisk<'a>>,
}

pub(super) struct OciDisk<'a> {
    pub source: OciUrl,
    pub destination: OciUrl,
    pub signed_digests: Vec<&'a Digest>,
}
