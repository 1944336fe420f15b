//! `NodeImageRepository`: where images come from, and whose signatures count.

use super::schema::{self, rule};
use super::{Condition, KeyRef, NameRef, resource_part};

resource_part! {
    /// Where images come from, and whose signatures count.
    #[derive(kube::CustomResource)]
    #[kube(group = "nodeimage.dev", version = "v1alpha1", kind = "NodeImageRepository", shortname = "nirepo")]
    #[kube(category = "nodeimage-all", status = "NodeImageRepositoryStatus", derive = "PartialEq")]
    #[kube(doc = "A server that holds node images, and the keys that are trusted to sign them.")]
    #[schemars(extend("x-kubernetes-validations" = [
        rule("has(self.preset) || (has(self.url) && has(self.signingIntents))", "set url and signingIntents, or a preset"),
        rule(
            "!has(self.defaultSigningIntent) || !has(self.signingIntents) || \
             self.signingIntents.exists(i, i.name.trim().lowerAscii() == self.defaultSigningIntent.trim().lowerAscii())",
            "defaultSigningIntent must be one of signingIntents",
        ),
        rule(&schema::plain_http_rule("url"), "plain HTTP needs insecure: true, except on loopback"),
        rule(&schema::plain_http_rule("endpoint"), "plain HTTP needs insecure: true, except on loopback"),
        rule(
            "(has(self.url) && self.url.trim().matches('(?i)^s3://')) || \
             !(has(self.endpoint) || has(self.region) || (has(self.workloadIdentity) && self.workloadIdentity))",
            "endpoint, region and workloadIdentity need an s3:// url",
        ),
        rule(
            "!(has(self.workloadIdentity) && self.workloadIdentity) || !(has(self.endpoint) || has(self.secretRef))",
            "workloadIdentity cannot be used with endpoint or secretRef",
        ),
    ]))]
    pub struct NodeImageRepositorySpec {
        /// Constellation supplies the vendor's url and signingIntents, for whichever is absent.
        pub preset: Option<Preset>,
        /// The root that holds constellation/: an http(s) URL, or s3://bucket/prefix.
        #[schemars(length(max = 2048), extend("x-kubernetes-validations" = [rule(
            r"self.trim().matches('(?i)^(https?|s3)://[^/@?#]+(/[^?#]*)?$')",
            "must be an http(s) or s3 URL without credentials, query or fragment",
        )]))]
        pub url: Option<String>,
        /// The server of an s3:// url. If absent, AWS.
        #[schemars(length(max = 2048), extend("x-kubernetes-validations" = [rule(
            r"self.trim().matches('(?i)^https?://[^/@?#]+(/[^?#]*)?$')",
            "must be an http(s) URL without credentials, query or fragment",
        )]))]
        pub endpoint: Option<String>,
        /// Puts the bucket into the endpoint's host name, as BUCKET.HOST. If absent, it goes into the path.
        pub virtual_hosted_style: Option<bool>,
        /// The bucket's region. If absent, the operator's AWS_REGION, else us-east-1.
        #[schemars(length(min = 1, max = 63))]
        pub region: Option<String>,
        /// Reads the bucket as the operator's own AWS identity. The operator must run with --workload-identity.
        pub workload_identity: Option<bool>,
        /// Allows plain HTTP, which only loopback gets without it.
        pub insecure: Option<bool>,
        /// A Secret with username and password, bearerToken, or .dockerconfigjson. For a bucket, with accesskey and secretkey.
        pub secret_ref: Option<NameRef>,
        /// A Secret with ca.crt, or tls.crt and tls.key, or all three.
        pub cert_secret_ref: Option<NameRef>,
        /// The longest that one request may take. If absent, 30s.
        #[schemars(transform = schema::positive_duration)]
        pub timeout: Option<String>,
        /// Named sets of signers, the most restrictive first.
        #[schemars(length(min = 1, max = 16), extend("x-kubernetes-validations" = [
            rule("self.all(a, self.exists_one(b, a.name == b.name))", "names must differ"),
            rule(
                "self.all(i, size(i.keys) > 0 || i.name == self[size(self) - 1].name)",
                "only the last intent may have no keys",
            ),
        ]))]
        pub signing_intents: Option<Vec<SigningIntent>>,
        /// The intent of images that name none. If absent, the first.
        #[schemars(length(min = 1, max = 63))]
        pub default_signing_intent: Option<String>,
        /// If any are given, every lookup table must be signed by one. They cannot sign measurements.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 32))]
        pub lookup_table_keys: Vec<Key>,
        /// How signatures are checked against a Sigstore transparency log.
        pub transparency_log: Option<TransparencyLog>,
        /// Images that must not be used, whoever signed them.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 1024))]
        pub revoked_images: Vec<RevokedImage>,
        /// Lets a NodeImage's output hold a reference that no signature covers.
        pub allow_unsigned_outputs: Option<bool>,
    }
}

