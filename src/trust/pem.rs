//! PEM as people paste it: any line ends and indentation, or all on one line.

use base64::prelude::{BASE64_STANDARD, Engine};

/// Decodes base64 that may be wrapped or padded with white space.
pub fn base64(text: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD
        .decode(text.split_whitespace().collect::<String>())
        .ok()
}

/// The label and bytes of each block. A block that cannot be decoded has no bytes.
pub fn blocks(text: &str) -> Vec<(String, Option<Vec<u8>>)> {
    let block = |rest: &str| {
        let (label, rest) = rest.split_once("-----")?;
        let body = rest
            .split_once("-----END")
            .map(|(body, _)| body.replace("\\n", ""));
        Some((
            label.trim().to_ascii_uppercase(),
            body.as_deref().and_then(base64),
        ))
    };
    text.split("-----BEGIN").skip(1).filter_map(block).collect()
}
