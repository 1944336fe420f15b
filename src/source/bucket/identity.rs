//! The AWS identity that the environment gives this process. Nothing here runs unless a flag asks
//! for it, since it may contact a metadata service.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{
    AmazonS3Builder, AmazonS3ConfigKey as Setting, AwsCredential, AwsCredentialProvider,
};
use tokio::sync::OnceCell;

use super::address::DEFAULT_REGION;
use super::connector::{self, Connector};
use super::keys::fits_a_header;
use crate::api::{Failure, Reason};
use crate::format::limits;
use crate::source::environment::variable;
use crate::source::file;
use crate::source::http::{Head, Http};

/// Outside AWS, nothing answers at the metadata address.
const TIMEOUT: Duration = Duration::from_secs(5);

const WEB_IDENTITY_TOKEN: &str = "AWS_WEB_IDENTITY_TOKEN_FILE";
const CONTAINER_TOKEN: &str = "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE";

/// Its credentials are fetched on first use, and again shortly before they expire.
#[derive(Default)]
pub struct Identity(OnceCell<AwsCredentialProvider>);

impl Identity {
    pub async fn credential(&self) -> Result<Arc<AwsCredential>, Failure> {
        let fetched = self.fetch().await;
        fetched.map_err(|failure| failure.within("the workload identity"))
    }

    async fn fetch(&self) -> Result<Arc<AwsCredential>, Failure> {
        let provider = self.0.get_or_try_init(async || provider()).await?;
        // The messages of `object_store` may repeat an answer, which holds the keys.
        let unreadable =
            || Reason::Unauthorized.because("its token or the answer to it cannot be read");
        let credential = provider
            .get_credential()
            .await
            .map_err(|error| connector::failure_in(&error).unwrap_or_else(unreadable))?;
        let token = credential.token.as_deref().unwrap_or_default();
        if !fits_a_header(&credential.key_id) || !fits_a_header(token) {
            return Err(unreadable());
        }
        Ok(credential)
    }
}

fn region() -> String {
    variable("AWS_REGION").unwrap_or_else(|| DEFAULT_REGION.into())
}

fn provider() -> Result<AwsCredentialProvider, Failure> {
    let connector = Connector {
        http: Http::for_a_cloud_identity(TIMEOUT)?.into(),
        judge: Arc::new(judge),
    };
    // The builder is the only way to the providers. This bucket is never contacted.
    let mut builder = AmazonS3Builder::new()
        .with_bucket_name("unused")
        .with_region(region())
        .with_retry(connector::retry_config())
        .with_http_connector(connector);
    for (setting, value) in settings()? {
        builder = builder.with_config(setting, value);
    }
    match builder.build() {
        Ok(store) => Ok(store.credentials().clone()),
        Err(error) => Err(Reason::Unauthorized.because(error.to_string())),
    }
}

/// The first way that the environment names. One that is named in part is refused, since
/// `object_store` would then take the machine's identity in place of the pod's.
fn settings() -> Result<Vec<(Setting, String)>, Failure> {
    let require = |name: &str| {
        variable(name).ok_or_else(|| Reason::Unauthorized.because(format!("{name} is not set")))
    };

    let mut settings = Vec::new();
    if variable(WEB_IDENTITY_TOKEN)
        .or(variable("AWS_ROLE_ARN"))
        .is_some()
    {
        let token_file = require(WEB_IDENTITY_TOKEN)?;
        file::read(Path::new(&token_file), limits::SIGNATURE_BYTES)?;
        settings.push((Setting::WebIdentityTokenFile, token_file));
        settings.push((Setting::RoleArn, require("AWS_ROLE_ARN")?));
        let session = variable("AWS_ROLE_SESSION_NAME").unwrap_or_else(|| "nodeimage".into());
        settings.push((Setting::RoleSessionName, session));
        if let Some(url) = url("AWS_ENDPOINT_URL_STS")? {
            settings.push((Setting::StsEndpoint, url));
        } else if region().starts_with("cn-") {
            let in_china = format!("https://sts.{}.amazonaws.com.cn", region());
            settings.push((Setting::StsEndpoint, in_china));
        }
    } else if let Some(url) = url("AWS_CONTAINER_CREDENTIALS_FULL_URI")? {
        let token_file = require(CONTAINER_TOKEN)?;
        let token = file::read(Path::new(&token_file), limits::SIGNATURE_BYTES)?;
        if !fits_a_header(&String::from_utf8_lossy(&token)) {
            return Err(Failure::file(
                Path::new(&token_file),
                "it must hold one token, with no line end",
            ));
        }
        settings.push((Setting::ContainerCredentialsFullUri, url));
        settings.push((Setting::ContainerAuthorizationTokenFile, token_file));
    } else if let Some(path) = variable("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI") {
        if !path.starts_with('/') || path.parse::<http::Uri>().is_err() {
            return Err(Reason::Unauthorized
                .because("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI is not a path"));
        }
        settings.push((Setting::ContainerCredentialsRelativeUri, path));
    } else if variable("AWS_EC2_METADATA_DISABLED")
        .is_some_and(|value| value.eq_ignore_ascii_case("true"))
    {
        return Err(Reason::Unauthorized
            .because("the environment names none, and AWS_EC2_METADATA_DISABLED is set"));
    } else {
        settings.extend(
            url("AWS_EC2_METADATA_SERVICE_ENDPOINT")?.map(|url| (Setting::MetadataEndpoint, url)),
        );
    }
    Ok(settings)
}

/// `object_store` panics on a URL that cannot be read.
fn url(name: &str) -> Result<Option<String>, Failure> {
    let Some(given) = variable(name) else {
        return Ok(None);
    };
    if url::Url::parse(&given).is_err() || given.parse::<http::Uri>().is_err() {
        return Err(Reason::Unauthorized.because(format!("{name} is not a URL")));
    }
    Ok(Some(given.trim_end_matches('/').into()))
}

fn judge(head: &Head) -> Result<(), Failure> {
    if head.status.is_success() {
        return Ok(());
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
        return Err(Reason::RepositoryUnavailable.because(message));
    }
    Err(Reason::Unauthorized.because(message))
}
