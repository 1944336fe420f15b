//! Where each infrastructure provider keeps the image, in a template and in the machines that are cloned from it.

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::api::{Failure, Reason, Resolved};
use crate::format::text::quoted;
use crate::image::marketplace::AZURE_PREFIX;
use crate::image::reference::{as_reported, is_floating};
use crate::image::table::{download_url, format_at};
use crate::image::target::{Csp, DiskFormat};
use crate::oci::url::OciUrl;
use crate::reconcile::pool::reader::ForeignKind;
use crate::resolve::identify::BootImage;

pub const GROUP: &str = "infrastructure.cluster.x-k8s.io";
const V1BETA1: &str = "infrastructure.cluster.x-k8s.io/v1beta1";
const V1BETA2: &str = "infrastructure.cluster.x-k8s.io/v1beta2";

/// The spec of a machine, which a template has below `spec.template`.
pub type Spec = Map<String, Value>;

pub struct Provider {
    pub csp: Csp,
    pub template: ForeignKind,
    pub machine: ForeignKind,
    /// The field of the spec that holds the image.
    field: &'static str,
    /// A field that would choose the image in another way, and goes when the image is set.
    rival_field: Option<&'static str>,
    /// `None` if the field names no one image.
    read: fn(&Value) -> Option<BootImage>,
    /// The field's new value, from the image, the old value and the API version. It fails with the form that is needed.
    write: fn(&Resolved, &Value, &str) -> Result<Value, &'static str>,
}

macro_rules! kind {
    ($name:literal, $plural:literal, $versions:expr) => {
        ForeignKind {
            name: $name,
            plural: $plural,
            api_versions: $versions,
        }
    };
}

pub static PROVIDERS: [Provider; 6] = [
    Provider {
        csp: Csp::Aws,
        template: kind!("AWSMachineTemplate", "awsmachinetemplates", &[V1BETA2]),
        machine: kind!("AWSMachine", "awsmachines", &[V1BETA2]),
        field: "ami",
        rival_field: None,
        read: read_id,
        write: write_aws,
    },
    Provider {
        csp: Csp::Azure,
        template: kind!("AzureMachineTemplate", "azuremachinetemplates", &[V1BETA1]),
        machine: kind!("AzureMachine", "azuremachines", &[V1BETA1]),
        field: "image",
        rival_field: None,
        read: read_azure,
        write: write_azure,
    },
    Provider {
        csp: Csp::Gcp,
        template: kind!("GCPMachineTemplate", "gcpmachinetemplates", &[V1BETA1]),
        machine: kind!("GCPMachine", "gcpmachines", &[V1BETA1]),
        field: "image",
        rival_field: Some("imageFamily"),
        read: read_text,
        write: |image, _, _| {
            as_reported(Csp::Gcp, &image.reference)
                .map(Value::from)
                .or(Err("projects/P/global/images/I"))
        },
    },
    Provider {
        csp: Csp::OpenStack,
        template: kind!(
            "OpenStackMachineTemplate",
            "openstackmachinetemplates",
            &[V1BETA2, V1BETA1]
        ),
        machine: kind!("OpenStackMachine", "openstackmachines", &[V1BETA2, V1BETA1]),
        field: "image",
        rival_field: None,
        read: read_id,
        write: |image, _, _| Ok(json!({"id": not_a_url(image)?})),
    },
    Provider {
        csp: Csp::Metal,
        template: kind!(
            "Metal3MachineTemplate",
            "metal3machinetemplates",
            &[V1BETA2, V1BETA1]
        ),
        machine: kind!("Metal3Machine", "metal3machines", &[V1BETA2, V1BETA1]),
        field: "image",
        rival_field: None,
        read: read_metal3,
        write: write_metal3,
    },
    Provider {
        csp: Csp::Vsphere,
        template: kind!(
            "VSphereMachineTemplate",
            "vspheremachinetemplates",
            &[V1BETA2, V1BETA1]
        ),
        machine: kind!("VSphereMachine", "vspheremachines", &[V1BETA2, V1BETA1]),
        field: "template",
        rival_field: None,
        read: read_text,
        write: |image, _, _| Ok(json!(not_a_url(image)?)),
    },
];

impl Provider {
    pub fn of_template(kind: &str) -> Option<&'static Self> {
        PROVIDERS
            .iter()
            .find(|provider| provider.template.name == kind)
    }

    pub fn of_machine(kind: &str) -> Option<&'static Self> {
        PROVIDERS
            .iter()
            .find(|provider| provider.machine.name == kind)
    }

    pub fn image_in(&self, spec: &Spec) -> BootImage {
        match spec.get(self.field).and_then(self.read) {
            Some(image) if is_floating(self.csp, &image.reference) => {
                BootImage::unpinned(&image.reference)
            }
            Some(image) => image,
            None => BootImage::unpinned("an image that the provider looks up"),
        }
    }

    /// Changes the image, and nothing else.
    pub fn set_image(
        &self,
        spec: &mut Spec,
        image: &Resolved,
        api_version: &str,
    ) -> Result<(), Failure> {
        let old = spec.get(self.field).unwrap_or(&Value::Null);
        let new = (self.write)(image, old, api_version).map_err(|form| {
            Reason::ReferenceMismatch.because(format!(
                "{} has the reference {}, and the kind {} takes {form}",
                image.title(),
                quoted(&image.reference),
                self.template.name
            ))
        })?;
        spec.insert(self.field.into(), new);
        if let Some(rival) = self.rival_field {
            spec.shift_remove(rival);
        }
        Ok(())
    }
}

