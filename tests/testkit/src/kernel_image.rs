//! Unified kernel images that have the right form, and that nothing could boot.

/// Where the fields of a program from `Program::bytes` are.
pub mod at {
    pub const MACHINE: usize = 0x44;
    pub const SYMBOL_TABLE: usize = 0x4c;
    pub const IMAGE_VERSION: usize = 0x84;
    pub const SIZE_OF_IMAGE: usize = 0x90;
    pub const SIZE_OF_HEADERS: usize = 0x94;
    pub const CHECKSUM: usize = 0x98;
    pub const DIRECTORY_COUNT: usize = 0xc4;
    pub const CERTIFICATE_ENTRY: usize = 0xe8;
    const SECTION_TABLE: usize = 0x148;

    pub fn section_header(index: usize) -> usize {
        SECTION_TABLE + 40 * index
    }

    pub fn virtual_size(index: usize) -> usize {
        section_header(index) + 8
    }

    pub fn virtual_address(index: usize) -> usize {
        section_header(index) + 12
    }

    pub fn raw_size(index: usize) -> usize {
        section_header(index) + 16
    }

    pub fn flags(index: usize) -> usize {
        section_header(index) + 36
    }

    pub fn raw_pointer(index: usize) -> usize {
        section_header(index) + 20
    }
}

pub const HEADER_BYTES: usize = 0x400;

/// Overwrites a little-endian field of four bytes.
pub fn set(bytes: &mut [u8], offset: usize, value: usize) {
    bytes[offset..offset + 4].copy_from_slice(&u32::try_from(value).unwrap().to_le_bytes());
}

/// A PE32+ program, for x86-64 unless it says otherwise.
#[derive(Clone, Default)]
pub struct Program {
    pub is_for_arm64: bool,
    pub sections: Vec<(String, Vec<u8>)>,
}

impl Program {
    /// A kernel image with only the sections that it must have, in the order `.sdmagic`, `.cmdline`,
    /// `.initrd`, `.linux`.
    pub fn kernel_image(stub_version: &str, command_line: &str) -> Self {
        let mark = format!("#### LoaderInfo: systemd-stub {stub_version} ####\0");
        Self::default()
            .with(".sdmagic", mark)
            .with(".cmdline", command_line)
            .with(".initrd", "initrd")
            .with(
                ".linux",
                Self::default().with(".text", "kernel").as_linux("6.12"),
            )
    }

    /// The same for arm64, with a kernel whose EFI code has this major version.
    pub fn on_arm64(self, efi_code: usize) -> Self {
        let mut kernel = Self {
            is_for_arm64: true,
            ..Self::default()
        }
        .with(".text", "kernel")
        .bytes();
        set(&mut kernel, at::IMAGE_VERSION, efi_code);
        kernel[0x38..0x3c].copy_from_slice(b"ARM\x64");
        Self {
            is_for_arm64: true,
            ..self
        }
        .with(".linux", kernel)
    }

    pub fn systemd_boot(version: &str) -> Self {
        Self::default().with(
            ".sdmagic",
            format!("#### LoaderInfo: systemd-boot {version} ####\0"),
        )
    }

    /// A shim that starts `grubx64.efi`. `keys` is the length of the keys that it was built with.
    pub fn shim(version: &str, keys: u8) -> Vec<u8> {
        let second_stage: Vec<_> = "\\grubx64.efi"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        let sections = Self::default()
            .with("/4", format!("UEFI SHIM\n$Version: {version} $\n"))
            .with("/16", [keys, 0, 0, 0])
            .with(".data", second_stage);
        let mut file = sections.bytes();
        let long_names = b".data.ident\0.vendor_cert\0";
        let end = file.len();
        set(&mut file, at::SYMBOL_TABLE, end);
        file.extend([0; 4]);
        set(&mut file, end, 4 + long_names.len());
        file.extend(long_names);
        file
    }

    /// Replaces the section of this name, or adds it.
    pub fn with(mut self, name: &str, content: impl AsRef<[u8]>) -> Self {
        let content = content.as_ref().to_vec();
        match self.sections.iter_mut().find(|(known, _)| known == name) {
            Some((_, old)) => *old = content,
            None => self.sections.push((name.into(), content)),
        }
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.sections.retain(|(known, _)| known != name);
        self
    }

    /// Its bytes, with the header in which a kernel names its version. That leaves room for four
    /// sections.
    pub fn as_linux(&self, version: &str) -> Vec<u8> {
        let mut file = self.bytes();
        file[0x202..0x206].copy_from_slice(b"HdrS");
        let version_after_header = 0x100;
        set(&mut file, 0x20e, version_after_header);
        file[0x200 + version_after_header..][..version.len()].copy_from_slice(version.as_bytes());
        file
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut file = vec![0; HEADER_BYTES];
        file[..2].copy_from_slice(b"MZ");
        set(&mut file, 0x3c, 0x40);
        file[0x40..0x44].copy_from_slice(b"PE\0\0");
        let machine = if self.is_for_arm64 { 0xaa64 } else { 0x8664 };
        set(&mut file, at::MACHINE, machine | self.sections.len() << 16);
        let size_of_optional_header = 240;
        set(&mut file, 0x54, size_of_optional_header);
        let pe32_plus = 0x20b;
        set(&mut file, 0x58, pe32_plus);
        set(&mut file, at::SIZE_OF_HEADERS, HEADER_BYTES);
        set(&mut file, at::DIRECTORY_COUNT, 16);

        let mut address = 0x1000;
        for (index, (name, content)) in self.sections.iter().enumerate() {
            let start = file.len();
            let stored = content.len().next_multiple_of(512);
            file[at::section_header(index)..][..name.len()].copy_from_slice(name.as_bytes());
            set(&mut file, at::virtual_size(index), content.len());
            set(&mut file, at::virtual_address(index), address);
            set(&mut file, at::raw_size(index), stored);
            set(&mut file, at::raw_pointer(index), start);
            file.extend(content);
            file.resize(start + stored, 0);
            address += content.len().next_multiple_of(0x1000);
        }
        set(&mut file, at::SIZE_OF_IMAGE, address);
        file
    }
}
