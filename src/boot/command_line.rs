//! The kernel's command line: as the stub hands it on, and what it says of the image.

use std::fmt;

use super::error::{BootError, unsupported};
use super::reader::{Sha256, sha256};
use super::stub::Stub;
use crate::format::text::quoted;
use crate::image::target::{Csp, Variant};

const CSP: &str = "constel.csp";
const VARIANT: &str = "constel.attestation-variant";

#[derive(Debug, Clone)]
pub struct CommandLine(String);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Switch {
    Absent,
    Off,
    On,
}

/// The command line names another cloud or variant than the disk is meant for.
#[derive(Debug, thiserror::Error)]
#[error("its command line has {}, which is not for {meant}", quoted(word))]
pub struct OtherTarget {
    word: String,
    meant: String,
}

impl CommandLine {
    /// Reads the content of `.cmdline`.
    pub(super) fn read(section: &[u8], stub: &Stub) -> Result<Self, BootError> {
        let before_nul = section.split(|byte| *byte == 0).next().unwrap_or_default();
        let Ok(text) = str::from_utf8(before_nul) else {
            return Err(unsupported("its command line is not valid UTF-8"));
        };
        if let Some(wide) = text.chars().find(|c| c.len_utf16() > 1) {
            return Err(unsupported(format!(
                "its command line has U+{:X}, and firmware has no characters beyond U+FFFF",
                u32::from(wide)
            )));
        }

        let becomes_a_space = |c: char| c < ' ' || (c == '\u{7f}' && stub.trims_both_ends());
        let spaced = text.replace(becomes_a_space, " ");
        let trimmed = if stub.trims_both_ends() {
            spaced.trim_matches(' ')
        } else {
            spaced.trim_end_matches(' ')
        };
        if trimmed.is_empty() {
            return Err(unsupported("its command line is blank"));
        }
        let command_line = Self(trimmed.into());
        if !command_line.values("noinitrd").is_empty() {
            return Err(unsupported(
                "its command line has noinitrd, with which the kernel may leave the initrd out of register 9",
            ));
        }
        Ok(command_line)
    }

    /// The kernel measures it as it gets it from the stub: in UTF-16, with a NUL at its end.
    pub(super) fn digest(&self) -> Sha256 {
        let units = self.0.encode_utf16().chain([0]);
        sha256(&units.flat_map(u16::to_le_bytes).collect::<Vec<_>>())
    }

    /// Whether the image runs Constellation's debug daemon.
    pub fn is_debug(&self) -> bool {
        // Early images with a unified kernel image have the longer word.
        ["constel.debug", "constellation.debug"]
            .iter()
            .any(|word| !self.values(word).is_empty())
    }

    /// Whether the image logs root in on its console.
    pub fn opens_the_console(&self) -> bool {
        !self.values("constel.console").is_empty()
    }

    /// Whether the initrd hands over to a root file system.
    pub(super) fn names_a_root(&self) -> bool {
        ["root", "roothash", "usrhash", "mount.usr", "init"]
            .iter()
            .any(|key| !self.values(key).is_empty())
    }

    pub(super) fn words(&self) -> impl Iterator<Item = &str> {
        self.0.split(' ')
    }

    /// A switch of systemd's, which has these keys. It is off only if every word says so.
    pub(super) fn switch(&self, keys: &[&str]) -> Switch {
        let values: Vec<_> = keys.iter().flat_map(|key| self.values(key)).collect();
        if values.is_empty() {
            Switch::Absent
        } else if values
            .iter()
            .all(|value| ["0", "no", "false", "off"].contains(&value.as_str()))
        {
            Switch::Off
        } else {
            Switch::On
        }
    }

    /// The cloud, if it names exactly one.
    pub fn csp(&self) -> Option<Csp> {
        self.only_value(CSP)
    }

    /// The attestation variant, if it names exactly one.
    pub fn variant(&self) -> Option<Variant> {
        self.only_value(VARIANT)
    }

    /// A command line that names nothing suits every target.
    pub fn check_is_for(
        &self,
        csp: Option<Csp>,
        variant: Option<Variant>,
    ) -> Result<(), OtherTarget> {
        if let Some(csp) = csp {
            self.check_names_only(CSP, &[csp], csp)?;
            self.check_names_only(VARIANT, &csp.variants(), csp)?;
        }
        // Any disk can be judged by a plain TPM, or not at all.
        if let Some(variant) = variant.filter(|variant| !variant.is_general()) {
            self.check_names_only(VARIANT, &[variant], variant)?;
        }
        Ok(())
    }

    fn check_names_only<T: std::str::FromStr + PartialEq>(
        &self,
        key: &str,
        suitable: &[T],
        meant: impl fmt::Display,
    ) -> Result<(), OtherTarget> {
        for value in self.values(key) {
            if !value.parse().is_ok_and(|named| suitable.contains(&named)) {
                return Err(OtherTarget {
                    word: format!("{key}={value}"),
                    meant: meant.to_string(),
                });
            }
        }
        Ok(())
    }

    fn only_value<T: std::str::FromStr>(&self, key: &str) -> Option<T> {
        let mut values = self.values(key);
        values.dedup();
        match values.as_slice() {
            [only] => only.parse().ok(),
            _ => None,
        }
    }

    /// One for each word with this key. A bare word has the empty value. As in systemd, quotes are
    /// no part of a word.
    pub(super) fn values(&self, key: &str) -> Vec<String> {
        let mut values = Vec::new();
        for word in self.0.replace(['"', '\''], "").split(' ') {
            let (name, value) = word.split_once('=').unwrap_or((word, ""));
            if name == key {
                values.push(value.into());
            }
        }
        values
    }
}

impl fmt::Display for CommandLine {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
