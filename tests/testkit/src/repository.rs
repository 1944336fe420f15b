//! Signed repositories, written without the code under test.

use std::ops::Deref;

use serde_json::{Value, json};

use crate::{Key, Run, Scratch, nodeimage, sha256};

pub const AWS: &str = "--csp aws --region eu-west-1 --attestation-variant aws-sev-snp";
pub const GCP: &str = "--csp gcp --attestation-variant gcp-sev-es";
pub const QEMU: &str = "--csp qemu --attestation-variant qemu-vtpm";
pub const LISTS: &str = "constellation/v1/ref/-/stream/stable/versions";

/// Each cloud and variant, with the variant's key in `constellation-conf.yaml`.
pub const PLATFORMS: [(&str, &str, &str); 10] = [
    ("aws", "aws-sev-snp", "awsSEVSNP"),
    ("aws", "aws-nitro-tpm", "awsNitroTPM"),
    ("azure", "azure-sev-snp", "azureSEVSNP"),
    ("azure", "azure-tdx", "azureTDX"),
    ("azure", "azure-trustedlaunch", "azureTrustedLaunch"),
    ("gcp", "gcp-sev-snp", "gcpSEVSNP"),
    ("gcp", "gcp-sev-es", "gcpSEVES"),
    ("openstack", "qemu-vtpm", "qemuVTPM"),
    ("qemu", "qemu-vtpm", "qemuVTPM"),
    ("qemu", "qemu-tdx", "qemuTDX"),
];

/// The ref, stream and version in a name.
fn parts(image: &str) -> [&str; 3] {
    match image.split('/').collect::<Vec<_>>()[..] {
        [version] => ["-", "stable", version],
        [_, stream, version] => ["-", stream, version],
        [_, git_ref, _, stream, version] => [git_ref, stream, version],
        _ => panic!("{image} is no name"),
    }
}

/// The path of an image's file in the v2 layout.
pub fn v2(image: &str, file: &str) -> String {
    let [git_ref, stream, version] = parts(image);
    format!("constellation/v2/ref/{git_ref}/stream/{stream}/{version}/image/{file}")
}

pub fn document(image: &str, list: impl IntoIterator<Item = Value>) -> Value {
    let [git_ref, stream, version] = parts(image);
    json!({"ref": git_ref, "stream": stream, "version": version, "list": Value::from_iter(list)})
}

/// References and registers are derived from the image's name, so that a mix of two images shows.
pub fn reference(image: &str, csp: &str) -> String {
    let id = &sha256(image)[..17];
    match csp {
        "aws" => format!("ami-{id}"),
        "azure" => format!("/CommunityGalleries/test/images/{id}/versions/1.0.0"),
        "gcp" => format!("projects/constellation-images/global/images/{id}"),
        _ => format!("{csp}-{id}"),
    }
}

/// The reference that the Constellation CLI uses for a release with `useMarketplaceImage`.
pub fn marketplace_reference(release: &str, csp: &str, listed: &str) -> String {
    match csp {
        "aws" => format!("resolve:ssm:/aws/service/marketplace/prod-77ylkenlkgufs/{release}"),
        "azure" => format!(
            "constellation-marketplace-image://Azure?offer=constellation&publisher=edgelesssystems&sku=constellation&version={}",
            release.trim_start_matches('v')
        ),
        _ => listed.replacen("constellation-images", "mpi-edgeless-systems-public", 1),
    }
}

/// Twelve registers, as a real image has. Those at 4, 9 and 11 differ between images.
pub fn registers(image: &str, variant: &str) -> Value {
    let register = |index: u32| {
        let expected = match index {
            4 | 9 | 11 => sha256(format!("{image} {variant} {index}")),
            0..=6 => sha256(format!("firmware {index}")),
            _ => "0".repeat(64),
        };
        (
            index.to_string(),
            json!({"expected": expected, "warnOnly": matches!(index, 0 | 2 | 3 | 6 | 14)}),
        )
    };
    Value::Object(
        [0, 2, 3, 4, 6, 8, 9, 11, 12, 13, 14, 15]
            .map(register)
            .into_iter()
            .collect(),
    )
}

pub fn measurements(image: &str) -> Value {
    let item = |(csp, variant, _)| json!({"csp": csp, "attestationVariant": variant, "measurements": registers(image, variant)});
    document(image, PLATFORMS.map(item))
}

