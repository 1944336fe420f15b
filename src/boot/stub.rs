//! The versions of systemd's boot stub, and what each of them measures.

use std::fmt;

use super::error::{BootError, unsupported};
use crate::format::text::quoted;

/// Earlier stubs treat the command line in other ways.
const OLDEST: (u32, u32) = (252, 6);
/// Later stubs start the kernel without the firmware, and may add a machine's own secret to the
/// initrd.
const NEWEST_MAJOR: u32 = 257;

/// The sections that enter register 11, in that order, each with the first stub that measures it.
pub const MEASURED_SECTIONS: [(&str, u32); 10] = [
    (".linux", 252),
    (".osrel", 252),
    (".cmdline", 252),
    (".initrd", 252),
    (".ucode", 256),
    (".splash", 252),
    (".dtb", 252),
    (".uname", 254),
    (".sbat", 254),
    (".pcrpkey", 252),
];

/// A stub whose rules are known.
#[derive(Debug, Clone)]
pub struct Stub {
    /// As the stub gives it, with the suffix of its distribution.
    version: String,
    major: u32,
}

impl Stub {
    /// Reads the content of `.sdmagic`.
    pub fn identify(mark: &[u8]) -> Result<Self, BootError> {
        let mark = String::from_utf8_lossy(mark);
        let loader = mark
            .strip_prefix("#### LoaderInfo: ")
            .and_then(|rest| rest.split_once(" ####"));
        let Some((loader, _)) = loader else {
            return Err(unsupported("its section .sdmagic names no boot stub"));
        };
        let Some(version) = loader.strip_prefix("systemd-stub ") else {
            return Err(unsupported(format!(
                "it is {}, not systemd-stub",
                quoted(loader)
            )));
        };
        match release_of(version) {
            Some(release @ (major, _)) if release >= OLDEST && major <= NEWEST_MAJOR => Ok(Self {
                version: version.into(),
                major,
            }),
            _ => Err(unsupported(format!(
                "it has systemd-stub {}, and only the releases from {}.{} to {NEWEST_MAJOR} are known",
                quoted(version),
                OLDEST.0,
                OLDEST.1
            ))),
        }
    }

    pub fn measured_sections(&self) -> impl Iterator<Item = &'static str> + use<> {
        let major = self.major;
        let known = MEASURED_SECTIONS
            .into_iter()
            .filter(move |(_, since)| major >= *since);
        known.map(|(name, _)| name)
    }

    /// Whether it also drops a command line's leading spaces, and takes U+007F for a space.
    pub fn trims_both_ends(&self) -> bool {
        self.major >= 255
    }

    pub fn loads_microcode(&self) -> bool {
        self.major >= 256
    }

    pub fn puts_os_release_into_the_initrd(&self) -> bool {
        self.major >= 257
    }
}

impl fmt::Display for Stub {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "systemd-stub {}", self.version)
    }
}

/// The major and minor number in a version such as `257.7-1.fc42`. A build from between two major
/// releases has none, since it may follow the rules of either.
fn release_of(version: &str) -> Option<(u32, u32)> {
    let (major, rest) = leading_number(version.strip_prefix('v').unwrap_or(version))?;
    if let Some(rest) = rest.strip_prefix('.') {
        return Some((major, leading_number(rest)?.0));
    }
    let is_before_the_release = ["~", "-rc", "-devel"]
        .iter()
        .any(|mark| rest.starts_with(mark));
    // Git describes a later commit as `255-123-gabcdef`, and Fedora as `255^20240101`.
    let is_after_the_release = rest.contains("-g") || rest.starts_with('^');
    if is_before_the_release || is_after_the_release {
        return None;
    }
    Some((major, 0))
}

fn leading_number(text: &str) -> Option<(u32, &str)> {
    let end = text
        .find(|c: char| !c.is_ascii_digit())
        .unwrap_or(text.len());
    Some((text[..end].parse().ok()?, &text[end..]))
}
