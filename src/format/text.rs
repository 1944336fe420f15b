//! Text as people save it, and text from outside made safe to show.

use super::{DocumentError, malformed};

const BOM: char = '\u{feff}';

/// How a file's text was stored, so that it can be written back the same way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Encoding {
    form: Form,
    has_bom: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Form {
    Utf8,
    Utf16Le,
    Utf16Be,
    Utf32Le,
    Utf32Be,
}

impl Encoding {
    /// Without a mark, the zero bytes of the first character tell: every format read here starts
    /// with ASCII.
    fn of(bytes: &[u8]) -> Self {
        let marked = |form| Self {
            form,
            has_bom: true,
        };
        let unmarked = |form| Self {
            form,
            has_bom: false,
        };
        match bytes {
            [0xef, 0xbb, 0xbf, ..] => marked(Form::Utf8),
            [0xff, 0xfe, 0, 0, ..] => marked(Form::Utf32Le),
            [0, 0, 0xfe, 0xff, ..] => marked(Form::Utf32Be),
            [0xff, 0xfe, ..] => marked(Form::Utf16Le),
            [0xfe, 0xff, ..] => marked(Form::Utf16Be),
            [1..=0xff, 0, 0, 0, ..] => unmarked(Form::Utf32Le),
            [0, 0, 0, 1..=0xff, ..] => unmarked(Form::Utf32Be),
            [1..=0xff, 0, ..] => unmarked(Form::Utf16Le),
            [0, 1..=0xff, ..] => unmarked(Form::Utf16Be),
            _ => unmarked(Form::Utf8),
        }
    }

    pub fn encode(self, text: &str) -> Vec<u8> {
        let text = if self.has_bom {
            format!("{BOM}{text}")
        } else {
            text.into()
        };
        match self.form {
            Form::Utf8 => text.into_bytes(),
            Form::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Form::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            Form::Utf32Le => text
                .chars()
                .map(u32::from)
                .flat_map(u32::to_le_bytes)
                .collect(),
            Form::Utf32Be => text
                .chars()
                .map(u32::from)
                .flat_map(u32::to_be_bytes)
                .collect(),
        }
    }
}

/// Decodes UTF-8, UTF-16 or UTF-32, and drops a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, DocumentError> {
    decode_with_encoding(bytes).map(|(text, _)| text)
}

pub fn decode_with_encoding(bytes: &[u8]) -> Result<(String, Encoding), DocumentError> {
    let encoding = Encoding::of(bytes);
    let mut text = match encoding.form {
        Form::Utf8 => decode_utf8(bytes)?,
        Form::Utf16Le => decode_utf16(bytes, u16::from_le_bytes)?,
        Form::Utf16Be => decode_utf16(bytes, u16::from_be_bytes)?,
        Form::Utf32Le => decode_utf32(bytes, u32::from_le_bytes)?,
        Form::Utf32Be => decode_utf32(bytes, u32::from_be_bytes)?,
    };
    if encoding.has_bom {
        text.drain(..BOM.len_utf8());
    }
    Ok((text, encoding))
}

fn decode_utf8(bytes: &[u8]) -> Result<String, DocumentError> {
    match std::str::from_utf8(bytes) {
        Ok(text) => Ok(text.into()),
        Err(error) => {
            let line = bytes[..error.valid_up_to()]
                .split(|byte| *byte == b'\n')
                .count();
            Err(malformed(format!(
                "line {line} is not UTF-8; save the file as UTF-8 or UTF-16"
            )))
        }
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, DocumentError> {
    let broken = || malformed("it starts like UTF-16 text, but is not");
    let (units, []) = bytes.as_chunks() else {
        return Err(broken());
    };
    char::decode_utf16(units.iter().copied().map(unit))
        .map(|c| c.map_err(|_| broken()))
        .collect()
}

fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, DocumentError> {
    let broken = || malformed("it starts like UTF-32 text, but is not");
    let (units, []) = bytes.as_chunks() else {
        return Err(broken());
    };
    units
        .iter()
        .map(|bytes| char::from_u32(unit(*bytes)).ok_or_else(broken))
        .collect()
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

/// Whether bytes start as HTML or XML does. No document or disk does, but the login or error page
/// of a proxy does.
pub fn is_web_page(bytes: &[u8]) -> bool {
    const OPENINGS: [&str; 14] = [
        "<!doctype",
        "<!--",
        "<?xml",
        "<html",
        "<head",
        "<body",
        "<meta",
        "<title",
        "<script",
        "<style",
        "<center",
        "<div",
        "<h1>",
        "<error>",
    ];
    let start = bytes
        .strip_prefix(b"\xef\xbb\xbf")
        .unwrap_or(bytes)
        .trim_ascii_start();
    OPENINGS.iter().any(|opening| {
        start
            .get(..opening.len())
            .is_some_and(|first| first.eq_ignore_ascii_case(opening.as_bytes()))
    })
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
        for form in [
            Form::Utf8,
            Form::Utf16Le,
            Form::Utf16Be,
            Form::Utf32Le,
            Form::Utf32Be,
        ] {
            for has_bom in [false, true] {
                let encoding = Encoding { form, has_bom };
                let bytes = encoding.encode("a: é𝄞\r\n");
                assert_eq!(
                    decode_with_encoding(&bytes),
                    Ok(("a: é𝄞\r\n".into(), encoding))
                );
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
