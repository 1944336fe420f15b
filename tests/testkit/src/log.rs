//! A transparency log, played by a key of the test's own under a trusted root of its own.

use serde_json::{Value, json};

use crate::{Key, Scratch, base64, sha256};

#[derive(Default)]
pub struct Log {
    key: Key,
    files: Scratch,
}

impl Log {
    fn id(&self) -> String {
        base64(hex::decode(sha256(self.key.der())).unwrap())
    }

    /// The path of a trusted root that holds only this log.
    pub fn root(&self) -> String {
        let key = json!({"rawBytes": base64(self.key.der()), "keyDetails": "PKIX_ECDSA_P256_SHA_256", "validFor": {"start": "2020-01-01T00:00:00Z"}});
        let log = json!({"baseUrl": "https://log.test", "hashAlgorithm": "SHA2_256", "publicKey": key, "logId": {"keyId": self.id()}});
        let root = json!({"mediaType": "application/vnd.dev.sigstore.trustedroot+json;version=0.1", "tlogs": [log],
            "certificateAuthorities": [], "ctlogs": [], "timestampAuthorities": []});
        self.files.write("root.json", root.to_string())
    }

    pub fn entry(&self, (algorithm, hash): (&str, String), pem: &str, signature: &[u8]) -> Value {
        let spec = json!({"data": {"hash": {"algorithm": algorithm, "value": hash}},
            "signature": {"content": base64(signature), "publicKey": {"content": base64(pem)}}});
        self.entry_of("hashedrekord", &spec)
    }

    /// An entry as the REST API gives it, alone in its shard.
    fn entry_of(&self, kind: &str, spec: &Value) -> Value {
        let body = json!({"apiVersion": "0.0.1", "kind": kind, "spec": spec}).to_string();
        let (id, leaf) = (sha256(self.key.der()), sha256(format!("\0{body}")));
        let mut entry = json!({"body": base64(&body), "integratedTime": 1_700_000_000, "logID": id, "logIndex": 7000});
        let note = format!("log.test - 1\n1\n{}\n", base64(hex::decode(&leaf).unwrap()));
        let cosigned = base64(
            [
                hex::decode(&id[..8]).unwrap(),
                self.key.sign_raw(note.as_bytes()),
            ]
            .concat(),
        );
        let proof = json!({"logIndex": 0, "treeSize": 1, "rootHash": leaf, "hashes": [], "checkpoint": format!("{note}\n— log.test {cosigned}\n")});
        entry["verification"] = json!({"signedEntryTimestamp": base64(self.key.sign_raw(entry.to_string().as_bytes())), "inclusionProof": proof});
        entry
    }

    pub fn entry_by(&self, key: &Key, document: &[u8]) -> Value {
        self.entry(
            ("sha256", sha256(document)),
            &key.pem(),
            &key.sign_raw(document),
        )
    }

    /// A bundle with a logged DSSE envelope.
    pub fn envelope_by(&self, key: &Key, statement: &str) -> Value {
        let kind = "application/vnd.in-toto+json";
        let signed = format!(
            "DSSEv1 {} {kind} {} {statement}",
            kind.len(),
            statement.len()
        );
        let signature = base64(key.sign_raw(signed.as_bytes()));
        let envelope = json!({"payload": base64(statement), "payloadType": kind, "signatures": [{"sig": signature}]});
        let hash = |text: &str| json!({"algorithm": "sha256", "value": sha256(text)});
        let spec = json!({"envelopeHash": hash(&envelope.to_string()), "payloadHash": hash(statement),
            "signatures": [{"signature": signature, "verifier": base64(key.pem())}]});
        let entry = self.entry_of("dsse", &spec);
        let logged = json!({"logIndex": entry["logIndex"].to_string(), "integratedTime": entry["integratedTime"].to_string(),
            "logId": {"keyId": self.id()}, "kindVersion": {"kind": "dsse", "version": "0.0.1"}, "canonicalizedBody": entry["body"],
            "inclusionPromise": {"signedEntryTimestamp": entry["verification"]["signedEntryTimestamp"]}});
        json!({"mediaType": "application/vnd.dev.sigstore.bundle+json;version=0.1", "dsseEnvelope": envelope,
            "verificationMaterial": {"publicKey": {"hint": ""}, "tlogEntries": [logged]}})
    }
}

/// The bundle that cosign wrote for such an entry before its version 3.
pub fn legacy_bundle(entry: &Value) -> Value {
    let body = base64::Engine::decode(
        &base64::prelude::BASE64_STANDARD,
        entry["body"].as_str().unwrap(),
    )
    .unwrap();
    let signature = serde_json::from_slice::<Value>(&body).unwrap()["spec"]["signature"].take();
    let payload = json!({"body": entry["body"], "integratedTime": entry["integratedTime"], "logIndex": entry["logIndex"], "logID": entry["logID"]});
    json!({"base64Signature": signature["content"], "cert": signature["publicKey"]["content"],
        "rekorBundle": {"SignedEntryTimestamp": entry["verification"]["signedEntryTimestamp"], "Payload": payload}})
}
