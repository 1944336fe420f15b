//! Credentials, and which host each is for. None of these types can be printed, and no error quotes
//! their input.

use std::collections::BTreeMap;
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::header::HeaderValue;
use serde_json::Value;
use url::Url;

use super::address::authority;
use crate::image::oci::canonical_host;
use crate::image::{document, text};
use crate::trust::pem;

#[derive(Debug, Clone, PartialEq, Eq, Hash, thiserror::Error)]
pub enum AuthError {
    #[error("its {0} is not text")]
    NotText(&'static str),
    #[error("it must hold exactly one of: username and password, bearerToken, .dockerconfigjson")]
    NotExactlyOneLogin,
    #[error("its bearerToken holds characters that a header cannot")]
    UnsendableToken,
    #[error("it is not a JSON object of registry logins")]
    NotAnAuthFile,
    #[error("the login for {} is not base64", text::quoted(host))]
    NotBase64 { host: String },
    #[error("the login for {} is not user:password", text::quoted(host))]
    NotUserAndPassword { host: String },
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Login {
    Password {
        username: String,
        password: String,
    },
    /// Sent as it is.
    Bearer(String),
    /// An OAuth refresh token, which a registry's token service exchanges.
    Refresh(String),
}

impl Login {
    pub fn header(&self) -> Option<HeaderValue> {
        let value = match self {
            Self::Password { username, password } => {
                format!(
                    "Basic {}",
                    BASE64_STANDARD.encode(format!("{username}:{password}"))
                )
            }
            Self::Bearer(token) => format!("Bearer {token}"),
            Self::Refresh(_) => return None,
        };
        let mut header = HeaderValue::from_str(&value).ok()?;
        header.set_sensitive(true);
        Some(header)
    }
}

/// What a repository's Secret holds.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub enum Credentials {
    #[default]
    None,
    /// For the repository's own host.
    Login(Login),
    File(AuthFile),
}

impl Credentials {
    /// Reads the keys of a Secret, or variables that stand for them.
    pub fn read(get: impl Fn(&str) -> Option<Vec<u8>>) -> Result<Self, AuthError> {
        let line = |key: &'static str| -> Result<Option<String>, AuthError> {
            let Some(bytes) = get(key) else {
                return Ok(None);
            };
            let value = text::decode(&bytes).map_err(|_| AuthError::NotText(key))?;
            match text::trim(&value) {
                "" => Ok(None),
                value => Ok(Some(value.into())),
            }
        };
        let login = match (
            line("username")?,
            line("password")?,
            line("bearerToken")?,
            get(".dockerconfigjson"),
        ) {
            (None, None, None, Some(file)) => return AuthFile::parse(&file).map(Self::File),
            (Some(username), Some(password), None, None) => Login::Password { username, password },
            (None, None, Some(token), None) => Login::Bearer(token),
            _ => return Err(AuthError::NotExactlyOneLogin),
        };
        if login.header().is_none() {
            return Err(AuthError::UnsendableToken);
        }
        Ok(Self::Login(login))
    }

    /// The `Authorization` for the repository at `home`.
    pub(super) fn header(&self, home: &Url) -> Option<HeaderValue> {
        self.login(Some(home), authority(home), home.path().trim_matches('/'))?
            .header()
    }

    pub(super) fn login(&self, home: Option<&Url>, host: &str, path: &str) -> Option<&Login> {
        match self {
            Self::Login(login) if home.is_some_and(|home| authority(home) == host) => Some(login),
            Self::None | Self::Login(_) => None,
            Self::File(file) => file.lookup(host, path),
        }
    }
}

/// An `auth.json` or Docker `config.json`, by `host[/path]`.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct AuthFile(BTreeMap<String, Login>);

impl AuthFile {
    pub fn parse(bytes: &[u8]) -> Result<Self, AuthError> {
        let file = document::parse(bytes)
            .ok()
            .filter(Value::is_object)
            .ok_or(AuthError::NotAnAuthFile)?;
        // The oldest format has its entries at the top.
        let entries = file
            .get("auths")
            .unwrap_or(&file)
            .as_object()
            .into_iter()
            .flatten();
        let mut logins = BTreeMap::new();
        for (key, entry) in entries {
            let key = text::trim(key);
            let scope = key
                .split_once("://")
                .map_or(key, |(_, rest)| rest.split('/').next().unwrap_or_default());
            let (host, path) = scope.split_once('/').unwrap_or((scope, ""));
            let scope = scope_of(host, path.trim_end_matches('/'));
            // What stands before an @ may be a password.
            let login = read_login(entry, host.rsplit('@').next().unwrap_or(host))?;
            // A key that is already in its plain form wins over one that only reduces to it.
            if let Some(login) = login
                && (scope == key || !logins.contains_key(&scope))
            {
                logins.insert(scope, login);
            }
        }
        Ok(Self(logins))
    }

