//! A repository in an S3 bucket. `object_store` signs the requests, and our own client sends them.

mod address;
mod answers;
mod client;
mod identity;
mod issuers;
mod keys;
mod listing;
pub mod objects;
mod profile;
mod profile_files;
mod request;
pub mod upload;

use std::sync::Arc;

pub use self::address::{Address, AddressError, BucketUrl, DEFAULT_REGION, Endpoint};
pub use self::client::{Access, Bucket, Login};
use self::identity::Identity;
pub use self::keys::{AccessKeys, KeysError};
use self::profile::Profile;
use super::environment::variable;
use crate::api::{Failure, Reason};
use crate::format::text::quoted;

/// What the process knows of buckets, for a repository that does not say.
#[derive(Clone, Default)]
pub struct Defaults {
    pub endpoint: Option<String>,
    /// Whether that endpoint wants the bucket in its host name.
    pub is_virtual_hosted: bool,
    pub region: Option<String>,
    /// The identity of the process, if a repository may ask for it.
    pub identity: Option<Arc<Identity>>,
}

impl Defaults {
    /// From the variables that AWS's own tools read.
    pub fn of_environment(lends_its_identity: bool) -> Self {
        Self {
            endpoint: variable("AWS_ENDPOINT_URL_S3").or(variable("AWS_ENDPOINT_URL")),
            is_virtual_hosted: false,
            region: variable("AWS_REGION").or(variable("AWS_DEFAULT_REGION")),
            identity: lends_its_identity.then(|| Identity::of_the_workload().into()),
        }
    }

    /// The same, with what the user's profile adds. Keys in the environment win over any profile, and
    /// the workload's identity wins over one that was not chosen by name.
    pub fn of_the_user(workload_identity: bool) -> Result<Self, Failure> {
        let environment = Self::of_environment(workload_identity);
        let has_keys = variable("AWS_ACCESS_KEY_ID").is_some();
        let chosen = Profile::chosen();
        if chosen.is_none() && (has_keys || workload_identity) {
            return Ok(environment);
        }
        let profile = match (Profile::read()?, chosen) {
            (Some(profile), _) => profile,
            (None, Some(name)) if !has_keys => {
                return Err(Reason::InvalidRepository.because(format!(
                    "AWS_PROFILE names {}, and neither AWS's config file nor its credentials file has that profile. In the config file, its section is [profile NAME]",
                    quoted(&name)
                )));
            }
            (None, _) => return Ok(environment),
        };
        let identity = if has_keys {
            None
        } else {
            profile.identity(workload_identity)?
        };
        Ok(Self {
            endpoint: environment.endpoint.or(profile.endpoint("s3")),
            is_virtual_hosted: profile.is_virtual_hosted(),
            region: environment.region.or(profile.region()),
            identity: identity.map(Arc::new).or(environment.identity),
        })
    }
}
