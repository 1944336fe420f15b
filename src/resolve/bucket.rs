//! The fields of a repository's spec that say where its bucket is, and who we are to it.

use super::Objects;
use super::objects::Missing;
use crate::api::NodeImageRepositorySpec;
use crate::source::UrlError;
use crate::source::bucket::{
    Access, AccessKeys, Address, AddressError, BucketUrl, DEFAULT_REGION, Defaults, Endpoint,
    KeysError, Login,
};
use crate::source::parse_url;

#[derive(Debug, thiserror::Error)]
pub enum BucketError {
    #[error("endpoint: {0}")]
    Endpoint(UrlError),
    #[error("AWS_ENDPOINT_URL or the profile's endpoint_url: {0}")]
    DefaultEndpoint(UrlError),
    #[error("region: {0}")]
    Region(AddressError),
    #[error("virtualHostedStyle: {0}")]
    HostName(AddressError),
    #[error("secretRef: {0}")]
    Secret(#[from] Missing),
    #[error("secretRef: {0}")]
    Keys(#[from] KeysError),
    #[error("workloadIdentity: it cannot be used with secretRef")]
    TwoLogins,
    #[error(
        "workloadIdentity: it cannot be used with endpoint, since the identity goes to no server that a repository names"
    )]
    IdentityForAnEndpoint,
    #[error(
        "workloadIdentity: it needs the flag --workload-identity, which is the chart's workloadIdentity.enabled"
    )]
    IdentityIsNotLent,
}

pub fn access(
    url: BucketUrl,
    spec: &NodeImageRepositorySpec,
    objects: &Objects,
    defaults: &Defaults,
) -> Result<Access, BucketError> {
    let login = login(spec, objects, defaults)?;
    let insecure = spec.insecure == Some(true);
    let endpoint = match (&spec.endpoint, &defaults.endpoint) {
        (Some(given), _) => Some(parse_url(given, insecure).map_err(BucketError::Endpoint)?),
        (None, Some(default)) => {
            Some(parse_url(default, insecure).map_err(BucketError::DefaultEndpoint)?)
        }
        (None, None) => None,
    };
    let region = spec
        .region
        .as_deref()
        .or(defaults.region.as_deref())
        .unwrap_or(DEFAULT_REGION);
    let endpoint = endpoint.as_ref().map(|url| Endpoint {
        url,
        is_virtual_hosted: spec
            .virtual_hosted_style
            .unwrap_or(spec.endpoint.is_none() && defaults.is_virtual_hosted),
    });
    let address = Address::new(url, endpoint, region).map_err(|error| match error {
        AddressError::NotAHostName => BucketError::HostName(error),
        _ => BucketError::Region(error),
    })?;
    Ok(Access { address, login })
}

fn login(
    spec: &NodeImageRepositorySpec,
    objects: &Objects,
    defaults: &Defaults,
) -> Result<Login, BucketError> {
    match (&spec.secret_ref, spec.workload_identity == Some(true)) {
        (None, false) => Ok(Login::Anonymous),
        (Some(secret), false) => {
            let data = objects.secret(&secret.name)?;
            Ok(Login::Keys(AccessKeys::read(|key| data.get(key).cloned())?))
        }
        (Some(_), true) => Err(BucketError::TwoLogins),
        (None, true) if spec.endpoint.is_some() => Err(BucketError::IdentityForAnEndpoint),
        (None, true) => match &defaults.identity {
            Some(identity) => Ok(Login::Identity(identity.clone())),
            None => Err(BucketError::IdentityIsNotLent),
        },
    }
}
