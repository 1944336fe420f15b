//! Images that must not be used, whoever signed them.

use std::collections::BTreeMap;

use crate::api::{Failure, Reason, RevokedImage};
use crate::format::text;
use crate::image::name::{ImageName, NameError};
use crate::oci::url::OciUrl;

#[derive(Debug, Clone, thiserror::Error)]
enum EntryError {
    #[error(
        "an OCI image is revoked by the name that it is signed with, such as v2.24.1, and not by its URL"
    )]
    Url,
    #[error(transparent)]
    Name(#[from] NameError),
}

#[derive(Clone, Default)]
pub struct Revocations {
    /// The reason that was given for each image, by [`key`].
    reasons: BTreeMap<String, String>,
    /// As they were given.
    names: Vec<ImageName>,
    /// What is wrong with the first entry that cannot be read.
    fault: Option<String>,
}

/// All names of one image have the same key: the short and the long, the early "version uid", and
/// any letter case.
fn key(name: &ImageName) -> String {
    format!("{}/{}", name.stream, name.version).to_ascii_lowercase()
}

fn read_name(given: &str) -> Result<ImageName, EntryError> {
    if OciUrl::is_meant(given) {
        return Err(EntryError::Url);
    }
    Ok(given.parse()?)
}

impl Revocations {
    /// The entries that can be read count, whatever is wrong with the others.
    pub fn read(entries: &[RevokedImage]) -> Self {
        let mut revocations = Self::default();
        for (index, entry) in entries.iter().enumerate() {
            match read_name(&entry.image) {
                Ok(name) => {
                    let reason = text::trim(entry.reason.as_deref().unwrap_or_default());
                    revocations
                        .reasons
                        .entry(key(&name))
                        .or_insert_with(|| reason.into());
                    revocations.names.push(name);
                }
                Err(error) => {
                    let fault = format!("revokedImages[{index}]: {error}");
                    revocations.fault.get_or_insert(fault);
                }
            }
        }
        revocations
    }

    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    pub fn names(&self) -> &[ImageName] {
        &self.names
    }

    pub fn is_empty(&self) -> bool {
        self.reasons.is_empty()
    }

    pub fn contains(&self, name: &ImageName) -> bool {
        self.reason_for(name).is_some()
    }

    pub fn check(&self, name: &ImageName) -> Result<(), Failure> {
        match self.reason_for(name) {
            None => Ok(()),
            Some("") => Err(Reason::ImageRevoked.because(format!("{name} is revoked"))),
            Some(reason) => {
                Err(Reason::ImageRevoked.because(format!("{name} is revoked ({reason})")))
            }
        }
    }

    /// The check before an image is given to anything that boots it. An entry that cannot be read may have been
    /// meant for this one.
    pub fn check_for_upgrade(&self, name: &ImageName) -> Result<(), Failure> {
        self.check(name)?;
        match &self.fault {
            None => Ok(()),
            Some(fault) => Err(Reason::InvalidRepository.because(format!(
                "the repository cannot tell whether {name} is revoked: {fault}"
            ))),
        }
    }

    fn reason_for(&self, name: &ImageName) -> Option<&str> {
        // Most repositories revoke nothing, and every reconcile asks.
        if self.is_empty() {
            return None;
        }
        self.reasons.get(&key(name)).map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn revoking(images: &[&str]) -> Revocations {
        let entry = |image: &&str| RevokedImage {
            image: (*image).into(),
            reason: Some("a debug\nshell".into()),
        };
        Revocations::read(&images.iter().map(entry).collect::<Vec<_>>())
    }

    #[test]
    fn each_spelling_of_a_name_revokes_the_others_and_no_other_image() {
        let images: [&[&str]; 4] = [
            &[
                "v2.24.1",
                " V2.24.1 ",
                "2.24.1",
                "stream/stable/v2.24.1",
                "REF/-/Stream/STABLE/2.24.1",
            ],
            &["stream/debug/v2.24.1", "ref/-/stream/debug/v2.24.1"],
            &[
                "ref/feat/x/stream/nightly/v2.24.1-rc.1",
                "ref/Feat-X/stream/nightly/v2.24.1-RC.1",
                "feat-x-v2.24.1-rc.1",
            ],
            &["v2.24.10"],
        ];
        for listed in images {
            for entry in listed {
                let revocations = revoking(&[entry]);
                for name in images.concat() {
                    let is_revoked = revocations.contains(&name.parse().unwrap());
                    assert_eq!(is_revoked, listed.contains(&name), "{entry} and {name}");
                }
            }
        }
    }

    #[test]
    fn the_refusal_repeats_the_reason_on_one_line() {
        let refusal = revoking(&["2.24.1"]).check(&"v2.24.1".parse().unwrap());
        assert_eq!(
            refusal.unwrap_err().to_string(),
            r"ImageRevoked: v2.24.1 is revoked (a debug\nshell)"
        );
    }

    #[test]
    fn an_unreadable_entry_stops_upgrades_and_leaves_the_others_in_force() {
        for entry in ["", "v2.24", "~2.24", "oci://registry.example/disks:v2.24.0"] {
            let revocations = revoking(&[entry, "v2.24.1"]);
            assert!(
                revocations
                    .fault()
                    .unwrap()
                    .starts_with("revokedImages[0]: ")
            );
            assert!(revocations.contains(&"v2.24.1".parse().unwrap()));
            let refusal = revocations.check_for_upgrade(&"v2.24.0".parse().unwrap());
            assert_eq!(refusal.unwrap_err().reason, Reason::InvalidRepository);
        }
    }
}
