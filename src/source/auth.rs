//! Credentials, and which host each is for. None of these types can be printed, and no error quotes
//! their input.

use std::collections::BTreeMap;
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::header::HeaderValue;
use serde_json::Value;
use url::Url;

use super::address::authority;
use crate::format::{document, text};
use crate::oci::url::canonical_host;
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
    pub(super) fn header(&self, home: &Url) -> Result<Option<HeaderValue>, AuthError> {
        let login = self.login(Some(home), authority(home), home.path().trim_matches('/'))?;
        Ok(login.and_then(Login::header))
    }

    pub(super) fn login(
        &self,
        home: Option<&Url>,
        host: &str,
        path: &str,
    ) -> Result<Option<&Login>, AuthError> {
        match self {
            Self::Login(login) if home.is_some_and(|home| authority(home) == host) => {
                Ok(Some(login))
            }
            Self::None | Self::Login(_) => Ok(None),
            Self::File(file) => file.lookup(host, path),
        }
    }
}

/// An `auth.json` or Docker `config.json`.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct AuthFile {
    /// By `host[/path]`. One that cannot be read fails only its own host.
    logins: BTreeMap<String, Result<Login, AuthError>>,
    /// The names of credential helpers, by host.
    helpers: BTreeMap<String, String>,
    /// The helper for every other host.
    store: Option<String>,
}

impl AuthFile {
    pub fn parse(bytes: &[u8]) -> Result<Self, AuthError> {
        let file = document::parse(bytes)
            .ok()
            .filter(Value::is_object)
            .ok_or(AuthError::NotAnAuthFile)?;
        let mut read = Self {
            store: helper_name(&file["credsStore"]),
            ..Self::default()
        };
        for (key, helper) in file["credHelpers"].as_object().into_iter().flatten() {
            if let Some(helper) = helper_name(helper) {
                read.helpers.insert(scope_of_key(key), helper);
            }
        }

        // The oldest format has its entries at the top.
        let entries = file.get("auths").unwrap_or(&file).as_object();
        for (key, entry) in entries.into_iter().flatten() {
            let scope = scope_of_key(key);
            // What stands before an @ may be a password.
            let host = scope.rsplit('@').next().unwrap_or_default();
            let Some(login) = read_login(entry, host).transpose() else {
                continue;
            };
            // A key that is already in its plain form wins over one that only reduces to it.
            if scope == text::trim(key) || !read.logins.contains_key(&scope) {
                read.logins.insert(scope, login);
            }
        }
        Ok(read)
    }

    /// The most specific login, by whole path segments. One for the very host wins over any for a
    /// pattern.
    pub fn lookup(&self, host: &str, path: &str) -> Result<Option<&Login>, AuthError> {
        let host = canonical_host(host);
        let patterns = self
            .logins
            .keys()
            .filter_map(|scope| scope.split('/').next());
        // In reverse, a pattern such as `eu-*` comes before `*`.
        let matching = patterns
            .rev()
            .filter(|pattern| matches_pattern(pattern, &host));
        for name in std::iter::once(host.as_str()).chain(matching) {
            let whole = scope_of(name, path);
            let mut scopes = std::iter::successors(Some(whole.as_str()), |scope| {
                Some(scope.rsplit_once('/')?.0)
            });
            if let Some(login) = scopes.find_map(|scope| self.logins.get(scope)) {
                return login.as_ref().map(Some).map_err(Clone::clone);
            }
        }
        Ok(None)
    }

    /// The name of the credential helper that is to be asked about a host.
    pub fn helper(&self, host: &str) -> Option<&str> {
        self.helpers
            .get(&canonical_host(host))
            .or(self.store.as_ref())
            .map(String::as_str)
    }
}

fn helper_name(value: &Value) -> Option<String> {
    Some(text::trim(value.as_str()?).to_owned()).filter(|name| !name.is_empty())
}

/// As for the kubelet, a `*` stands for any text within one label, and the ports must be the same.
fn matches_pattern(pattern: &str, host: &str) -> bool {
    let (pattern, wanted_port) = pattern.split_once(':').unwrap_or((pattern, ""));
    let (host, port) = host.split_once(':').unwrap_or((host, ""));
    let matches_label = |(wanted, label): (&str, &str)| match wanted.split_once('*') {
        Some((start, end)) => label
            .strip_prefix(start)
            .is_some_and(|rest| rest.ends_with(end)),
        None => wanted == label,
    };
    port == wanted_port
        && pattern.split('.').count() == host.split('.').count()
        && pattern.split('.').zip(host.split('.')).all(matches_label)
}

/// A key with a scheme loses its whole path too, as in `https://index.docker.io/v1/`.
fn scope_of_key(key: &str) -> String {
    let key = text::trim(key);
    let scope = match key.split_once("://") {
        Some((_, rest)) => rest.split('/').next().unwrap_or_default(),
        None => key,
    };
    let (host, path) = scope.split_once('/').unwrap_or((scope, ""));
    scope_of(host, path)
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
                file.lookup(host, path) == Ok(expected.as_ref()),
                "{host}/{path}"
            );
        }
    }

    fn auth_file(file: &Value) -> AuthFile {
        AuthFile::parse(file.to_string().as_bytes()).unwrap()
    }

    #[test]
    fn a_star_matches_within_one_label_and_loses_to_the_very_host() {
        let token = |token: &str| json!({"registrytoken": token});
        let file = auth_file(&json!({"auths": {
            "*.example.com": token("any"), "eu-*.example.com": token("eu"), "own.example.com": token("own"), "*.example.org/team": token("team"),
        }}));
        for (host, path, token) in [
            ("a.example.com", "os", Some("any")),
            ("eu-1.example.com", "os", Some("eu")),
            ("own.example.com", "os", Some("own")),
            ("a.example.org", "team/os", Some("team")),
            ("a.example.org", "os", None),
            ("example.com", "os", None),
            ("a.b.example.com", "os", None),
            ("a.example.com.evil", "os", None),
            ("a.example.com:5000", "os", None),
        ] {
            let expected = token.map(|token| Login::Bearer(token.into()));
            assert!(
                file.lookup(host, path) == Ok(expected.as_ref()),
                "{host}/{path}"
            );
        }
    }

    #[test]
    fn a_login_that_cannot_be_read_fails_only_its_own_host() {
        let file = auth_file(
            &json!({"auths": {"broken.example": {"auth": "?"}, "good.example": {"registrytoken": "t"}}}),
        );
        assert!(file.lookup("broken.example", "os").is_err());
        assert!(matches!(file.lookup("good.example", "os"), Ok(Some(_))));
    }

    #[test]
    fn the_helper_of_a_host_wins_over_the_store() {
        let file = auth_file(
            &json!({"credsStore": "desktop", "credHelpers": {"https://R.example/": "ecr-login"}}),
        );
        assert_eq!(file.helper("r.example"), Some("ecr-login"));
        assert_eq!(file.helper("other.example"), Some("desktop"));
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
                file.lookup(host, path) == Ok(read_expected(&case["expect"]).as_ref()),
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
