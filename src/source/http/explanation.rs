//! The text with which a server refuses a request, made fit for a status or a log.

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::Response;
use reqwest::header::{self, HeaderValue};
use url::Url;

use crate::format::text::printable;

const MOST_BYTES_READ: usize = 8 << 10;
const MOST_BYTES_SHOWN: usize = 300;
/// A longer run of letters and digits is no word, and may be a token that the server repeats in its
/// own spelling.
const LONGEST_WORD: usize = 32;
/// A shorter value in a query is a setting, and no signature.
const SHORTEST_SECRET_IN_A_QUERY: usize = 8;

/// Empty if there is none. Some servers repeat the request, so its secrets are taken out.
pub async fn read(response: &mut Response, authorization: Option<&HeaderValue>) -> String {
    let body = start_of(response).await;
    clean(&body, &secrets(response.url(), authorization))
}

/// The code in one of AWS's errors, such as `NoSuchKey`. Empty if there is none.
pub async fn read_code(response: &mut Response) -> String {
    let body = start_of(response).await;
    let after_tag = body.split_once("<Code>").unwrap_or_default().1;
    let code = after_tag.split_once("</Code>").unwrap_or_default().0.trim();
    if code.len() > 2 * LONGEST_WORD || !code.chars().all(|c| c.is_ascii_alphabetic()) {
        return String::new();
    }
    code.into()
}

async fn start_of(response: &mut Response) -> String {
    if response.headers().contains_key(header::CONTENT_ENCODING) {
        return String::new();
    }
    let mut body = Vec::new();
    while body.len() < MOST_BYTES_READ
        && let Ok(Some(piece)) = response.chunk().await
    {
        body.extend_from_slice(&piece);
    }
    String::from_utf8_lossy(&body).into()
}

fn secrets(url: &Url, authorization: Option<&HeaderValue>) -> Vec<String> {
    let decoded = url.query_pairs().map(|(_, value)| value.into_owned());
    let as_sent = url
        .query()
        .unwrap_or_default()
        .split('&')
        .filter_map(|pair| Some(pair.split_once('=')?.1.to_owned()));
    let mut secrets: Vec<_> = decoded
        .chain(as_sent)
        .filter(|value| value.len() >= SHORTEST_SECRET_IN_A_QUERY)
        .collect();

    if let Some((_, token)) = authorization.and_then(|value| value.to_str().ok()?.split_once(' ')) {
        secrets.push(token.into());
        if let Ok(login) = BASE64_STANDARD.decode(token)
            && let Some((_, password)) = String::from_utf8_lossy(&login).split_once(':')
            && !password.is_empty()
        {
            secrets.push(password.into());
        }
    }
    secrets
}

fn clean(body: &str, secrets: &[String]) -> String {
    let mut text = body.to_owned();
    for secret in secrets {
        text = text.replace(secret, "…");
    }
    let text = without_tags(&text);
    let words: Vec<_> = text.split_whitespace().map(without_tokens).collect();
    printable(&words.join(" "), MOST_BYTES_SHOWN)
}

/// Web servers explain in HTML, and buckets in XML.
fn without_tags(text: &str) -> String {
    if !text.trim_start().starts_with('<') {
        return text.into();
    }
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
            if part.len() > LONGEST_WORD {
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
    fn markup_and_line_ends_go_and_control_characters_are_escaped() {
        let body =
            "<?xml?>\n<Error><Code>Blocked</Code><Message>By\r\n order\x1b[2J</Message></Error>";
        assert_eq!(clean(body, &[]), r"Blocked By order\u{1b}[2J");
    }

    #[test]
    fn nothing_that_the_request_kept_secret_is_repeated() {
        let url = "https://a.example/b?v=1&signature=se%2Fcret00"
            .parse()
            .unwrap();
        let login = HeaderValue::from_static("Basic bWU6aHVudGVyMg==");
        let body = format!(
            "1 se/cret00 se%2Fcret00 bWU6aHVudGVyMg== me:hunter2 {}",
            "aB3".repeat(20)
        );
        assert_eq!(clean(&body, &secrets(&url, Some(&login))), "1 … … … me:… …");
    }
}
