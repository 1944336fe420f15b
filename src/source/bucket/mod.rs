//! A repository in an S3 bucket. `object_store` signs the requests, and our own client sends them.

mod address;
mod answers;
mod client;
mod identity;
mod issuers;
mod keys;
mod listing;
pub mod objects;
mod request;
pub mod upload;

use std::sync::Arc;

pub use self::address::{Address, AddressError, BucketUrl, DEFAULT_REGION, Endpoint};
pub use self::client::{Access, Bucket, Login};
use self::identity::Identity;
pub use self::keys::{AccessKeys, KeysError};
use super::environment::variable;

/// What the process knows of buckets, for a repository that does not say.
#[derive(Clone, Default)]
pub struct Defaults {
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// The identity of the process, if a repository may ask for it.
    pub identity: Option<Arc<Identity>>,
}

impl Defaults {
    /// From the variables that AWS's own tools read.
    pub fn of_environment(lends_its_identity: bool) -> Self {
        Self {
            endpoint: variable("AWS_ENDPOINT_URL_S3").or(variable("AWS_ENDPOINT_URL")),
            region: variable("AWS_REGION").or(variable("AWS_DEFAULT_REGION")),
            identity: lends_its_identity.then(|| Identity::of_the_workload().into()),
        }
    }
}
