//! Flags that several commands share.

use std::path::PathBuf;

use jiff::Timestamp;

use crate::api::duration::NotADuration;
use crate::api::{Failure, TargetSpec, parse_duration};
use crate::boot::circumstances::Circumstances;
use crate::boot::system::phases::Phases;
use crate::controller::client::{Kube, WhenBusy};
use crate::image::metadata::parse_time;
use crate::image::target::{
    Architecture, Csp, DiskFormat, Platform, UnknownArchitecture, Variant, parse_region,
};
use crate::publish::scope::Platforms;
use crate::publish::store::Gap;
use crate::source::auth;
use crate::source::registry::RegistryRules;

// The flags of every command that resolves.
#[derive(clap::Args, Default)]
#[command(next_help_heading = "Repository")]
pub struct ResolveFlags {
    /// Where the images are: an http(s) or s3 URL, or a directory. To log in, set NODEIMAGE_USERNAME and
    /// NODEIMAGE_PASSWORD, or NODEIMAGE_BEARER_TOKEN [default: NODEIMAGE_REPOSITORY, else the server of
    /// Edgeless Systems]
    #[arg(long, value_name = "URL|DIR")]
    pub repository: Option<String>,
    /// Manifests that supply the repository: a file, a folder or - for standard input; repeat for
    /// more
    #[arg(short, long = "filename", value_name = "PATH")]
    pub filename: Vec<PathBuf>,
    /// Take Secrets and ConfigMaps in the manifests only from this namespace
    #[arg(long, requires = "filename")]
    pub namespace: Option<String>,
    /// A file of cloud references, to use in place of the repository's lookup table
    #[arg(long, value_name = "FILE")]
    pub lookup_table: Option<PathBuf>,
    /// A public key that must have signed the lookup table; repeat for more
    #[arg(long, value_name = "PEM")]
    pub lookup_table_key: Vec<PathBuf>,
    #[command(flatten)]
    pub target: TargetFlags,
    #[command(flatten)]
    pub trust: TrustFlags,
    #[command(flatten)]
    pub connection: ConnectionFlags,
    #[command(flatten)]
    pub registries: RegistryFlags,
}

#[derive(clap::Args, Default)]
#[command(next_help_heading = Self::HEADING)]
pub struct TargetFlags {
    /// The cloud: aws, azure, gcp, openstack, qemu, metal, vsphere or other
    #[arg(long)]
    pub csp: Option<Csp>,
    /// The region, on AWS
    #[arg(long, value_parser = parse_region)]
    pub region: Option<String>,
    /// How a node proves what it booted: a kind of confidential VM such as aws-sev-snp, tpm or none
    #[arg(long, value_name = "VARIANT")]
    pub attestation_variant: Option<Variant>,
    /// Resolve to the cloud marketplace's image
    #[arg(long)]
    pub marketplace: bool,
    /// x86_64 or aarch64, for OCI disks and the variants tpm and none
    #[arg(long)]
    pub architecture: Option<Architecture>,
    /// For OCI disks: qcow2 or raw [default: qcow2 if there is one]
    #[arg(long, value_name = "FORMAT")]
    pub disk_format: Option<DiskFormat>,
}

impl TargetFlags {
    pub const HEADING: &str = "Target (what the image is for)";

    /// Fills in what no flag has given.
    pub fn complete_with(&mut self, platform: Platform, region: Option<&str>) {
        self.csp.get_or_insert(platform.csp);
        self.attestation_variant.get_or_insert(platform.variant);
        if self.region.is_none() {
            self.region = region.map(Into::into);
        }
    }

    /// Those that the flags leave open.
    pub fn platforms(&self) -> Platforms {
        Platforms {
            csp: self.csp,
            variant: self.attestation_variant,
            architecture: self.architecture,
        }
    }

    /// The one that they name in full.
    pub fn platform(&self) -> Option<Platform> {
        Some(
            Platform::new(self.csp?, self.attestation_variant?)
                .with_architecture(self.architecture),
        )
    }

