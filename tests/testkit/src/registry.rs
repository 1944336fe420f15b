//! Real registries with TLS and a login, filled by real oras.

use serde_json::{Value, json};

use crate::command::Process;
use crate::{
    Pki, Run, Scratch, Server, base64, free_port, package, sha256, token_service, tool, until,
};

pub const LOGIN: &str = "builder:hunter2";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Debian's docker-registry, which has no referrers API and ignores conditions on a push.
    Distribution,
    /// The same, where the password only buys tokens.
    DistributionWithTokens,
    /// That of go-containerregistry. It has the referrers API, lists a referrer by the media type
    /// of its config, and sends no `OCI-Subject`.
    WithReferrers,
}

pub struct Registry {
    pub host: String,
    pub pki: Pki,
    pub files: Scratch,
    pub token_service: Option<Server>,
    _process: Process,
}

impl Default for Registry {
    fn default() -> Self {
        Self::start(Kind::Distribution)
    }
}

impl Registry {
    pub fn start(kind: Kind) -> Self {
        Self::with_pki(kind, Pki::default())
    }

    pub fn with_pki(kind: Kind, pki: Pki) -> Self {
        let files = Scratch::default();
        let host = format!("127.0.0.1:{}", free_port());
        let certificate = pki.0.path("server.crt");
        let key = pki.0.path("server.key");
        let distribution = |auth: Value| {
            let config = json!({
                "version": "0.1",
                "log": {"level": "error"},
                "storage": {"filesystem": {"rootdirectory": files.path("storage")}},
                "auth": auth,
                "http": {"addr": host, "tls": {"certificate": certificate, "key": key}},
            });
            package("docker-registry", "docker-registry")
                .args(["serve", &files.write("config.yml", config.to_string())])
        };

        let mut token_service = None;
        let run = match kind {
            Kind::Distribution => {
                let users = package("htpasswd", "apache2-utils")
                    .words("-nbB -C4")
                    .args(LOGIN.split(':'))
                    .ok();
                distribution(
                    json!({"htpasswd": {"realm": "test", "path": files.write("users", users)}}),
                )
            }
            Kind::DistributionWithTokens => {
                let realm = &token_service.insert(token_service::start(&pki, LOGIN)).url;
                let name = token_service::NAME;
                distribution(
                    json!({"token": {"realm": realm, "service": name, "issuer": name, "rootcertbundle": pki.ca()}}),
                )
            }
            Kind::WithReferrers => tool("registry").args([
                "-listen",
                &host,
                "-certificate",
                &certificate,
                "-key",
                &key,
                "-login",
                LOGIN,
            ]),
        };
        let process = run.spawn(&files.path("log"));
        files.write(
            "auth.json",
            json!({"auths": {&host: {"auth": base64(LOGIN)}}}).to_string(),
        );
        until("the registry", || {
            std::net::TcpStream::connect(&host).is_ok()
        });
        Self {
            host,
            pki,
            files,
            token_service,
            _process: process,
        }
    }
}

/// The first bytes of a qcow2 that stands alone, followed by a text that tells disks apart.
pub fn qcow2(text: &str) -> Vec<u8> {
    [b"QFI\xfb\0\0\0\x03".as_slice(), &[0; 504], text.as_bytes()].concat()
}

impl Registry {
    pub fn auth_file(&self) -> String {
        self.files.path("auth.json")
    }

    /// The flags with which nodeimage reaches it.
    pub fn flags(&self) -> String {
        format!(
            "--ca-file {} --registry-auth-file {}",
            self.pki.ca(),
            self.auth_file()
        )
    }

    pub fn oras(&self, words: &str) -> Run {
        let login = [
            "--ca-file".into(),
            self.pki.ca(),
            "--registry-config".into(),
            self.auth_file(),
        ];
        tool("oras")
            .words(words)
            .args(login)
            .within(self.files.path(""))
    }

    /// Pushes a disk as `oras push` does, and returns its manifest's entry for an index and the
    /// layer's digest.
    pub fn push(&self, place: &str, title: &str, disk: &[u8], flags: &str) -> (Value, String) {
        self.files.write(title, disk);
        self.oras(&format!(
            "push {}/{place} {title} --export-manifest manifest.json {flags}",
            self.host
        ))
        .ok();
        (
            entry("manifest", &self.files.read("manifest.json")),
            format!("sha256:{}", sha256(disk)),
        )
    }

    pub fn push_index(&self, place: &str, entries: &[Value]) -> Value {
        let index =
            json!({"schemaVersion": 2, "mediaType": "application/vnd.oci.image.index.v1+json", "manifests": entries})
                .to_string();
        self.oras(&format!(
            "manifest push {}/{place} {}",
            self.host,
            self.files.write("index.json", &index)
        ))
        .ok();
        entry("index", index.as_bytes())
    }

    /// Attaches files as a user would with oras alone.
    pub fn attach(&self, place: &str, document: &str, signature: &[u8]) {
        self.files.write("measurements.json", document);
        self.files.write("measurements.json.sig", signature);
        let kind = "application/vnd.nodeimage.measurements.v1";
        self.oras(&format!(
            "attach --artifact-type {kind} {}/{place} measurements.json measurements.json.sig",
            self.host
        ))
        .ok();
    }
}

/// The descriptor of a `manifest` or an `index`.
pub fn entry(kind: &str, bytes: &[u8]) -> Value {
    json!({"mediaType": format!("application/vnd.oci.image.{kind}.v1+json"), "digest": format!("sha256:{}", sha256(bytes)), "size": bytes.len()})
}

/// An entry as an index lists a disk.
pub fn offered(mut entry: Value, disk_type: &str, architecture: &str) -> Value {
    entry["annotations"] = json!({"disktype": disk_type});
    entry["platform"] = json!({"os": "linux", "architecture": architecture});
    entry
}
