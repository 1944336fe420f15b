//! A registry's token service, as the Distribution project's "Token Authentication" describes it.

use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use serde_json::{Value, json};

use crate::{Pki, Reply, Request, Server, base64};

/// Both the issuer of the tokens and the service that they are for.
pub const NAME: &str = "test";

/// Grants `login` exactly the scopes that it asks for, and anyone without a login none.
pub fn start(pki: &Pki, login: &str) -> Server {
    let certificate = CertificateDer::from_pem_slice(&pki.0.read("tls.crt")).unwrap();
    let key = PrivatePkcs8KeyDer::from_pem_slice(&pki.0.read("tls.key")).unwrap();
    let key =
        EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, key.secret_pkcs8_der()).unwrap();
    let accepted = format!("Basic {}", base64(login));

    let server = Server::with_tls("/nonexistent", pki, false);
    server.intercept(move |request| {
        let access = match request.header("authorization") {
            None => Vec::new(),
            Some(given) if given == accepted => asked_for(request),
            Some(_) => return Some(Reply::status(401)),
        };
        let token = issue(&access, &certificate, &key);
        Some(Reply::ok(
            json!({"token": token, "expires_in": 300}).to_string(),
        ))
    });
    server
}

fn asked_for(request: &Request) -> Vec<Value> {
    let url = reqwest::Url::parse(&format!("https://service.test{}", request.path)).unwrap();
    let mut access = Vec::new();
    for (_, scope) in url.query_pairs().filter(|(name, _)| name == "scope") {
        if let [kind, name, actions] = scope.split(':').collect::<Vec<_>>()[..] {
            access.push(json!({"type": kind, "name": name, "actions": actions.split(',').collect::<Vec<_>>()}));
        }
    }
    access
}

/// A JSON Web Token.
fn issue(access: &[Value], certificate: &[u8], key: &EcdsaKeyPair) -> String {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs();
    let header = json!({"typ": "JWT", "alg": "ES256", "x5c": [base64(certificate)]});
    let claims = json!({"iss": NAME, "aud": NAME, "nbf": now, "exp": now + 300, "access": access});
    let signed = [header, claims]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    let signature = key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap();
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
}
