//! The keys of a container or of an EC2 machine, from the metadata service beside it.

use bytes::Bytes;
use reqwest::Method;
use reqwest::header::{HeaderName, HeaderValue};
use url::Url;

use super::{Issued, ask, parse_url, read_token, unreadable};
use crate::api::{Failure, Reason};
use crate::source::address::below;
use crate::source::environment::variable;
use crate::source::http::{Call, FetchError};

pub const RELATIVE_URI: &str = "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI";
pub const FULL_URI: &str = "AWS_CONTAINER_CREDENTIALS_FULL_URI";
pub const DISABLED: &str = "AWS_EC2_METADATA_DISABLED";
const ENDPOINT: &str = "AWS_EC2_METADATA_SERVICE_ENDPOINT";

const ECS_AGENT: &str = "http://169.254.170.2";
const EC2_SERVICE: &str = "http://169.254.169.254";
const ROLES: &str = "latest/meta-data/iam/security-credentials/";

pub fn is_in_a_container() -> bool {
    variable(RELATIVE_URI).or(variable(FULL_URI)).is_some()
}

pub async fn of_the_container() -> Result<Issued, FetchError> {
    let token = match variable("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE") {
        Some(path) => Some(read_token(&path)?),
        None => variable("AWS_CONTAINER_AUTHORIZATION_TOKEN"),
    };
    let authorization = token.as_deref().map(secret_header).transpose()?;
    let answer = ask(Call::get(container_url()?).authorized(authorization)).await?;
    Ok(Issued::of_json(&answer)?)
}

fn container_url() -> Result<Url, Failure> {
    match (variable(RELATIVE_URI), variable(FULL_URI)) {
        (Some(path), _) if path.starts_with('/') => {
            parse_url(&format!("{ECS_AGENT}{path}"), RELATIVE_URI)
        }
        (Some(_), _) => Err(Reason::Unauthorized.because(format!("{RELATIVE_URI} is not a path"))),
        (None, Some(url)) => parse_url(&url, FULL_URI),
        (None, None) => {
            Err(Reason::Unauthorized
                .because(format!("neither {RELATIVE_URI} nor {FULL_URI} is set")))
        }
    }
}

/// By version 2 of the service's protocol, which begins with a session.
pub async fn of_the_machine() -> Result<Issued, FetchError> {
    if variable(DISABLED).is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        let message = format!("only the machine's role is left to ask for, and {DISABLED} is set");
        return Err(Reason::Unauthorized.because(message).into());
    }
    let service = parse_url(
        variable(ENDPOINT).as_deref().unwrap_or(EC2_SERVICE),
        ENDPOINT,
    )?;
    let begin = Call::get(below(&service, "latest/api/token"))
        .sending(Method::PUT, "text/plain", Bytes::new())
        .with(
            HeaderName::from_static("x-aws-ec2-metadata-token-ttl-seconds"),
            Some(HeaderValue::from_static("600")),
        );
    let session = secret_header(&line_in(&ask(begin).await?)?)?;
    let get = |path: &str| {
        let name = HeaderName::from_static("x-aws-ec2-metadata-token");
        ask(Call::get(below(&service, path)).with(name, Some(session.clone())))
    };

    let role = line_in(&get(ROLES).await?)?;
    Ok(Issued::of_json(&get(&format!("{ROLES}{role}")).await?)?)
}

fn line_in(answer: &[u8]) -> Result<String, Failure> {
    let text = std::str::from_utf8(answer).map_err(|_| unreadable())?;
    Ok(text.lines().next().ok_or_else(unreadable)?.trim().into())
}

fn secret_header(token: &str) -> Result<HeaderValue, Failure> {
    let mut value = HeaderValue::from_str(token).map_err(|_| {
        Reason::Unauthorized.because("its token holds characters that a header cannot")
    })?;
    value.set_sensitive(true);
    Ok(value)
}
