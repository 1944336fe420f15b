//! What a bucket means by an answer that is no success.

use reqwest::header::HeaderName;

use super::address::Address;
use crate::api::{Failure, Reason};
use crate::format::text::quoted;
use crate::source::http::Head;

const BAD_CREDENTIALS: [&str; 6] = [
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidToken",
    "RequestTimeTooSkewed",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
];

/// Fails with what only a bucket can say. All else means what it does for any server.
pub fn check(head: &Head, address: &Address) -> Result<(), Failure> {
    if head.status.is_success() {
        return Ok(());
    }
    let server = &head.server;
    let bucket = &address.url.bucket;
    let explanation = &head.explanation;
    let its_region = head.text(HeaderName::from_static("x-amz-bucket-region"));

    if matches!(head.status.as_u16(), 301 | 400)
        && let Some(region) = its_region
        && region != address.region
    {
        return Err(Reason::RequestRefused.because(format!(
            "the bucket {bucket} is in the region {}, and not in {}. Set region, or AWS_REGION",
            quoted(region),
            address.region
        )));
    }
    if head.status == 301 || explanation.is_any_of(&["AuthorizationHeaderMalformed"]) {
        return Err(Reason::RequestRefused.because(format!(
            "{server} answered {}. Is {} the region of the bucket {bucket}?",
            head.status_and_words(),
            address.region
        )));
    }
    if explanation.is_any_of(&["NoSuchBucket"]) {
        return Err(Reason::RequestRefused.because(format!("{server} has no bucket {bucket}")));
    }
    if explanation.is_any_of(&BAD_CREDENTIALS) {
        return Err(Reason::Unauthorized.because(format!(
            "{server} refused the credentials ({})",
            explanation.text
        )));
    }
    // A connection that was idle for too long gets this, with the status 400.
    if explanation.is_any_of(&["RequestTimeout"]) {
        return Err(Reason::RepositoryUnavailable
            .because(format!("{server} answered {}", head.status_and_words())));
    }
    if head.status == 501 {
        return Err(Reason::RequestRefused
            .because(format!("{server} answered {}", head.status_and_words())));
    }
    if head.status == 403 && head.had_credentials {
        return Err(Reason::Unauthorized.because(format!(
            "{server} denied access to the bucket {bucket} ({}). Without the right s3:ListBucket, it says that of a missing object too",
            head.status_and_words()
        )));
    }
    Ok(())
}

/// The same for a publisher, to whom a denial never means that something is missing.
pub fn check_for_a_publisher(head: &Head, address: &Address) -> Result<(), Failure> {
    check(head, address)?;
    match head.status.as_u16() {
        // Another writer was faster.
        409 | 412 => Ok(()),
        401 | 403 if !head.had_credentials => Err(Reason::Unauthorized.because(format!(
            "{} wants credentials for the bucket {} ({}). Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add --workload-identity",
            head.server,
            address.url.bucket,
            head.status_and_words()
        ))),
        _ => head.missing().map(drop),
    }
}
