//! What a server says of a request that has failed, made fit for a status or a log.

use std::io::Read;
use std::time::Duration;

use reqwest::Response;
use serde_json::Value;

use crate::format::text::printable;
use crate::source::unpack::Compression;

const MOST_BYTES_READ: usize = 8 << 10;
const MOST_BYTES_SHOWN: usize = 300;
/// The status has said what matters, so a body that is slow to come is not waited for.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// A longer run that has digits in it is no word, and may be a token that the server repeats in its
/// own spelling.
const LONGEST_WORD: usize = 32;

#[derive(Debug, Default)]
pub struct Explanation {
    /// Such as `NoSuchKey` or `NAME_UNKNOWN`. A registry may give several.
    codes: Vec<String>,
    /// The codes with their messages, or else the text of the body. Empty if there is none.
    pub text: String,
    /// Whether the text is that of a web page.
    pub is_a_page: bool,
}

/// One error of S3's or of a registry's.
struct Coded {
    code: String,
    message: String,
}

impl Explanation {
    /// Some servers repeat the request, so its secrets are taken out.
    pub(super) async fn read(response: &mut Response, secrets: &[String]) -> Self {
        let start = tokio::time::timeout(LONGEST_WAIT, start_of(response)).await;
        Self::of(&start.unwrap_or_default(), secrets)
    }

    pub fn of(body: &[u8], secrets: &[String]) -> Self {
        let body = String::from_utf8_lossy(body);
        let json: Value = serde_json::from_str(&body).unwrap_or_default();
        let mut errors = errors_of_a_registry(&json);
        errors.extend(error_of_aws(&body));

        let is_a_page = errors.is_empty() && body.trim_start().starts_with('<');
        let text = if !errors.is_empty() {
            let sentences: Vec<_> = errors.iter().map(Coded::sentence).collect();
            sentences.join("; ")
        } else if let Some(message) = message_of_a_token_service(&json) {
            message.into()
        } else if is_a_page {
            without_tags(&body)
        } else {
            body.into()
        };
        Self {
            codes: errors.into_iter().map(|error| error.code).collect(),
            text: clean(text, secrets),
            is_a_page,
        }
    }

    pub fn has_a_code(&self) -> bool {
        !self.codes.is_empty()
    }

    pub fn is_any_of(&self, codes: &[&str]) -> bool {
        self.codes.iter().any(|own| codes.contains(&own.as_str()))
    }
}

impl Coded {
    fn sentence(&self) -> String {
        if self.message.trim().is_empty() {
            return self.code.clone();
        }
        format!("{}: {}", self.code, self.message)
    }
}

async fn start_of(response: &mut Response) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < MOST_BYTES_READ
        && let Ok(Some(piece)) = response.chunk().await
    {
        body.extend_from_slice(&piece);
    }
    if Compression::of(&body) == Some(Compression::Gzip) {
        let mut unpacked = Vec::new();
        if let Ok(decoder) = Compression::Gzip.decoder(body.as_slice()) {
            // What was unpacked before the cut still serves.
            let mut start = decoder.take(MOST_BYTES_READ as u64);
            start.read_to_end(&mut unpacked).ok();
        }
        return unpacked;
    }
    body
}

/// As the Distribution specification has them under "Error Codes".
fn errors_of_a_registry(json: &Value) -> Vec<Coded> {
    let mut errors = Vec::new();
    for error in json["errors"].as_array().into_iter().flatten() {
        let Some(code) = error["code"].as_str() else {
            continue;
        };
        let words = [&error["message"], &error["detail"]];
        let words: Vec<_> = words.into_iter().filter_map(Value::as_str).collect();
        errors.push(Coded {
            code: code.into(),
            message: words.join(": "),
        });
    }
    errors
}

/// The other elements are left out, since they repeat the request's keys or change with each answer.
fn error_of_aws(body: &str) -> Option<Coded> {
    let element = |name: &str| {
        let (_, rest) = body.split_once(&format!("<{name}>"))?;
        let (content, _) = rest.split_once(&format!("</{name}>"))?;
        let unescaped = quick_xml::escape::unescape(content).unwrap_or(content.into());
        Some(unescaped.trim().to_owned())
    };
    Some(Coded {
        code: element("Code")?,
        message: element("Message").unwrap_or_default(),
    })
}

fn message_of_a_token_service(json: &Value) -> Option<&str> {
    ["details", "error_description", "message", "error"]
        .iter()
        .find_map(|key| json[key].as_str())
}

fn clean(mut text: String, secrets: &[String]) -> String {
    for secret in secrets.iter().filter(|secret| !secret.is_empty()) {
        text = text.replace(secret, "…");
    }
    let words: Vec<_> = text.split_whitespace().map(without_tokens).collect();
    printable(&words.join(" "), MOST_BYTES_SHOWN)
}

fn without_tags(text: &str) -> String {
    let after_tags: Vec<_> = text
        .split('<')
        .filter_map(|part| Some(part.split_once('>')?.1))
        .collect();
    after_tags.join(" ")
}

fn without_tokens(word: &str) -> String {
    let ends_a_token = |c: char| !c.is_ascii_alphanumeric() && !"+/=_-".contains(c);
    let parts = word.split_inclusive(ends_a_token);
    parts
        .map(|part| {
            if part.len() > LONGEST_WORD && part.contains(|c: char| c.is_ascii_digit()) {
                "…"
            } else {
                part
            }
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_an_error_gives_its_code_and_message_as_one_printable_line() {
        for (body, text) in [
            (
                "<?xml?>\n<Error><Code>Blocked</Code><Message>By\r\n &quot;order&quot;\x1b[2J</Message><RequestId>7</RequestId></Error>",
                r#"Blocked: By "order"\u{1b}[2J"#,
            ),
            (
                r#"{"errors": [{"code": "DENIED", "message": "no", "detail": "quota"}, {"code": "B", "detail": {}}]}"#,
                "DENIED: no: quota; B",
            ),
            (r#"{"details": "wrong password"}"#, "wrong password"),
            ("<html><h1>Too long</h1></html>", "Too long"),
            ("no healthy upstream\n", "no healthy upstream"),
            (
                "<Code>IllegalLocationConstraintException</Code>",
                "IllegalLocationConstraintException",
            ),
        ] {
            assert_eq!(Explanation::of(body.as_bytes(), &[]).text, text);
        }
    }

    #[test]
    fn a_long_text_is_cut() {
        let explanation = Explanation::of("word ".repeat(1000).as_bytes(), &[]);
        assert_eq!(explanation.text.len(), MOST_BYTES_SHOWN + "…".len());
    }

    #[test]
    fn neither_a_secret_nor_what_looks_like_a_token_is_repeated() {
        let body = format!(r#"{{"message": "me:a\/b {}"}}"#, "aB3".repeat(20));
        let explanation = Explanation::of(body.as_bytes(), &["a/b".into()]);
        assert_eq!(explanation.text, "me:… …");
    }
}
