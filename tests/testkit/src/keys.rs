//! Signing keys and certificates, made anew for each test.

use std::sync::Arc;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa};

use crate::{Run, Scratch, base64, sha256, tool};

pub const PASSWORD: &str = "correct horse";

pub fn pem(label: &str, der: &[u8]) -> String {
    let body = base64(der);
    let lines: Vec<_> = body
        .as_bytes()
        .chunks(64)
        .map(|line| std::str::from_utf8(line).unwrap())
        .collect();
    format!(
        "-----BEGIN {label}-----\n{}\n-----END {label}-----\n",
        lines.join("\n")
    )
}

/// Cosign with the password set. Signing needs [`Key::cosign_sign`]'s flags to stay off the public
/// log.
pub fn cosign() -> Run {
    tool("cosign").env("COSIGN_PASSWORD", PASSWORD)
}

/// A key pair in files, as `cosign.key` and `cosign.pub`.
pub struct Key {
    files: Scratch,
    /// Absent if only cosign can sign with it.
    pair: Option<EcdsaKeyPair>,
}

impl Default for Key {
    /// A P-256 key that signs in this process, for tests that need many signatures quickly.
    fn default() -> Self {
        let (files, pair) = (
            Scratch::default(),
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap(),
        );
        files.write(
            "cosign.key",
            pem("PRIVATE KEY", pair.to_pkcs8v1().unwrap().as_ref()),
        );
        files.write(
            "cosign.pub",
            pem("PUBLIC KEY", pair.public_key().as_der().unwrap().as_ref()),
        );
        Self {
            files,
            pair: Some(pair),
        }
    }
}

impl Key {
    /// A key that real cosign makes and signs with.
    pub fn of_cosign() -> Self {
        let files = Scratch::default();
        cosign()
            .words("generate-key-pair")
            .within(files.path(""))
            .ok();
        Self { files, pair: None }
    }

    /// A key from a PEM file, as cosign stores it after importing it.
    pub fn imported(path: &str) -> Self {
        let files = Scratch::default();
        cosign()
            .words("import-key-pair -y --output-key-prefix cosign --key")
            .args([path])
            .within(files.path(""))
            .ok();
        Self { files, pair: None }
    }

    pub fn public(&self) -> String {
        self.files.path("cosign.pub")
    }

    pub fn private(&self) -> String {
        self.files.path("cosign.key")
    }

    pub fn pem(&self) -> String {
        String::from_utf8(self.files.read("cosign.pub")).unwrap()
    }

    pub fn der(&self) -> Vec<u8> {
        let body: String = self
            .pem()
            .lines()
            .filter(|line| !line.starts_with('-'))
            .collect();
        base64::Engine::decode(&base64::prelude::BASE64_STANDARD, body).unwrap()
    }

    pub fn fingerprint(&self) -> String {
        format!("sha256:{}", sha256(self.der()))
    }

    pub fn sign_raw(&self, document: &[u8]) -> Vec<u8> {
        self.pair
            .as_ref()
            .unwrap()
            .sign(&aws_lc_rs::rand::SystemRandom::new(), document)
            .unwrap()
            .as_ref()
            .into()
    }

    /// The content of a `.sig` file.
    pub fn sign(&self, document: &[u8]) -> Vec<u8> {
        match self.pair {
            Some(_) => base64(self.sign_raw(document)).into(),
            None => self.cosign_sign(document, "--new-bundle-format=false --output-signature"),
        }
    }

    /// `form` is the flags that come before the name of the output file.
    pub fn cosign_sign(&self, document: &[u8], form: &str) -> Vec<u8> {
        let scratch = Scratch::default();
        let offline =
            cosign().words("sign-blob --use-signing-config=false --tlog-upload=false -y --key");
        offline
            .args([self.private()])
            .words(form)
            .args([scratch.path("out"), scratch.write("in", document)])
            .ok();
        scratch.read("out")
    }
}

/// A CA with a certificate for loopback and one for a client: `ca.crt`, `server.crt`, `server.key`,
/// `tls.crt`, `tls.key`.
#[derive(Clone)]
pub struct Pki(pub Arc<Scratch>);

impl Default for Pki {
    fn default() -> Self {
        Self::also_for(&[])
    }
}

impl Pki {
    /// The certificates are for these names and addresses too.
    pub fn also_for(hosts: &[&str]) -> Self {
        let hosts = ["localhost", "127.0.0.1"].iter().chain(hosts);
        let hosts: Vec<_> = hosts.map(ToString::to_string).collect();
        let params = |name: &str| {
            let mut params = CertificateParams::new(hosts.clone()).unwrap();
            params.distinguished_name.push(DnType::CommonName, name);
            params
        };
        let (files, mut authority) = (Scratch::default(), params("test CA"));
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority =
            CertifiedIssuer::self_signed(authority, rcgen::KeyPair::generate().unwrap()).unwrap();
        files.write("ca.crt", authority.pem());
        for name in ["server", "tls"] {
            // The token service signs with the client's key, as ES256.
            let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
            files.write(
                &format!("{name}.crt"),
                params(name).signed_by(&key, &authority).unwrap().pem(),
            );
            files.write(&format!("{name}.key"), key.serialize_pem());
        }
        Self(Arc::new(files))
    }

    pub fn ca(&self) -> String {
        self.0.path("ca.crt")
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.0.read(name)).unwrap()
    }
}