resource_part! {
    /// An image that must not be used.
    pub struct RevokedImage {
        /// Its name, such as v2.24.1. An OCI image has the name that its measurements are signed with.
        #[schemars(length(max = 1024))]
        pub image: String,
        /// Why it is revoked. Statuses and events repeat this.
        #[schemars(length(max = 1024))]
        pub reason: Option<String>,
    }
}

/// A built-in repository.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize, schemars::JsonSchema,
)]
#[non_exhaustive]
pub enum Preset {
    /// The vendor's CDN, with the intents release, dev and unsigned.
    Constellation,
}

resource_part! {
    /// A named set of signers.
    pub struct SigningIntent {
        /// The name that images ask for.
        #[schemars(length(min = 1, max = 63))]
        pub name: String,
        /// Its signers. An empty list, allowed only in the last intent, accepts unsigned images.
        #[schemars(length(max = 32))]
        pub keys: Vec<Key>,
        /// Signers on their way out. They count only where no intent has them in keys, and cause a warning.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        #[schemars(length(max = 32))]
        pub deprecated_keys: Vec<Key>,
    }
}

resource_part! {
    /// A signer: exactly one of pem, secretRef and identity.
    #[schemars(extend("x-kubernetes-validations" = [rule(
        "[has(self.pem), has(self.secretRef), has(self.identity)].exists_one(given, given)",
        "set exactly one of pem, secretRef and identity",
    )]))]
    pub struct Key {
        /// A public key in PEM: ECDSA, RSA or Ed25519.
        // A private key is refused by the operator, not here: kubectl would echo the rejected value.
        #[schemars(length(min = 1, max = 16384))]
        pub pem: Option<String>,
        /// A Secret that holds such a key. The key defaults to cosign.pub.
        pub secret_ref: Option<KeyRef>,
        /// A keyless signer, as Sigstore certifies it.
        #[schemars(extend("x-kubernetes-validations" = [
            rule("has(self.issuer) != has(self.issuerPattern)", "set exactly one of issuer and issuerPattern"),
            rule("has(self.subject) != has(self.subjectPattern)", "set exactly one of subject and subjectPattern"),
        ]))]
        pub identity: Option<Identity>,
    }
}

resource_part! {
    /// A keyless signer.
    pub struct Identity {
        /// The OIDC issuer, exactly.
        pub issuer: Option<String>,
        /// A regular expression that must match the whole issuer.
        pub issuer_pattern: Option<String>,
        /// The certificate's subject, exactly: a workflow's URL or an email address.
        pub subject: Option<String>,
        /// A regular expression that must match the whole subject.
        pub subject_pattern: Option<String>,
    }
}

resource_part! {
    /// The Sigstore transparency log.
    pub struct TransparencyLog {
        /// Refuses signatures that are not in the log. One without a proof of its own is looked up there.
        pub required: Option<bool>,
        /// The Rekor server for such look-ups. If absent, the public one.
        #[schemars(length(max = 2048))]
        pub url: Option<String>,
        /// A ConfigMap with a Sigstore trusted root, in place of the public one. The key defaults to trusted_root.json.
        pub trusted_root_ref: Option<KeyRef>,
    }
}

resource_part! {
    /// Whether the repository is usable. Nothing is fetched to tell.
    pub struct NodeImageRepositoryStatus {
        /// The generation of the spec that this status is about.
        #[serde(default)]
        pub observed_generation: i64,
        /// Ready, and Stalled while it is not.
        #[serde(default)]
        pub conditions: Vec<Condition>,
        /// Where the Secrets and ConfigMaps are that the spec or its images name, if they name any.
        pub namespace: Option<String>,
        /// The URL in use.
        pub url: Option<String>,
        /// The signers of each intent.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub signing_intents: Vec<IntentStatus>,
        /// The signers of lookup tables.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub lookup_table_keys: Vec<String>,
        /// The last value of the annotation nodeimage.dev/reconcile-requested-at that was acted on.
        pub last_handled_reconcile_at: Option<String>,
    }
}

resource_part! {
    /// An intent's signers: a key by its SHA-256 fingerprint, a keyless one by subject and issuer.
    pub struct IntentStatus {
        /// The intent.
        pub name: String,
        /// Its signers.
        pub keys: Vec<String>,
        /// Its deprecated signers.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub deprecated_keys: Vec<String>,
    }
}
