//! The initrd that the stub puts together of several sections, and that the kernel measures.

use super::error::BootError;
use super::kernel_image::KernelImage;
use super::pe::Section;
use super::reader::{Content, Hasher, Sha256};

const FOLDER: &str = ".extra";
const FOLDER_MODE: u32 = 0o40555;
const FILE_MODE: u32 = 0o100_444;

pub struct Piece<'a> {
    pub section: &'a Section,
    /// Set if the stub wraps the section in an archive, as a file of this name.
    file_name: Option<&'static str>,
}

pub fn pieces(image: &KernelImage) -> Vec<Piece<'_>> {
    let mut order = Vec::new();
    if image.stub.loads_microcode() {
        order.push((".ucode", None));
    }
    order.push((".initrd", None));
    order.push((".pcrsig", Some("tpm2-pcr-signature.json")));
    order.push((".pcrpkey", Some("tpm2-pcr-public-key.pem")));
    if image.stub.puts_os_release_into_the_initrd() {
        order.push((".osrel", Some("os-release")));
    }

    let mut pieces = Vec::new();
    for (name, file_name) in order {
        if let Some(section) = image.section(name) {
            pieces.push(Piece { section, file_name });
        }
    }
    pieces
}

/// The digest of two or more pieces, each of which is padded. The stub hands a lone piece on as it
/// is.
pub fn digest_of_joined(pieces: &[Piece], file: &mut dyn Content) -> Result<Sha256, BootError> {
    let mut hasher = Hasher::default();
    for piece in pieces {
        let length = piece.section.length();
        if let Some(name) = piece.file_name {
            hasher.update(&cpio_header(1, FOLDER_MODE, FOLDER, 0));
            let path = format!("{FOLDER}/{name}");
            hasher.update(&cpio_header(2, FILE_MODE, &path, length));
        }
        let mut content = piece.section.content(file);
        content.hash_range(0..length, &mut hasher)?;
        hasher.update(padding(length));
        if piece.file_name.is_some() {
            // The stub spells only this header's hex digits in upper case.
            hasher.update(&cpio_header(0, 0, "TRAILER!!!", 0).to_ascii_uppercase());
        }
    }
    Ok(hasher.finish())
}

/// All of an entry in cpio's "newc" format that comes before its data.
fn cpio_header(inode: u32, mode: u32, name: &str, data_length: u64) -> Vec<u8> {
    let links = 1;
    let name_length = name.len() as u64 + 1;
    // The zeros are the owner, the group, the time, four device numbers and a checksum.
    let fields = [
        inode.into(),
        mode.into(),
        0,
        0,
        links,
        0,
        data_length,
        0,
        0,
        0,
        0,
        name_length,
        0,
    ];
    let fields = fields.map(|field| format!("{field:08x}")).concat();
    let mut header = format!("070701{fields}{name}\0").into_bytes();
    header.extend(padding(header.len() as u64));
    header
}

/// The zeros that bring a length to a multiple of four.
fn padding(length: u64) -> &'static [u8] {
    match length % 4 {
        1 => &[0; 3],
        2 => &[0; 2],
        3 => &[0; 1],
        _ => &[],
    }
}
