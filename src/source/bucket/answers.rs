//! What a bucket means by an answer that is no success.

use reqwest::header::HeaderName;
use serde::de::DeserializeOwned;

use super::address::Address;
use super::request::Right;
use crate::api::{Failure, Reason};
use crate::format::text::{printable, quoted};
use crate::source::http::{Explanation, FetchError, Head, Reply};

/// The first five come with a status that says otherwise. The others matter in the body of a success.
const TRANSIENT: [&str; 8] = [
    "BadDigest",
    "ConditionalRequestConflict",
    "OperationAborted",
    "RequestTimeout",
    "IncompleteBody",
    "InternalError",
    "ServiceUnavailable",
    "SlowDown",
];

const BAD_CREDENTIALS: [&str; 6] = [
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidToken",
    "RequestTimeTooSkewed",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
];

/// Fails with what only a bucket can say. All else means what it does for any server.
pub fn check(head: &Head, address: &Address, right: Right) -> Result<(), FetchError> {
    if head.status.is_success() {
        return Ok(());
    }
    let explanation = &head.explanation;
    if explanation.is_any_of(&TRANSIENT) {
        return Err(FetchError::Transient(head.unavailable()));
    }
    check_region(head, address)?;

    let server = &head.server;
    let failure = if explanation.is_any_of(&["NoSuchBucket"]) {
        Reason::RequestRefused.because(format!(
            "{server} has no bucket {} ({})",
            address.url.bucket, explanation.text
        ))
    } else if explanation.is_any_of(&BAD_CREDENTIALS) {
        Reason::Unauthorized.because(format!(
            "{server} refused the credentials ({})",
            explanation.text
        ))
    } else if head.status == 501 {
        head.refusal()
    } else if head.status == 403 && head.had_credentials {
        denial(head, address, right)
    } else if is_about_the_request(head) {
        Reason::RequestRefused.because(head.answered() + advice_on_the_host_name(address))
    } else {
        return Ok(());
    };
    Err(failure.into())
}

/// The same for a publisher, to whom a denial never means that something is missing.
pub fn check_for_a_publisher(
    head: &Head,
    address: &Address,
    right: Right,
) -> Result<(), FetchError> {
    check(head, address, right)?;
    match head.status.as_u16() {
        // Another writer was faster.
        409 | 412 if right == Right::PutObject => Ok(()),
        401 | 403 if !head.had_credentials => Err(Reason::Unauthorized.because(format!(
            "{} wants credentials for the bucket {} ({}). Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or add --workload-identity",
            head.server,
            address.url.bucket,
            head.status_and_words()
        )).into()),
        _ => Ok(head.missing().map(drop)?),
    }
}

fn check_region(head: &Head, address: &Address) -> Result<(), Failure> {
    let bucket = &address.url.bucket;
    if matches!(head.status.as_u16(), 301 | 400)
        && let Some(region) = head.text(HeaderName::from_static("x-amz-bucket-region"))
        && region != address.region
    {
        return Err(Reason::RequestRefused.because(format!(
            "the bucket {bucket} is in the region {}, and not in {}. Set region, or AWS_REGION",
            quoted(region),
            address.region
        )));
    }
    if head.status == 301
        || head
            .explanation
            .is_any_of(&["AuthorizationHeaderMalformed"])
    {
        return Err(Reason::RequestRefused.because(format!(
            "{}. Is {} the region of the bucket {bucket}?",
            head.answered(),
            address.region
        )));
    }
    Ok(())
}

fn denial(head: &Head, address: &Address, right: Right) -> Failure {
    let mut message = format!(
        "{} denied access to the bucket {} ({}). The request needs the right {}",
        head.server,
        address.url.bucket,
        head.status_and_words(),
        right.name()
    );
    if right == Right::GetObject {
        message += ", and s3:ListBucket too if the object is missing";
    }
    // A store that has let a publisher read takes its addresses.
    if matches!(right, Right::GetObject | Right::ListBucket) {
        message += advice_on_the_host_name(address);
    }
    Reason::Unauthorized.because(message)
}

/// To an anonymous reader, a plain denial may mean a missing object. One with another code does not.
fn is_about_the_request(head: &Head) -> bool {
    let explanation = &head.explanation;
    let is_plain_denial = !explanation.has_a_code() || explanation.is_any_of(&["AccessDenied"]);
    (head.status == 403 && !is_plain_denial)
        || explanation.is_any_of(&["PathStyleRequestNotAllowed"])
}

/// Stores that refuse a bucket in the path have no common code for that.
fn advice_on_the_host_name(address: &Address) -> &'static str {
    if address.may_need_virtual_hosting {
        ". If the store wants the bucket in its host name, set virtualHostedStyle, or add --virtual-hosted-style"
    } else {
        ""
    }
}

/// For a request that names no object which could be missing, and has no condition.
pub fn require_success(reply: Reply) -> Result<Reply, Failure> {
    if reply.head.status.is_success() {
        Ok(reply)
    } else {
        Err(reply.head.refusal())
    }
}

/// The XML in a success. S3 may send its status first, and then an error in place of the result.
pub fn result_in<T: DeserializeOwned>(reply: Reply) -> Result<T, FetchError> {
    let Reply { head, body } = require_success(reply)?;
    let error = Explanation::of(&body, &[]);
    if error.has_a_code() {
        let message = format!("{} answered {}", head.server, error.text);
        return Err(if error.is_any_of(&TRANSIENT) {
            FetchError::Transient(Reason::RepositoryUnavailable.because(message))
        } else {
            Reason::RequestRefused.because(message).into()
        });
    }
    quick_xml::de::from_reader(&*body).map_err(|error| {
        FetchError::Transient(Reason::RepositoryUnavailable.because(format!(
            "{} sent an answer that is cut short or not one of S3's: {}",
            head.server,
            printable(&error.to_string(), 200)
        )))
    })
}
