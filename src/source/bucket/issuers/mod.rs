//! The services and programs that issue keys for a time. No message quotes what they send, since that
//! holds the keys.

pub mod metadata;
pub mod program;
pub mod sts;

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use serde::Deserialize;
use url::Url;

use super::keys::AccessKeys;
use crate::api::{Failure, Reason};
use crate::format::{limits, text};
use crate::source::file;
use crate::source::http::{Call, FetchError, Http};

/// Outside AWS, nothing answers at the metadata address.
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Issued {
    pub keys: AccessKeys,
    pub expires: Option<Timestamp>,
}

/// Every issuer has these fields, in JSON or in XML.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Fields {
    access_key_id: String,
    secret_access_key: String,
    #[serde(alias = "Token")]
    session_token: Option<String>,
    expiration: Option<Timestamp>,
}

impl Issued {
    fn of(fields: &Fields) -> Result<Self, Failure> {
        let keys = AccessKeys::new(
            &fields.access_key_id,
            &fields.secret_access_key,
            fields.session_token.as_deref(),
        );
        Ok(Self {
            keys: keys.map_err(|_| unreadable())?,
            expires: fields.expiration,
        })
    }

    fn of_json(answer: &[u8]) -> Result<Self, Failure> {
        let answer = text::decode(answer).map_err(|_| unreadable())?;
        Self::of(&serde_json::from_str(&answer).map_err(|_| unreadable())?)
    }
}

fn unreadable() -> Failure {
    Reason::Unauthorized.because("the keys that were issued cannot be read")
}

/// One attempt. The URL must come from the user's own environment or files.
async fn ask(call: Call) -> Result<Bytes, FetchError> {
    let http = Http::for_a_cloud_identity(TIMEOUT)?;
    let reply = http.fetch(call, limits::SIGNATURE_BYTES).await?;
    let head = reply.head;
    if head.status.is_success() {
        return Ok(reply.body);
    }
    let message = format!(
        "{} gave no credentials ({})",
        head.server,
        head.status_and_words()
    );
    // These two are STS's own transient faults, though their status is 400.
    if head
        .explanation
        .is_any_of(&["Throttling", "IDPCommunicationError"])
    {
        return Err(FetchError::Transient(
            Reason::RepositoryUnavailable.because(message),
        ));
    }
    Err(Reason::Unauthorized.because(message).into())
}

/// A file is read at each use, since its token is rotated.
fn read_token(path: &str) -> Result<String, Failure> {
    let path = Path::new(path);
    let bytes = file::read(path, limits::SIGNATURE_BYTES)?;
    let token = text::decode(&bytes).map_err(|_| Failure::file(path, "it is not text"))?;
    Ok(text::trim(&token).into())
}

fn parse_url(given: &str, name: &str) -> Result<Url, Failure> {
    match Url::parse(given) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err(Reason::Unauthorized.because(format!("{name} is not an http(s) URL"))),
    }
}
