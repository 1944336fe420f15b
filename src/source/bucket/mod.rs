//! A repository in an S3 bucket. `object_store` signs the requests, and our own client sends them.

mod address;
mod answers;
mod client;
mod connector;
mod identity;
mod keys;
mod listing;
pub mod objects;
mod request;
pub mod upload;

pub use self::address::{Address, AddressError, BucketUrl, DEFAULT_REGION, Endpoint};
pub use self::client::{Access, Bucket, Login};
pub use self::keys::{AccessKeys, KeysError};
use super::environment::variable;

/// What the process knows of buckets, for a repository that does not say.
#[derive(Clone, Default)]
pub struct Defaults {
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// Whether a repository may ask for the identity of the process.
    pub lends_its_identity: bool,
}

impl Defaults {
    /// From the variables that AWS's own tools read.
    pub fn of_environment(lends_its_identity: bool) -> Self {
        Self {
            endpoint: variable("AWS_ENDPOINT_URL_S3").or(variable("AWS_ENDPOINT_URL")),
            region: variable("AWS_REGION").or(variable("AWS_DEFAULT_REGION")),
            lends_its_identity,
        }
    }
}
