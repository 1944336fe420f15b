//! What an OCI tag says of the image that it holds.
//!
//! Whoever may push can move a tag. One that reads as a version or a stream is therefore held to
//! the signed name. Any other tag, such as `latest` or `v2.24`, says nothing.

use semver::Version;

use super::url::OciUrl;
use crate::format::DocumentError;
use crate::image::name::{ImageName, parse_version};
use crate::image::target::{Architecture, Csp, DiskFormat, Variant};

const STREAMS: [&str; 4] = ["stable", "nightly", "console", "debug"];

#[derive(Default)]
struct Claim {
    version: Option<Version>,
    stream: Option<&'static str>,
}

impl Claim {
    /// Reads `v2.24.0`, `stable`, and either with words such as `-debug` or `-amd64` after it.
    fn of(tag: &str) -> Self {
        let mut stream = None;
        let mut rest = tag;
        loop {
            if let Some((before, word)) = without_last_word(rest, &STREAMS) {
                stream = Some(word);
                rest = before;
            } else if let Some((before, _)) = without_last_word(rest, &target_words()) {
                rest = before;
            } else {
                break;
            }
        }
        match parse_version(rest) {
            Ok(version) => Self {
                version: Some(version),
                stream,
            },
            Err(_) => Self {
                version: None,
                stream: STREAMS
                    .into_iter()
                    .find(|stream| rest.eq_ignore_ascii_case(stream)),
            },
        }
    }

    fn holds_for(&self, name: &ImageName) -> bool {
        let stream = name.stream.name();
        let has_the_stream = match (self.stream, &self.version) {
            (Some(claimed), _) => claimed == stream,
            // A version alone names a release, or with a pre-release part also the ordinary build
            // of a branch.
            (None, Some(version)) => {
                stream == "stable" || (stream == "nightly" && !version.pre.is_empty())
            }
            (None, None) => true,
        };
        has_the_stream
            && self
                .version
                .as_ref()
                .is_none_or(|version| *version == name.version)
    }
}

/// Words that tell the disks of one image apart. The longer ones come first, since `qemu-vtpm`
/// holds a dash.
fn target_words() -> Vec<&'static str> {
    [
        Variant::SPELLINGS,
        Csp::SPELLINGS,
        Architecture::SPELLINGS,
        DiskFormat::SPELLINGS,
        &["linux"],
    ]
    .concat()
}

/// The text before a dash and one of these words at its end, and that word.
fn without_last_word<'a>(text: &'a str, words: &[&'static str]) -> Option<(&'a str, &'static str)> {
    words.iter().find_map(|word| {
        let (before, last) = text.split_at_checked(text.len().checked_sub(word.len())?)?;
        let before = before.strip_suffix('-')?;
        if last.eq_ignore_ascii_case(word) {
            Some((before, *word))
        } else {
            None
        }
    })
}

/// Such a tag stands for one image for good.
pub fn is_a_version(tag: &str) -> bool {
    Claim::of(tag).version.is_some()
}

/// Refuses an image that its tag passes off as another.
pub fn check(url: &OciUrl, signed: &ImageName) -> Result<(), DocumentError> {
    match &url.tag {
        // A pre-release may end in a word that also names a target.
        Some(tag) if *tag == signed.tag() && signed.stream.name() == "stable" => Ok(()),
        Some(tag) if !Claim::of(tag).holds_for(signed) => Err(DocumentError::Mismatch(format!(
            "the measurements are for {signed}, and the tag {tag} names another version or stream. Use a tag that fits, or the digest alone"
        ))),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(tag: &str, name: &str) -> bool {
        check(
            &format!("oci://r.example/os:{tag}").parse().unwrap(),
            &name.parse().unwrap(),
        )
        .is_ok()
    }

    #[test]
    fn a_version_or_a_stream_holds_for_the_image_that_it_names() {
        for (tag, name) in [
            ("v2.25.0", "v2.25.0"),
            ("v2.25.0-metal-arm64", "v2.25.0"),
            ("v2.25.0-metal", "v2.25.0-metal"),
            ("2.25.0", "v2.25.0"),
            ("v2.25.0-aws-sev-snp-x86_64", "v2.25.0"),
            ("v2.25.0-rc.1-QCOW2", "v2.25.0-rc.1"),
            ("v2.25.0-debug-arm64", "stream/debug/v2.25.0"),
            ("v2.25.0-pre.1", "ref/main/stream/nightly/v2.25.0-pre.1"),
            ("Stable", "v2.20.0"),
            ("nightly-amd64", "ref/main/stream/nightly/v2.25.0"),
        ] {
            assert!(holds(tag, name), "{tag} for {name}");
        }
    }

    #[test]
    fn a_version_or_a_stream_holds_for_no_other_image() {
        for (tag, name) in [
            ("v2.25.0", "v2.20.0"),
            ("v2.25.0-amd64", "v2.20.0"),
            ("v2.25.0", "v2.25.0-rc.1"),
            ("v2.25.0-rc.1", "v2.25.0"),
            ("v2.25.0", "stream/debug/v2.25.0"),
            ("v2.25.0", "ref/main/stream/nightly/v2.25.0"),
            ("v2.25.0-pre.1", "ref/main/stream/console/v2.25.0-pre.1"),
            ("stable", "stream/debug/v2.25.0"),
            ("stable-amd64", "stream/console/v2.25.0"),
        ] {
            assert!(!holds(tag, name), "{tag} for {name}");
        }
    }

    #[test]
    fn any_other_tag_binds_nothing() {
        for tag in ["latest", "v2.25", "unstable", "not-stable", "raw", "1"] {
            assert!(holds(tag, "stream/debug/v2.20.0"), "{tag}");
        }
    }
}
