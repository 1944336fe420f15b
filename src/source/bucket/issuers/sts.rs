//! The keys of a role, from AWS's Security Token Service.

use reqwest::{Method, header};
use serde::Deserialize;
use url::{Url, form_urlencoded};

use super::{Fields, Issued, ask, parse_url, read_token, unreadable};
use crate::api::{Failure, Reason};
use crate::format::text::quoted;
use crate::source::bucket::address::{DEFAULT_REGION, domain_of};
use crate::source::bucket::keys::AccessKeys;
use crate::source::bucket::request::{Request, Right};
use crate::source::environment::variable;
use crate::source::http::FetchError;

pub const ENDPOINT: &str = "AWS_ENDPOINT_URL_STS";

pub struct Role {
    pub arn: String,
    pub session_name: Option<String>,
    pub external_id: Option<String>,
    /// Those of the service that is asked.
    pub region: Option<String>,
    pub endpoint: Option<String>,
}

#[derive(Deserialize)]
struct Response {
    #[serde(rename = "AssumeRoleResult", alias = "AssumeRoleWithWebIdentityResult")]
    result: Assumed,
}

#[derive(Deserialize)]
struct Assumed {
    #[serde(rename = "Credentials")]
    credentials: Fields,
}

impl Role {
    /// The one that a pod's environment names.
    pub fn of_environment(arn: String) -> Self {
        Self {
            arn,
            session_name: variable("AWS_ROLE_SESSION_NAME"),
            external_id: None,
            region: variable("AWS_REGION"),
            endpoint: variable(ENDPOINT),
        }
    }

    pub async fn assume_with_keys(&self, keys: &AccessKeys) -> Result<Issued, FetchError> {
        let mut parameters = vec![("Action", "AssumeRole")];
        parameters.extend(self.external_id.as_deref().map(|id| ("ExternalId", id)));
        let call = self.request(&parameters)?.signed(keys, self.region())?;
        Ok(keys_in(&ask(call).await?)?)
    }

    pub async fn assume_with_token(&self, token_file: &str) -> Result<Issued, FetchError> {
        let token = read_token(token_file)?;
        let request = self.request(&[
            ("Action", "AssumeRoleWithWebIdentity"),
            ("WebIdentityToken", &token),
        ])?;
        Ok(keys_in(&ask(request.anonymous().hiding(&token)).await?)?)
    }

    fn request(&self, parameters: &[(&str, &str)]) -> Result<Request, Failure> {
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(parameters)
            .append_pair("Version", "2011-06-15")
            .append_pair("RoleArn", &self.arn)
            .append_pair(
                "RoleSessionName",
                self.session_name.as_deref().unwrap_or("nodeimage"),
            )
            .finish();
        let request = Request {
            body: form.into(),
            ..Request::new(Method::POST, self.url()?, Right::AssumeRole)
        };
        Ok(request.header(header::CONTENT_TYPE, "application/x-www-form-urlencoded"))
    }

    fn region(&self) -> &str {
        self.region.as_deref().unwrap_or(DEFAULT_REGION)
    }

    fn url(&self) -> Result<Url, Failure> {
        if let Some(endpoint) = &self.endpoint {
            return parse_url(endpoint, "the endpoint of STS");
        }
        let domain = domain_of(&self.region().to_ascii_lowercase()).ok_or_else(|| {
            Reason::Unauthorized.because(format!("{} is no region of AWS", quoted(self.region())))
        })?;
        parse_url(&format!("https://sts.{domain}"), "the endpoint of STS")
    }
}

fn keys_in(answer: &[u8]) -> Result<Issued, Failure> {
    let response: Response = quick_xml::de::from_reader(answer).map_err(|_| unreadable())?;
    Issued::of(&response.result.credentials)
}
