//! The versions of systemd's boot stub, and what each of them measures.

use std::fmt;

use super::error::{BootError, unsupported};
use crate::format::text::quoted;

/// Earlier stubs treat the command line in other ways.
const OLDEST: (u32, u32) = (252, 6);
const NEWEST_MAJOR: u32 = 262;
/// From this one on, the stub starts the kernel itself and not through the firmware.
const FIRST_WITH_A_LOADER: u32 = 258;
/// A message that only a stub with that loader has, and one that only a stub without it has.
const MARK_OF_THE_LOADER: &[u8] = b"Inner kernel image contains sections with relocations";
const MARK_OF_NO_LOADER: &[u8] = b"Error loading kernel image: %m";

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
        let Some(loader) = loader_info(mark) else {
            return Err(unsupported("its section .sdmagic names no boot stub"));
        };
        let Some(version) = loader.strip_prefix("systemd-stub ") else {
            return Err(unsupported(format!(
                "it is {}, not systemd-stub",
                quoted(&loader)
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

    /// Red Hat has ported the loader back to a stub that calls itself 257, so that number alone does not tell.
    pub fn check_is_as_its_version_says(&self, constants: &[u8]) -> Result<(), BootError> {
        let has = |mark: &[u8]| constants.windows(mark.len()).any(|window| window == mark);
        let is_red_hats = self.major == 257 && self.version.contains(".el");
        let why = if self.starts_the_kernel_itself() {
            has(MARK_OF_NO_LOADER).then_some("has the kernel loader of an earlier release")
        } else if has(MARK_OF_THE_LOADER) {
            Some(
                "has the kernel loader of a later release, and what else it has taken over is not known",
            )
        } else {
            (is_red_hats && !has(MARK_OF_NO_LOADER))
                .then_some("may have the kernel loader of a later release")
        };
        match why {
            Some(why) => Err(unsupported(format!("its {self} {why}"))),
            None => Ok(()),
        }
    }

    pub fn major(&self) -> u32 {
        self.major
    }

    pub fn starts_the_kernel_itself(&self) -> bool {
        self.major >= FIRST_WITH_A_LOADER
    }

    /// Why the disk does not determine what the kernel puts into register 9, if it does not.
    pub fn changes_the_kernels_inputs(&self) -> Option<&'static str> {
        match self.major {
            ..FIRST_WITH_A_LOADER => None,
            FIRST_WITH_A_LOADER..=260 => {
                Some("no boot has shown what the stubs 258 to 260 hand to the kernel")
            }
            _ => Some(
                "the stub may add a secret of the machine's to the initrd, and its consoles to the command line",
            ),
        }
    }

    pub fn reads_global_extensions(&self) -> bool {
        self.major >= 258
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

/// The program and version that the content of `.sdmagic` names, such as `systemd-boot 257.7`.
pub fn loader_info(mark: &[u8]) -> Option<String> {
    let mark = String::from_utf8_lossy(mark);
    let (loader, _) = mark
        .strip_prefix("#### LoaderInfo: ")?
        .split_once(" ####")?;
    Some(loader.into())
}

/// The major and minor number in a version such as `257.7-1.fc42`. A build from between two major
/// releases has none, since it may follow the rules of either.
pub fn release_of(version: &str) -> Option<(u32, u32)> {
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
