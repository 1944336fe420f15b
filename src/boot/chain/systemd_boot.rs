//! systemd-boot, with a menu that has one entry.
//!
//! It measures its `loader.conf` into register 5, which is not predicted. With one entry, no setting in that file can make
//! it start another program.

use super::firmware::Firmware;
use crate::boot::error::{BootError, unsupported};
use crate::boot::esp::FileSystem;
use crate::boot::kernel_image::KernelImage;
use crate::boot::reader::Content;
use crate::boot::stub::release_of;
use crate::format::text::{listed, quoted};

const IMAGES: &str = "EFI/Linux";
/// An image without one of these in its `.osrel` gets no entry.
const TITLE_KEYS: [&str; 4] = ["PRETTY_NAME", "IMAGE_ID", "NAME", "ID"];
const MOST_OS_RELEASE_BYTES: usize = 64 << 10;

pub struct SystemdBoot {
    pub name: String,
    pub major: u32,
}

impl SystemdBoot {
    /// `loader` is what its `.sdmagic` names. `None` if that is another program.
    pub fn identify(loader: &str) -> Result<Option<Self>, BootError> {
        let Some(version) = loader.strip_prefix("systemd-boot ") else {
            return Ok(None);
        };
        match release_of(version) {
            Some((major, _)) => Ok(Some(Self {
                name: loader.into(),
                major,
            })),
            None => Err(unsupported(format!(
                "it is systemd-boot {}, which is no release",
                quoted(version)
            ))),
        }
    }
}

/// The one kernel image that it starts.
pub struct Entry {
    pub path: String,
    /// The folders from which that may take extras. Its name may have a counter of boots, which the folder's lacks.
    pub folders_of_extras: Vec<String>,
}

pub fn only_entry(
    esp: &FileSystem,
    firmware: Firmware,
    secure_boot: bool,
) -> Result<Entry, BootError> {
    esp.check_is_empty("loader/entries", "gives systemd-boot a choice of entries")?;
    esp.check_is_empty(
        "EFI/systemd/drivers",
        "is loaded by systemd-boot, and enters register 4",
    )?;
    if !secure_boot {
        esp.check_is_empty("loader/keys", "lets systemd-boot turn Secure Boot on. If the machine boots with that, give --secure-boot")?;
    }
    let shell = format!("shell{}.efi", firmware.suffix);
    for program in [
        "EFI/Microsoft/Boot/bootmgfw.efi",
        "System/Library/CoreServices/boot.efi",
        &shell,
    ] {
        if esp.has(program)? {
            return Err(unsupported(format!(
                "{program} gives systemd-boot a choice of entries"
            )));
        }
    }

    let names = esp.names_in(IMAGES)?;
    let ending_in = |ending: &'static str| {
        names
            .iter()
            .filter(move |name| name.to_ascii_lowercase().ends_with(ending))
    };
    let is_passed_over =
        |name: &str| name.starts_with('.') || name.to_ascii_lowercase().starts_with("auto-");
    let images: Vec<_> = ending_in(".efi")
        .filter(|name| !is_passed_over(name))
        .collect();
    match images[..] {
        [only] => Ok(Entry {
            path: format!("{IMAGES}/{only}"),
            folders_of_extras: ending_in(".extra.d")
                .map(|name| format!("{IMAGES}/{name}"))
                .collect(),
        }),
        [] => Err(unsupported(format!(
            "{IMAGES} holds no kernel image for systemd-boot to start"
        ))),
        _ => Err(unsupported(format!(
            "{IMAGES} gives systemd-boot a choice of entries: {}",
            listed(images.iter().take(8).map(|name| quoted(name)))
        ))),
    }
}

pub fn check_is_an_entry(image: &KernelImage, file: &mut dyn Content) -> Result<(), BootError> {
    let os_release = match image.section(".osrel") {
        Some(section) => section.content(file).head(MOST_OS_RELEASE_BYTES)?,
        None => Vec::new(),
    };
    let os_release = String::from_utf8_lossy(&os_release);
    let mut settings = os_release
        .split(['\r', '\n'])
        .filter_map(|line| line.trim().split_once('='));
    if settings.any(|(key, value)| TITLE_KEYS.contains(&key) && !value.is_empty()) {
        return Ok(());
    }
    Err(unsupported(format!(
        "it has no section .osrel with one of {}, so systemd-boot would not start it",
        listed(TITLE_KEYS)
    )))
}