fn read_text(field: &Value) -> Option<BootImage> {
    field
        .as_str()
        .filter(|text| !text.is_empty())
        .map(BootImage::pinned)
}

fn read_id(field: &Value) -> Option<BootImage> {
    read_text(&field["id"])
}

fn not_a_url(image: &Resolved) -> Result<&str, &'static str> {
    if download_url(&image.reference).is_some() || OciUrl::is_meant(&image.reference) {
        return Err("an image that is in its cloud already, and not the URL of a disk");
    }
    Ok(&image.reference)
}

fn write_aws(image: &Resolved, _old: &Value, _api_version: &str) -> Result<Value, &'static str> {
    let id = as_reported(Csp::Aws, &image.reference).or(Err("the ID of an AMI"))?;
    Ok(json!({"id": id}))
}

/// Without a subscription, it is a community gallery.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct GalleryImage {
    #[serde(rename = "subscriptionID")]
    subscription: Option<String>,
    resource_group: Option<String>,
    gallery: String,
    name: String,
    version: String,
}

#[derive(Deserialize)]
struct MarketplaceImage {
    publisher: String,
    offer: String,
    sku: String,
    version: String,
}

fn read_azure(field: &Value) -> Option<BootImage> {
    if let Some(image) = read_id(field) {
        return Some(image);
    }
    if let Ok(MarketplaceImage {
        publisher,
        offer,
        sku,
        version,
    }) = MarketplaceImage::deserialize(&field["marketplace"])
    {
        // Lookup tables have a form of their own for the vendor's offer. Azure's tools write any offer as a URN.
        let reference = match (&*publisher, &*offer, &*sku) {
            ("edgelesssystems", "constellation", "constellation") => {
                format!("{AZURE_PREFIX}{version}")
            }
            _ => format!("{publisher}:{offer}:{sku}:{version}"),
        };
        return Some(BootImage {
            is_pinned: !version.eq_ignore_ascii_case("latest"),
            ..BootImage::pinned(&reference)
        });
    }
    let gallery = field.get("sharedGallery").or(field.get("computeGallery"))?;
    let GalleryImage {
        subscription,
        resource_group,
        gallery,
        name,
        version,
    } = GalleryImage::deserialize(gallery).ok()?;
    let galleries = match subscription.zip(resource_group) {
        Some((subscription, group)) => format!(
            "/subscriptions/{subscription}/resourceGroups/{group}/providers/Microsoft.Compute/galleries"
        ),
        None => "/communityGalleries".into(),
    };
    Some(BootImage::pinned(&format!(
        "{galleries}/{gallery}/images/{name}/versions/{version}"
    )))
}

fn write_azure(image: &Resolved, old: &Value, _api_version: &str) -> Result<Value, &'static str> {
    let reference = as_reported(Csp::Azure, &image.reference)
        .or(Err("one version of a gallery image, or an image's ID"))?;
    if let Some(version) = reference.strip_prefix(AZURE_PREFIX) {
        return Ok(json!({"marketplace": {
            "publisher": "edgelesssystems", "offer": "constellation", "sku": "constellation",
            "version": version, "thirdPartyImage": true,
        }}));
    }
    let mut gallery = match reference.split('/').collect::<Vec<_>>()[1..] {
        [_, gallery, _, name, _, version] => {
            json!({"gallery": gallery, "name": name, "version": version})
        }
        [
            _,
            subscription,
            _,
            group,
            _,
            _,
            _,
            gallery,
            _,
            name,
            _,
            version,
        ] => {
            json!({"subscriptionID": subscription, "resourceGroup": group, "gallery": gallery, "name": name, "version": version})
        }
        _ => return Ok(json!({"id": reference})),
    };

    // A gallery image that was made from a marketplace offer boots only with that offer's plan.
    let shared = &old["sharedGallery"];
    if let Some(plan) = old["computeGallery"].get("plan") {
        gallery["plan"] = plan.clone();
    } else if ["publisher", "offer", "sku"]
        .iter()
        .all(|key| shared[key].is_string())
    {
        gallery["plan"] = json!({"publisher": shared["publisher"], "offer": shared["offer"], "sku": shared["sku"]});
    }
    Ok(json!({"computeGallery": gallery}))
}

