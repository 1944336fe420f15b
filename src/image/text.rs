//! Text as people save it, and text from outside made safe to show.

use super::{DocumentError, malformed};

const BOM: char = '\u{feff}';

/// How a file's text was stored, so that it can be written back the same way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Encoding {
    /// Bytes per code unit: 1, 2 or 4.
    width: usize,
    big_endian: bool,
    bom: bool,
}

impl Encoding {
    /// Without a mark, the zero bytes of the first character tell: every format read here starts with ASCII.
    fn of(bytes: &[u8]) -> Self {
        let (width, big_endian, bom) = match bytes {
            [0xef, 0xbb, 0xbf, ..] => (1, false, true),
            [0xff, 0xfe, 0, 0, ..] => (4, false, true),
            [0, 0, 0xfe, 0xff, ..] => (4, true, true),
            [0xff, 0xfe, ..] => (2, false, true),
            [0xfe, 0xff, ..] => (2, true, true),
            [1..=0xff, 0, 0, 0, ..] => (4, false, false),
            [0, 0, 0, 1..=0xff, ..] => (4, true, false),
            [1..=0xff, 0, ..] => (2, false, false),
            [0, 1..=0xff, ..] => (2, true, false),
            _ => (1, false, false),
        };
        Self {
            width,
            big_endian,
            bom,
        }
    }

    pub fn encode(self, text: &str) -> Vec<u8> {
        let text: String = self
            .bom
            .then_some(BOM)
            .into_iter()
            .chain(text.chars())
            .collect();
        let mut bytes: Vec<u8> = match self.width {
            1 => text.into_bytes(),
            2 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => text
                .chars()
                .flat_map(|c| u32::from(c).to_le_bytes())
                .collect(),
        };
        self.swap(&mut bytes);
        bytes
    }

    /// Turns code units from this encoding's byte order to little-endian, or back.
    fn swap(self, bytes: &mut [u8]) {
        if self.big_endian {
            bytes.chunks_mut(self.width).for_each(<[u8]>::reverse);
        }
    }
}

/// Decodes UTF-8, UTF-16 or UTF-32, and drops a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, DocumentError> {
    decode_with_encoding(bytes).map(|(text, _)| text)
}

pub fn decode_with_encoding(bytes: &[u8]) -> Result<(String, Encoding), DocumentError> {
    let encoding = Encoding::of(bytes);
    let mut units = bytes.to_vec();
    encoding.swap(&mut units);
    let whole = units.len().is_multiple_of(encoding.width);
    let text = match encoding.width {
        1 => Some(String::from_utf8(units).map_err(|error| {
            let line = bytes[..error.utf8_error().valid_up_to()]
                .split(|byte| *byte == b'\n')
                .count();
            malformed(format!(
                "line {line} is not UTF-8; save the file as UTF-8 or UTF-16"
            ))
        })?),
        2 => char::decode_utf16(
            units
                .as_chunks()
                .0
                .iter()
                .map(|unit| u16::from_le_bytes(*unit)),
        )
        .map(Result::ok)
        .collect(),
        _ => units
            .as_chunks()
            .0
            .iter()
            .map(|unit| char::from_u32(u32::from_le_bytes(*unit)))
            .collect(),
    };
    let mut text: String = match text {
        Some(text) if whole => text,
        _ => {
            return Err(malformed(format!(
                "it starts like UTF-{} text, but is not",
                encoding.width * 8
            )));
        }
    };
    if encoding.bom {
        text.drain(..BOM.len_utf8());
    }
    Ok((text, encoding))
}

/// Drops surrounding white space, and the invisible characters that come along with pasted text.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, BOM | '\u{200b}'))
}

/// Whether a character can move the cursor, end a log line or reorder what is shown.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | BOM)
}

/// One line of at most about `limit` bytes, with unprintable characters escaped.
pub fn printable(text: &str, limit: usize) -> String {
    let mut shown = String::new();
    for c in text.chars() {
        if shown.len() >= limit {
            shown.push('…');
            break;
        }
        if is_unprintable(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// A value from outside, as it appears in a message.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", printable(text, 120))
}

/// Distinct items in their first order, joined for a message.
pub fn listed<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    const MOST: usize = 40;
    let mut distinct = Vec::new();
    for item in items.into_iter().map(|item| item.to_string()) {
        if distinct.len() == MOST {
            distinct.push("…".into());
            break;
        }
        if !distinct.contains(&item) {
            distinct.push(item);
        }
    }
    if distinct.is_empty() {
        "none".into()
    } else {
        distinct.join(", ")
    }
}

/// Whether Kubernetes would take this as an object's name.
pub fn is_object_name(name: &str) -> bool {
    let is_label = |label: &str| {
        let allowed = label
            .bytes()
            .all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        allowed && !label.is_empty() && label.trim_matches('-') == label
    };
    name.len() <= 253 && name.split('.').all(is_label)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_is_read_and_written_back() {
        for width in [1, 2, 4] {
            for (big_endian, bom) in [(false, false), (false, true), (true, false), (true, true)] {
                let bytes = Encoding {
                    width,
                    big_endian,
                    bom,
                }
                .encode("a: é𝄞\r\n");
                let (text, encoding) = decode_with_encoding(&bytes).unwrap();
                assert_eq!(text, "a: é𝄞\r\n");
                assert_eq!(encoding.encode(&text), bytes);
            }
        }
        assert_eq!(decode(b"\xfe\xff\0a\0b").unwrap(), "ab");
    }

    #[test]
    fn broken_text_is_refused_with_its_place() {
        assert!(
            decode(b"a\nb: \xe9\n")
                .unwrap_err()
                .to_string()
                .starts_with("line 2 is not UTF-8")
        );
        assert!(
            decode(b"\xff\xfea\0b")
                .unwrap_err()
                .to_string()
                .contains("UTF-16")
        );
    }

    #[test]
    fn outside_text_cannot_drive_a_terminal() {
        assert_eq!(quoted("a\x1b[2J\n\u{202e}"), r#""a\u{1b}[2J\n\u{202e}""#);
        assert_eq!(printable("abcdef", 3), "abc…");
    }
}
