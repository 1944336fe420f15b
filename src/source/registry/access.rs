//! Finds the login for a repository of a registry.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use docker_credential::{CredentialRetrievalError, DockerCredential};
use serde_json::json;

use super::rules::RegistryRules;
use crate::api::{Failure, Reason};
use crate::format::limits;
use crate::format::text::{printable, quoted};
use crate::oci::url::OciUrl;
use crate::source::auth::{AuthFile, Credentials, Login};
use crate::source::{Source, file, unusable_secret};

/// The name under which Docker keeps a login for its hub.
const DOCKER_HUB: &str = "https://index.docker.io/v1/";

#[derive(Clone, Default)]
pub struct Access {
    pub login: Option<Login>,
    /// Why a credential helper gave none. A public image needs no login, so this matters only once
    /// one is demanded.
    pub remark: Option<String>,
    /// The credential helper that gave the login.
    helper: Option<Helper>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Helper {
    name: String,
    host: String,
}

/// A helper may be slow, or ask the user, so a command asks it about a host again only if its answer is
/// refused.
static ANSWERS: Mutex<BTreeMap<Helper, Access>> = Mutex::new(BTreeMap::new());

impl Access {
    pub fn find(
        url: &OciUrl,
        pull_secret: Option<&AuthFile>,
        source: &Source,
        rules: &RegistryRules,
    ) -> Result<Self, Failure> {
        let OciUrl {
            host, repository, ..
        } = url;
        let mut access = Self::default();
        if let Some(file) = pull_secret {
            let login = file.lookup(host, repository);
            if let Some(login) = login
                .map_err(|error| Reason::InvalidSpec.because(format!("pullSecretRef: {error}")))?
            {
                return Ok(Self::by(login.clone()));
            }
            access.note_helper_that_is_not_run(file, host);
        }

        let login = source.credentials.login(source.home(), host, repository);
        if let Some(login) = login.map_err(|error| unusable_secret(&error))? {
            return Ok(Self::by(login.clone()));
        }
        if let Credentials::File(file) = &source.credentials {
            access.note_helper_that_is_not_run(file, host);
        }

        for path in &rules.auth_files {
            let bytes = read_auth_file(path)?;
            // As for Docker, an empty file has no logins.
            if bytes.trim_ascii().is_empty() {
                continue;
            }
            let file = AuthFile::parse(&bytes).map_err(|error| Failure::file(path, error))?;
            if !rules.runs_helpers {
                access.note_helper_that_is_not_run(&file, host);
            } else if let Some(helper) = file.helper(host) {
                let helper = Helper {
                    name: helper.into(),
                    host: host.clone(),
                };
                let answer = helper.answer();
                if answer.login.is_some() {
                    return Ok(answer);
                }
                access.remark = access.remark.or(answer.remark);
            }
            if let Some(login) = file
                .lookup(host, repository)
                .map_err(|error| Failure::file(path, error))?
            {
                return Ok(Self::by(login.clone()));
            }
        }
        Ok(access)
    }

    fn by(login: Login) -> Self {
        Self {
            login: Some(login),
            ..Self::default()
        }
    }

    /// With the login that its helper gave last.
    pub fn latest(&self) -> Self {
        self.helper
            .as_ref()
            .map_or_else(|| self.clone(), Helper::answer)
    }

    /// Another login in place of this one, which has been refused and may have expired.
    pub fn renewed(&self) -> Option<Self> {
        let helper = self.helper.as_ref()?;
        let is_another = |access: &Self| access.login.is_some() && access.login != self.login;
        // Another request may have renewed it already.
        let latest = helper.answer();
        if is_another(&latest) {
            return Some(latest);
        }
        let renewed = Some(helper.ask()).filter(is_another)?;
        let mut answers = ANSWERS.lock().unwrap_or_else(PoisonError::into_inner);
        answers.insert(helper.clone(), renewed.clone());
        Some(renewed)
    }

    fn note_helper_that_is_not_run(&mut self, file: &AuthFile, host: &str) {
        if self.remark.is_none()
            && let Some(helper) = file.helper(host)
        {
            self.remark = Some(format!(
                "the credential helper {} is named for it, but the operator runs no helper, and none is run for a Secret. \
                 Put the login itself under auths",
                quoted(helper)
            ));
        }
    }
}

/// A file is read at each use, since it may have been rotated. A pipe can be read only once.
fn read_auth_file(path: &Path) -> Result<Vec<u8>, Failure> {
    static PIPED: Mutex<BTreeMap<PathBuf, Vec<u8>>> = Mutex::new(BTreeMap::new());
    if path.is_file() {
        return file::read(path, limits::SIGNATURE_BYTES);
    }
    let mut piped = PIPED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(bytes) = piped.get(path) {
        return Ok(bytes.clone());
    }
    let bytes = file::read(path, limits::SIGNATURE_BYTES)?;
    piped.insert(path.into(), bytes.clone());
    Ok(bytes)
}

impl Helper {
    fn answer(&self) -> Access {
        let mut answers = ANSWERS.lock().unwrap_or_else(PoisonError::into_inner);
        answers
            .entry(self.clone())
            .or_insert_with(|| self.ask())
            .clone()
    }

    fn ask(&self) -> Access {
        Access {
            helper: Some(self.clone()),
            ..run_helper(&self.name, &self.host)
        }
    }
}

fn run_helper(helper: &str, host: &str) -> Access {
    let without_a_login = |what: &str| Access {
        login: None,
        remark: Some(format!(
            "docker-credential-{} {what}",
            printable(helper, 64)
        )),
        helper: None,
    };
    // With a slash, the program would be looked for outside PATH.
    if helper.contains('/') {
        return without_a_login("is no name of a program");
    }
    let server = if host == "docker.io" {
        DOCKER_HUB
    } else {
        host
    };
    let config = json!({"credsStore": helper}).to_string();
    match docker_credential::get_credential_from_reader(config.as_bytes(), server) {
        Ok(DockerCredential::IdentityToken(token)) => Access::by(Login::Refresh(token)),
        Ok(DockerCredential::UsernamePassword(username, password)) if !password.is_empty() => {
            Access::by(Login::Password { username, password })
        }
        Ok(DockerCredential::UsernamePassword(..)) => without_a_login("has no login for it"),
        Err(CredentialRetrievalError::HelperFailure { stdout, .. })
            if stdout.contains("credentials not found") =>
        {
            without_a_login("has no login for it")
        }
        Err(CredentialRetrievalError::HelperCommunicationError) => {
            without_a_login("could not be run; is it on PATH?")
        }
        // What it printed may hold a secret.
        Err(_) => without_a_login(&format!(
            "failed; to see why, give its command get the line {server}"
        )),
    }
}