    /// The most specific login, by whole path segments.
    pub fn lookup(&self, host: &str, path: &str) -> Option<&Login> {
        let scope = scope_of(host, path);
        std::iter::successors(Some(scope.as_str()), |scope| {
            Some(scope.rsplit_once('/')?.0)
        })
        .find_map(|scope| self.0.get(scope))
    }
}

/// The files in which Podman and Docker keep the user's logins, in Podman's order.
pub fn files_of_user() -> Vec<PathBuf> {
    let variable = |name| {
        std::env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    let at_home = |path| variable("HOME").map(|home| home.join(path));
    let uid = rustix::process::getuid().as_raw();
    let config = variable("XDG_CONFIG_HOME").or_else(|| at_home(".config"));
    let docker = variable("DOCKER_CONFIG").or_else(|| at_home(".docker"));
    let usual = [
        variable("REGISTRY_AUTH_FILE"),
        variable("XDG_RUNTIME_DIR").map(|folder| folder.join("containers/auth.json")),
        Some(format!("/run/containers/{uid}/auth.json").into()),
        config.map(|folder| folder.join("containers/auth.json")),
        docker.map(|folder| folder.join("config.json")),
        at_home(".dockercfg"),
    ];
    usual
        .into_iter()
        .flatten()
        .filter(|path| path.is_file())
        .collect()
}

fn scope_of(host: &str, path: &str) -> String {
    format!("{}/{path}", canonical_host(host))
        .trim_end_matches('/')
        .into()
}

fn read_login(entry: &Value, host: &str) -> Result<Option<Login>, AuthError> {
    let Ok(fields) = document::Fields::of(entry) else {
        return Ok(None);
    };
    let field = |name| {
        fields
            .get(name)
            .ok()
            .flatten()
            .and_then(Value::as_str)
            .filter(|value| !value.is_empty())
    };
    let password = |username: &str, password: &str| Login::Password {
        username: username.into(),
        password: password.into(),
    };
    if let Some(token) = field("identitytoken") {
        return Ok(Some(Login::Refresh(text::trim(token).into())));
    }
    if let Some(token) = field("registrytoken") {
        return Ok(Some(Login::Bearer(text::trim(token).into())));
    }
    if let Some(auth) = field("auth") {
        let Some(pair) = pem::base64(auth).and_then(|pair| String::from_utf8(pair).ok()) else {
            return Err(AuthError::NotBase64 { host: host.into() });
        };
        // `echo user:password | base64` leaves a line end that nobody means.
        let Some((username, secret)) = pair.trim_end_matches(['\r', '\n']).split_once(':') else {
            return Err(AuthError::NotUserAndPassword { host: host.into() });
        };
        return Ok(Some(password(username, secret)));
    }
    match (field("username"), field("password")) {
        (Some(username), Some(secret)) => Ok(Some(password(username, secret))),
        _ => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_most_specific_whole_scope_wins() {
        let login = |name: &str| json!({"auth": BASE64_STANDARD.encode(format!("{name}:a:b"))});
        let file = json!({"auths": {"r.example": login("host"), "r.example/a": login("a"), "r.example:5000": {"username": "port", "password": "a:b"},
            "https://index.docker.io/v1/": login("hub"), "empty.example": {}}});
        let file = AuthFile::parse(file.to_string().as_bytes()).unwrap();
        for (host, path, name) in [
            ("r.example", "a/b", Some("a")),
            ("r.example", "ab", Some("host")),
            ("r.example:5000", "a", Some("port")),
            ("registry-1.docker.io", "library/x", Some("hub")),
            ("sub.r.example", "a", None),
            ("empty.example", "a", None),
        ] {
            let expected = name.map(|name| Login::Password {
                username: name.into(),
                password: "a:b".into(),
            });
            assert!(
                file.lookup(host, path) == expected.as_ref(),
                "{host}/{path}"
            );
        }
    }

    #[test]
    #[ignore = "needs NODEIMAGE_CORPUS"]
    fn corpus_logins_are_found_as_podman_finds_them() {
        let read = |name: &str| {
            std::fs::read(nodeimage_testkit::corpus(&format!("oci/auth/{name}"))).unwrap()
        };
        let cases: Vec<Value> = serde_json::from_slice(&read("lookup-cases.json")).unwrap();
        assert_eq!(cases.len(), 20);
        for case in cases {
            let file = AuthFile::parse(&read(case["file"].as_str().unwrap())).unwrap();
            let key = case["key"].as_str().unwrap();
            let (host, path) = key.split_once('/').unwrap_or((key, ""));
            assert!(
                file.lookup(host, path) == read_expected(&case["expect"]).as_ref(),
                "{case}"
            );
        }
    }

    fn read_expected(expect: &Value) -> Option<Login> {
        let text = |name: &str| expect[name].as_str().map(String::from);
        text("identitytoken").map(Login::Refresh).or_else(|| {
            Some(Login::Password {
                username: text("username")?,
                password: text("password")?,
            })
        })
    }
}