    pub fn given_architecture(&self) -> Result<Architecture, UnknownArchitecture> {
        self.architecture.ok_or_else(|| {
            UnknownArchitecture("the architecture is not known. Set --architecture".into())
        })
    }

    pub fn spec(&self) -> TargetSpec {
        TargetSpec {
            csp: self.csp.map(|csp| csp.to_string()),
            region: self.region.clone(),
            attestation_variant: self.attestation_variant.map(|variant| variant.to_string()),
            marketplace: self.marketplace.then_some(true),
            architecture: self
                .architecture
                .map(|architecture| architecture.to_string()),
            disk_format: self.disk_format.map(|format| format.to_string()),
        }
    }
}

#[derive(clap::Args, Default)]
#[command(next_help_heading = Self::HEADING)]
pub struct TrustFlags {
    /// A public key that may have signed the image; repeat for more [default: the keys of Edgeless Systems]
    #[arg(long, value_name = "PEM")]
    pub key: Vec<PathBuf>,
    /// A keyless signer's exact subject
    #[arg(long, value_name = "SUBJECT", group = "subject", requires = "issuer")]
    pub certificate_identity: Option<String>,
    /// A pattern that must match a keyless signer's whole subject
    #[arg(long, value_name = "PATTERN", group = "subject", requires = "issuer")]
    pub certificate_identity_regexp: Option<String>,
    /// A keyless signer's exact issuer
    #[arg(long, value_name = "URL", group = "issuer", requires = "subject")]
    pub certificate_oidc_issuer: Option<String>,
    /// A pattern that must match a keyless signer's whole issuer
    #[arg(long, value_name = "PATTERN", group = "issuer", requires = "subject")]
    pub certificate_oidc_issuer_regexp: Option<String>,
    /// Accept images down to this signing intent, such as unsigned
    #[arg(long, value_name = "NAME")]
    pub signing_intent: Option<String>,
    /// A Sigstore trusted root [default: the public one, built in]
    #[arg(long, value_name = "FILE")]
    pub trusted_root: Option<PathBuf>,
    /// Refuse a signature that is not in the transparency log
    #[arg(long)]
    pub require_log: bool,
    /// Where a signature without a proof is looked up [default: the public Rekor]
    #[arg(long, value_name = "URL")]
    pub rekor_url: Option<String>,
}

impl TrustFlags {
    pub const HEADING: &str = "Trust (whose signatures count)";
}

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Connection")]
pub struct ConnectionFlags {
    /// CA certificates to trust beside the system's
    #[arg(long, value_name = "PEM")]
    pub ca_file: Option<PathBuf>,
    /// A client certificate for the repository
    #[arg(long, value_name = "PEM", requires = "client_key")]
    pub client_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "PEM", requires = "client_cert")]
    pub client_key: Option<PathBuf>,
    /// Allow plain HTTP beyond loopback
    #[arg(long)]
    pub insecure: bool,
    /// The longest that one request may take [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = duration_text)]
    pub timeout: Option<String>,
    /// Reach a bucket at BUCKET.HOST of AWS_ENDPOINT_URL, and not at HOST/BUCKET
    #[arg(long)]
    pub virtual_hosted_style: bool,
    /// Reach buckets as the AWS identity of this pod or machine, if AWS_ACCESS_KEY_ID is not set. This
    /// may ask a metadata service
    #[arg(long)]
    pub workload_identity: bool,
}

// What `measure` cannot tell from a disk.
#[derive(clap::Args)]
pub struct BootFlags {
    /// The phases that systemd has measured when a machine attests, such as enter-initrd:leave-initrd:sysinit:ready. A colon alone is none
    #[arg(long, value_name = "PHASES")]
    phase: Option<Phases>,
    /// The machine boots with Secure Boot
    #[arg(long)]
    secure_boot: bool,
}

impl BootFlags {
    /// For a command that measures a disk only with this flag.
    pub fn only_with(flag: &'static str) -> impl Fn(clap::Arg) -> clap::Arg {
        move |arg| {
            if ["phase", "secure_boot"].contains(&arg.get_id().as_str()) {
                arg.requires(flag)
            } else {
                arg
            }
        }
    }

