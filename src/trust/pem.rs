//! PEM as people paste it: any line ends and indentation, or all on one line.

use base64::prelude::{BASE64_STANDARD, Engine};

/// Decodes base64 that may be wrapped or padded with white space.
pub fn base64(text: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD
        .decode(text.split_whitespace().collect::<String>())
        .ok()
}

pub struct Block {
    /// In upper case, such as `PUBLIC KEY`.
    pub label: String,
    /// Absent if the block is cut short or is not base64.
    pub der: Option<Vec<u8>>,
}

pub fn blocks(text: &str) -> Vec<Block> {
    text.split("-----BEGIN").skip(1).filter_map(block).collect()
}

/// Reads what follows `-----BEGIN`.
fn block(text: &str) -> Option<Block> {
    let (label, rest) = text.split_once("-----")?;
    let der = match rest.split_once("-----END") {
        // A key that was pasted from JSON has its line ends escaped.
        Some((body, _)) => base64(&body.replace("\\n", "")),
        None => None,
    };
    Some(Block {
        label: label.trim().to_ascii_uppercase(),
        der,
    })
}
