//! The marketplace reference that stands for an image.

use super::name::ImageName;
use super::target::Csp;
use crate::format::DocumentError;

const AWS_ALIAS: &str = "resolve:ssm:";
const AZURE_SCHEME: &str = "constellation-marketplace-image://";
/// An Azure marketplace reference, less its version. Nodes report the fields in this order.
pub const AZURE_PREFIX: &str = "constellation-marketplace-image://Azure?offer=constellation&publisher=edgelesssystems&sku=constellation&version=";
const GCP_PROJECT: &str = "projects/constellation-images/";
const GCP_MARKETPLACE_PROJECT: &str = "projects/mpi-edgeless-systems-public/";

/// The marketplace's reference for an image whose ordinary reference is `listed`.
pub fn reference(name: &ImageName, csp: Csp, listed: &str) -> Result<String, DocumentError> {
    let none = |why: &str| {
        Err(DocumentError::NotListed(format!(
            "{name} has no marketplace image: {why}"
        )))
    };
    match csp {
        Csp::OpenStack => Ok(listed.into()),
        Csp::Qemu | Csp::Metal | Csp::Vsphere | Csp::Other => {
            none(&format!("{csp} has no marketplace"))
        }
        // These references carry only the version: for another stream they would name the stable
        // image.
        _ if !name.is_release() => none("marketplaces carry only stable releases"),
        Csp::Aws => Ok(format!(
            "{AWS_ALIAS}/aws/service/marketplace/prod-77ylkenlkgufs/{}",
            name.tag()
        )),
        Csp::Azure => Ok(format!("{AZURE_PREFIX}{}", name.version)),
        Csp::Gcp if is_marketplace(listed) || listed.contains(GCP_PROJECT) => {
            Ok(listed.replacen(GCP_PROJECT, GCP_MARKETPLACE_PROJECT, 1))
        }
        Csp::Gcp => none("its reference is not in the project of Edgeless Systems"),
    }
}

/// Whether a reference is one that AWS turns into an AMI ID at launch.
pub fn is_alias(reference: &str) -> bool {
    reference.starts_with(AWS_ALIAS)
}

pub fn is_marketplace(reference: &str) -> bool {
    is_alias(reference)
        || reference.starts_with(AZURE_SCHEME)
        || reference.contains(GCP_MARKETPLACE_PROJECT)
}

/// Azure spells one reference in several letter cases.
pub fn same_reference(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_stable_releases_are_in_a_marketplace_openstack_aside() {
        for name in ["v2.13.0-pre.1", "stream/debug/v2.13.0"] {
            let name = name.parse().unwrap();
            assert!(reference(&name, Csp::Aws, "ami-1").is_err());
            assert_eq!(reference(&name, Csp::OpenStack, "id").unwrap(), "id");
        }
        let release = "v2.13.0".parse().unwrap();
        assert!(reference(&release, Csp::Qemu, "x").is_err());
        assert!(reference(&release, Csp::Gcp, "projects/mine/global/images/a").is_err());
    }
}