    pub fn circumstances(&self) -> Circumstances {
        Circumstances {
            secure_boot: self.secure_boot,
            phases: self.phase.clone(),
        }
    }
}

#[derive(clap::Args)]
pub struct GapFlag {
    /// In a bucket, replace a signed document though readers refuse it until its new signature is
    /// there too
    #[arg(long)]
    allow_gap: bool,
}

impl GapFlag {
    pub fn gap(&self) -> Gap {
        if self.allow_gap {
            Gap::Allowed
        } else {
            Gap::Refused
        }
    }
}

fn duration_text(given: &str) -> Result<String, NotADuration> {
    parse_duration("it", given).map(|_| given.into())
}

#[derive(clap::Args, Default)]
#[command(next_help_heading = Self::HEADING)]
pub struct RegistryFlags {
    /// An auth.json or Docker config.json with registry logins
    #[arg(long, env = "NODEIMAGE_REGISTRY_AUTH_FILE", value_name = "FILE")]
    registry_auth_file: Option<PathBuf>,
    /// Refuse every oci:// URL
    #[arg(long, env = "NODEIMAGE_DISABLE_OCI", value_parser = switch)]
    disable_oci: bool,
    /// Refuse oci:// URLs outside these: HOST[:PORT][/PATH], joined by commas
    #[arg(
        long,
        env = "NODEIMAGE_ALLOWED_REGISTRIES",
        value_delimiter = ',',
        value_name = "LIST"
    )]
    allowed_registries: Vec<String>,
}

/// A switch as variables spell it.
pub fn switch(given: &str) -> Result<bool, &'static str> {
    match given.trim().to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" | "" => Ok(false),
        _ => Err("it is neither true nor false"),
    }
}

impl RegistryFlags {
    pub const HEADING: &str = "OCI registries";

    pub fn rules(&self) -> RegistryRules {
        let auth_files = self.registry_auth_file.iter().cloned().collect();
        RegistryRules {
            disabled: self.disable_oci,
            allowed: self.allowed_registries.clone(),
            auth_files,
            runs_helpers: false,
        }
    }

    /// With the logins that the user has in Podman and Docker.
    pub fn rules_of_user(&self) -> RegistryRules {
        let mut rules = self.rules();
        rules.auth_files.extend(auth::files_of_user());
        rules.runs_helpers = true;
        rules
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterFlags {
    /// The kubeconfig [default: as kubectl finds it, else the pod's service account]
    #[arg(long, env = "NODEIMAGE_KUBECONFIG", value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The context in it
    #[arg(long, env = "NODEIMAGE_CONTEXT", value_name = "NAME")]
    context: Option<String>,
}

impl ClusterFlags {
    pub fn is_given(&self) -> bool {
        self.kubeconfig.is_some() || self.context.is_some()
    }

    pub async fn connect(&self) -> Result<Kube, Failure> {
        Kube::connect(
            self.kubeconfig.as_deref(),
            self.context.as_deref(),
            WhenBusy::Retry,
        )
        .await
    }

    pub async fn connect_operator(&self) -> Result<Kube, Failure> {
        Kube::connect(
            self.kubeconfig.as_deref(),
            self.context.as_deref(),
            WhenBusy::Fail,
        )
        .await
    }
}

/// A time as people and Git write it.
pub fn time(given: &str) -> Result<Timestamp, &'static str> {
    let given = given.trim();
    parse_time(given)
        .or_else(|| unix_time(given))
        .or_else(|| compact_time(given))
        .ok_or("write YYYY-MM-DD, with a time and offset if you like, or seconds since 1970")
}

/// Only with ten digits, so that a date such as 20240102 is not taken for one.
fn unix_time(seconds: &str) -> Option<Timestamp> {
    if seconds.len() != 10 {
        return None;
    }
    Timestamp::from_second(seconds.parse().ok()?).ok()
}

/// As in a pseudo-version.
fn compact_time(given: &str) -> Option<Timestamp> {
    let time = jiff::civil::DateTime::strptime("%Y%m%d%H%M%S", given).ok()?;
    parse_time(&time.to_string())
}