/// A checksum of another hash, or the URL of one, is kept too. It then differs from a signed digest.
fn read_metal3(field: &Value) -> Option<BootImage> {
    let image = read_text(&field["url"])?;
    if OciUrl::is_meant(&image.reference) {
        return Some(image);
    }
    let checksum = field["checksum"]
        .as_str()
        .unwrap_or_default()
        .to_ascii_lowercase();
    Some(BootImage {
        checksum: Some(checksum.trim_start_matches("sha256:").into()),
        ..image
    })
}

fn write_metal3(image: &Resolved, old: &Value, api_version: &str) -> Result<Value, &'static str> {
    const FORM: &str = "the URL of a disk whose SHA-256 is signed. Publish the image with its disk";
    let disk = image.disk.as_ref().ok_or(FORM)?;
    let mut new = json!({"url": image.reference});
    // An OCI URL has its digest in it.
    if !OciUrl::is_meant(&image.reference) {
        download_url(&image.reference).ok_or(FORM)?;
        new["checksum"] = json!(disk.digest.strip_prefix("sha256:").ok_or(FORM)?);
        new["checksumType"] = json!("sha256");
    }
    let key = if api_version == V1BETA1 {
        "format"
    } else {
        "diskFormat"
    };
    let in_url = download_url(&image.reference)
        .and_then(|_| format_at(&image.reference))
        .map(DiskFormat::as_str);
    if let Some(format) = disk.format.as_deref().or(in_url).or(old[key].as_str()) {
        new[key] = json!(format);
    }
    Ok(new)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Disk;

    const IN_A_GALLERY: &str = "/subscriptions/s/resourceGroups/r/providers/Microsoft.Compute/galleries/g/images/i/versions/1.0.0";

    fn azure(image: &Value) -> BootImage {
        let spec = Spec::from_iter([("image".into(), image.clone())]);
        Provider::of_machine("AzureMachine")
            .unwrap()
            .image_in(&spec)
    }

    fn with_reference(reference: &str) -> Resolved {
        Resolved {
            reference: reference.into(),
            ..Resolved::default()
        }
    }

    #[test]
    fn each_reference_of_azure_is_read_back_as_it_was_written() {
        for reference in [
            IN_A_GALLERY,
            "/communityGalleries/g/images/i/versions/1.0.0",
            "/subscriptions/s/resourceGroups/r/providers/Microsoft.Compute/images/i",
            &format!("{AZURE_PREFIX}2.24.0"),
        ] {
            let written = write_azure(&with_reference(reference), &Value::Null, V1BETA1).unwrap();
            assert_eq!(azure(&written), BootImage::pinned(reference));
        }
    }

    #[test]
    fn a_shared_gallery_is_read_and_its_plan_is_kept() {
        let old = json!({"sharedGallery": {
            "subscriptionID": "s", "resourceGroup": "r", "gallery": "g", "name": "i", "version": "1.0.0",
            "publisher": "p", "offer": "o", "sku": "k",
        }});
        assert_eq!(azure(&old), BootImage::pinned(IN_A_GALLERY));
        let new = write_azure(&with_reference(IN_A_GALLERY), &old, V1BETA1).unwrap();
        assert_eq!(
            new["computeGallery"]["plan"],
            json!({"publisher": "p", "offer": "o", "sku": "k"})
        );
    }

    #[test]
    fn the_latest_version_or_no_image_is_not_pinned() {
        for image in [
            Value::Null,
            json!({"computeGallery": {"gallery": "g", "name": "i", "version": "latest"}}),
            json!({"marketplace": {"publisher": "p", "offer": "o", "sku": "k", "version": "latest"}}),
        ] {
            assert!(!azure(&image).is_pinned, "{image}");
        }
    }

    #[test]
    fn a_checksum_that_is_not_the_signed_one_makes_it_another_disk() {
        let mut image = with_reference("https://images.test/os.raw");
        image.target.csp = "metal".into();
        image.target.attestation_variant = "none".into();
        let signed = format!("sha256:{}", "a".repeat(64));
        image.disk = Some(Disk {
            digest: signed.clone(),
            ..Disk::default()
        });
        let is_it = |checksum: &str| {
            read_metal3(&json!({"url": image.reference, "checksum": checksum}))
                .unwrap()
                .is(&image)
        };
        assert!(is_it(&signed) && is_it(&"A".repeat(64)));
        for other in [
            "",
            "https://images.test/SUMS",
            &"a".repeat(32),
            &"b".repeat(64),
        ] {
            assert!(!is_it(other), "{other}");
        }
    }

    #[test]
    fn metal3_needs_a_signed_disk_and_names_its_format_by_the_version() {
        let mut image = with_reference("https://images.test/os.raw");
        assert!(write_metal3(&image, &Value::Null, V1BETA1).is_err());
        image.disk = Some(Disk {
            digest: format!("sha256:{}", "a".repeat(64)),
            ..Disk::default()
        });
        for (version, key) in [(V1BETA1, "format"), (V1BETA2, "diskFormat")] {
            let expected = json!({"url": image.reference, "checksum": "a".repeat(64), "checksumType": "sha256", key: "raw"});
            assert_eq!(write_metal3(&image, &Value::Null, version), Ok(expected));
        }
    }
}