pub fn table(image: &str) -> Value {
    let item = |(csp, variant, _): (&str, &str, &str)| {
        let mut item = json!({"csp": csp.to_uppercase(), "attestationVariant": variant, "reference": reference(image, csp)});
        if csp == "aws" {
            item["region"] = json!("eu-west-1");
        }
        item
    };
    document(image, PLATFORMS.map(item))
}

/// A repository directory with its release key.
#[derive(Default)]
pub struct Repo {
    files: Scratch,
    pub key: Key,
}

impl Deref for Repo {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        &self.files
    }
}

impl Repo {
    pub fn with(images: &[&str]) -> Self {
        Self::signed_by(Key::default(), images)
    }

    pub fn signed_by(key: Key, images: &[&str]) -> Self {
        let repo = Self {
            files: Scratch::default(),
            key,
        };
        images.iter().for_each(|image| repo.add(image));
        repo
    }

    pub fn root(&self) -> String {
        self.path("")
    }

    pub fn add(&self, image: &str) {
        self.add_signed_by(image, &self.key);
    }

    pub fn add_signed_by(&self, image: &str, key: &Key) {
        self.write_signed(
            &v2(image, "measurements.json"),
            measurements(image).to_string(),
            key,
        );
        self.write(&v2(image, "info.json"), table(image).to_string());
    }

    /// Gives an image an entry for a plain TPM on AWS, with these registers.
    pub fn add_for_a_tpm(&self, image: &str, registers: &Value) {
        let measured =
            json!({"csp": "aws", "attestationVariant": "tpm", "measurements": registers});
        self.edit_measurements(image, |document| {
            document["list"].as_array_mut().unwrap().push(measured)
        });
        let row = json!({"csp": "aws", "attestationVariant": "tpm", "region": "eu-west-1", "reference": reference(image, "aws")});
        self.edit_table(image, |table| {
            table["list"].as_array_mut().unwrap().push(row)
        });
    }

    pub fn write_signed(&self, path: &str, document: impl AsRef<[u8]>, key: &Key) {
        self.write(&format!("{path}.sig"), key.sign(document.as_ref()));
        self.write(path, document);
    }

    /// Changes an image's lookup table.
    pub fn edit_table(&self, image: &str, edit: impl FnOnce(&mut Value)) {
        let mut table = self.json(&v2(image, "info.json"));
        edit(&mut table);
        self.write(&v2(image, "info.json"), table.to_string());
    }

    /// Changes an image's measurements, and signs them again.
    pub fn edit_measurements(&self, image: &str, edit: impl FnOnce(&mut Value)) {
        let path = v2(image, "measurements.json");
        let mut document = self.json(&path);
        edit(&mut document);
        self.write_signed(&path, document.to_string(), &self.key);
    }

    /// Writes the stable stream's lists of v2, in the order given. The first is the latest.
    pub fn list(&self, versions: &[&str]) {
        let minor = |version: &str| version.splitn(3, '.').take(2).collect::<Vec<_>>().join(".");
        let write = |granularity: &str, base: &str, versions: Vec<String>| {
            let list = json!({"ref": "-", "stream": "stable", "granularity": granularity, "base": base, "kind": "image", "versions": versions});
            self.write(
                &format!("{LISTS}/{granularity}/{base}/image.json"),
                list.to_string(),
            );
        };
        let minors: std::collections::BTreeSet<_> =
            versions.iter().map(|version| minor(version)).collect();
        for base in &minors {
            write(
                "minor",
                base,
                versions
                    .iter()
                    .filter(|version| minor(version) == *base)
                    .map(ToString::to_string)
                    .collect(),
            );
        }
        write("major", "v2", minors.into_iter().collect());
        let latest =
            json!({"ref": "-", "stream": "stable", "kind": "image", "version": versions[0]});
        self.write(&format!("{LISTS}/latest/image.json"), latest.to_string());
    }

    /// A command that reads this repository under its key.
    pub fn run(&self, words: &str) -> Run {
        self.run_at(&self.location(), words)
    }

    pub fn run_at(&self, location: &str, words: &str) -> Run {
        let (command, rest) = words.split_once(' ').unwrap_or((words, ""));
        nodeimage([
            command,
            "--repository",
            location,
            "--key",
            &self.key.public(),
        ])
        .words(rest)
    }

    pub fn resolve(&self, image: &str, flags: &str) -> Run {
        self.run("resolve").args([image]).words(flags)
    }
}
