//! What a profile of AWS's tools says of where buckets are, and of who the user is.

use super::identity::{Identity, Issuer};
use super::issuers::program::Program;
use super::issuers::sts::{self, Role};
use super::keys::{AccessKeys, KeysError};
use super::profile_files::{DEFAULT_PROFILE, ProfileFiles, Section};
use crate::api::{Failure, Reason};
use crate::format::text::quoted;
use crate::source::environment::variable;

/// A profile with one of these needs a browser or a code, and the AWS CLI holds its session.
const LEFT_TO_THE_CLI: [&str; 3] = ["login_session", "sso_session", "sso_start_url"];
/// It ends a chain of source profiles that goes round in a circle.
const MOST_ROLES: usize = 16;

#[derive(Debug, thiserror::Error)]
enum ProfileError {
    #[error("it must have both aws_access_key_id and aws_secret_access_key")]
    IncompleteKeys,
    #[error("its keys hold characters that no key has")]
    UnsendableKeys,
    #[error(
        "its role_arn needs one of source_profile, credential_source and web_identity_token_file"
    )]
    RoleWithoutASource,
    #[error("its source_profile {} does not exist, or has no login", quoted(.0))]
    UnusableSource(String),
    #[error("its source profiles go round in a circle")]
    Circle,
    #[error(
        "its credential_source is a metadata service, which is asked only with --workload-identity"
    )]
    MetadataIsNotAllowed,
    #[error("its credential_source is Environment, and AWS_ACCESS_KEY_ID is not set")]
    NoKeysInEnvironment,
    #[error("its credential_source is none of Environment, EcsContainer and Ec2InstanceMetadata")]
    UnknownSource,
}

pub struct Profile {
    name: String,
    files: ProfileFiles,
}

impl Profile {
    /// The name in the environment, if there is one.
    pub fn chosen() -> Option<String> {
        variable("AWS_PROFILE").or(variable("AWS_DEFAULT_PROFILE"))
    }

    /// The chosen one or else the default, if it exists.
    pub fn read() -> Result<Option<Self>, Failure> {
        let name = Self::chosen().unwrap_or_else(|| DEFAULT_PROFILE.into());
        let files = ProfileFiles::read()?;
        Ok(files
            .profiles
            .contains_key(&name)
            .then_some(Self { name, files }))
    }

    fn setting(&self, name: &str) -> Option<String> {
        self.files.profiles.get(&self.name)?.get(name).cloned()
    }

    pub fn region(&self) -> Option<String> {
        self.setting("region")
    }

    pub fn is_virtual_hosted(&self) -> bool {
        self.setting("s3.addressing_style")
            .is_some_and(|style| style.eq_ignore_ascii_case("virtual"))
    }

    /// That of a service such as `s3`, or else the one for all services.
    pub fn endpoint(&self, service: &str) -> Option<String> {
        let services = self
            .setting("services")
            .and_then(|name| self.files.services.get(&name));
        let own = services.and_then(|services| services.get(&format!("{service}.endpoint_url")));
        own.cloned().or(self.setting("endpoint_url"))
    }

    /// `None` if the profile holds only settings.
    pub fn identity(&self, may_ask_metadata: bool) -> Result<Option<Identity>, Failure> {
        let name = format!("the AWS profile {}", quoted(&self.name));
        let chain = Chain {
            profile: self,
            may_ask_metadata,
        };
        match chain.issuer(&self.name, 0) {
            Ok(issuer) => Ok(issuer.map(|issuer| Identity::new(name, issuer))),
            Err(error) => Err(Reason::InvalidRepository.because(format!("{name}: {error}"))),
        }
    }
}

/// The way from a profile through the sources of its roles.
struct Chain<'a> {
    profile: &'a Profile,
    may_ask_metadata: bool,
}

impl Chain<'_> {
    /// In the order of the AWS CLI. `roles` is how many have led to this profile.
    fn issuer(&self, name: &str, roles: usize) -> Result<Option<Issuer>, ProfileError> {
        let Some(section) = self.profile.files.profiles.get(name) else {
            return Ok(None);
        };
        let has = |setting: &str| section.contains_key(setting);
        // A profile may be the source of its own role, with the keys beside it.
        if roles > 0 && has("aws_access_key_id") {
            return keys_in(section);
        }
        let is_left_to_the_cli = match section.get("role_arn") {
            Some(_) if has("mfa_serial") => true,
            Some(arn) => return self.role(section, arn, roles).map(Some),
            None => LEFT_TO_THE_CLI.into_iter().any(has),
        };
        if is_left_to_the_cli {
            return Ok(Some(Issuer::Program(Program::AwsCli {
                profile: name.into(),
                may_ask_metadata: self.may_ask_metadata,
            })));
        }
        match section.get("credential_process") {
            Some(command) => Ok(Some(Issuer::Program(Program::Command(command.clone())))),
            None => keys_in(section),
        }
    }

    fn role(&self, section: &Section, arn: &str, roles: usize) -> Result<Issuer, ProfileError> {
        if roles >= MOST_ROLES {
            return Err(ProfileError::Circle);
        }
        let role = Role {
            arn: arn.into(),
            session_name: section.get("role_session_name").cloned(),
            external_id: section.get("external_id").cloned(),
            region: variable("AWS_REGION")
                .or(variable("AWS_DEFAULT_REGION"))
                .or(self.profile.region()),
            endpoint: variable(sts::ENDPOINT)
                .or(variable("AWS_ENDPOINT_URL"))
                .or(self.profile.endpoint("sts")),
        };
        let source = match (
            section.get("web_identity_token_file"),
            section.get("source_profile"),
            section.get("credential_source"),
        ) {
            (Some(token_file), None, None) => {
                let token_file = token_file.clone();
                return Ok(Issuer::WebIdentity { role, token_file });
            }
            (None, Some(name), None) => {
                let source = self.issuer(name, roles + 1)?;
                source.ok_or_else(|| ProfileError::UnusableSource(name.clone()))?
            }
            (None, None, Some(source)) => self.credential_source(source)?,
            _ => return Err(ProfileError::RoleWithoutASource),
        };
        Ok(Issuer::Role {
            role,
            source: source.into(),
        })
    }

    fn credential_source(&self, name: &str) -> Result<Issuer, ProfileError> {
        let issuer = match name.to_ascii_lowercase().as_str() {
            "ecscontainer" => Issuer::Container,
            "ec2instancemetadata" => Issuer::Machine,
            // Keys there would have been taken in place of the profile.
            "environment" => return Err(ProfileError::NoKeysInEnvironment),
            _ => return Err(ProfileError::UnknownSource),
        };
        if !self.may_ask_metadata {
            return Err(ProfileError::MetadataIsNotAllowed);
        }
        Ok(issuer)
    }
}

fn keys_in(section: &Section) -> Result<Option<Issuer>, ProfileError> {
    let get = |name: &str| section.get(name).map(String::as_str);
    let keys = match (get("aws_access_key_id"), get("aws_secret_access_key")) {
        (None, None) => return Ok(None),
        (id, secret) => AccessKeys::new(
            id.unwrap_or_default(),
            secret.unwrap_or_default(),
            get("aws_session_token"),
        ),
    };
    match keys {
        Ok(keys) => Ok(Some(Issuer::Keys(keys))),
        Err(KeysError::Incomplete) => Err(ProfileError::IncompleteKeys),
        Err(KeysError::Unsendable(_)) => Err(ProfileError::UnsendableKeys),
    }
}
