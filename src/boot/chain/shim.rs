//! shim, which a distribution has had signed for Secure Boot, and which starts the program beside it.

use object::read::pe::PeFile64;
use object::{Object, ObjectSection};

use super::firmware::{FOLDER, Firmware};
use crate::boot::error::{BootError, unsupported};
use crate::boot::esp::FileSystem;
use crate::boot::kernel_image::KernelImage;
use crate::boot::reader::Content;
use crate::format::text::quoted;

/// Earlier ones leave it to each loader whether the firmware measures a program as well.
const KNOWN_VERSION: &str = "16.1";
/// It has about one mebibyte.
const MOST_BYTES: usize = 8 << 20;

pub struct Shim {
    /// Without keys of its own, it leaves the loading of further programs to the firmware.
    has_keys: bool,
    /// The whole file.
    bytes: Vec<u8>,
}

impl Shim {
    /// `None` if the program is another.
    pub fn identify(file: &mut dyn Content) -> Result<Option<Self>, BootError> {
        if file.length() > MOST_BYTES as u64 {
            return Ok(None);
        }
        // Its sections have long names, which are in a table at the end of the file.
        let bytes = file.head(MOST_BYTES)?;
        let Ok(program) = PeFile64::parse(bytes.as_slice()) else {
            return Ok(None);
        };
        let section = |name| {
            program
                .section_by_name(name)
                .and_then(|section| section.data().ok())
                .unwrap_or_default()
        };
        let ident = String::from_utf8_lossy(section(".data.ident"));
        let Some((version, _)) = ident
            .strip_prefix("UEFI SHIM\n$Version: ")
            .and_then(|rest| rest.split_once(" $"))
        else {
            return Ok(None);
        };
        if version != KNOWN_VERSION {
            return Err(unsupported(format!(
                "it is shim {}, and only {KNOWN_VERSION} is known",
                quoted(version)
            )));
        }
        // The section begins with the lengths of the keys that it trusts and of those that it denies.
        let has_keys = section(".vendor_cert")
            .iter()
            .take(8)
            .any(|byte| *byte != 0);
        Ok(Some(Self { has_keys, bytes }))
    }

    pub fn name() -> String {
        format!("shim {KNOWN_VERSION}")
    }

    /// The path of the program that it starts.
    pub fn second_stage(
        &self,
        esp: &FileSystem,
        firmware: Firmware,
        secure_boot: bool,
    ) -> Result<String, BootError> {
        let suffix = firmware.suffix;
        for name in esp.names_in(FOLDER)? {
            let lower = name.to_ascii_lowercase();
            let effect = if lower == format!("fb{suffix}.efi") {
                "shim would start in place of the image, to make boot entries"
            } else if lower == "options.csv" {
                "can make shim start another program"
            } else if secure_boot
                && (lower.starts_with("revocations") || lower.starts_with("shim_certificate"))
            {
                "shim would measure too"
            } else {
                continue;
            };
            return Err(unsupported(format!(
                "{FOLDER} holds {}, which {effect}",
                quoted(&name)
            )));
        }
        if secure_boot && !self.has_keys {
            return Err(unsupported(
                "its shim has no keys of its own, and no such shim has been booted with Secure Boot",
            ));
        }

        // The name is chosen when shim is built.
        let name = format!("grub{suffix}.efi");
        let wide: Vec<_> = name.encode_utf16().flat_map(u16::to_le_bytes).collect();
        if !self.bytes.windows(wide.len()).any(|window| window == wide) {
            return Err(unsupported(format!(
                "its shim was built to start another program than {name}"
            )));
        }
        Ok(format!("{FOLDER}/{name}"))
    }
}

/// With Secure Boot, shim lets a kernel pass unmeasured only if it has seen it as a section of the image.
pub fn check_knows_the_kernel(image: &KernelImage) -> Result<(), BootError> {
    if image
        .section(".linux")
        .is_some_and(|section| section.is_readable_content)
    {
        return Ok(());
    }
    Err(unsupported(
        "its section .linux is not flagged as readable data, so shim would take the kernel for a program of its own",
    ))
}
