//! The copy of each provider's template, held against that provider's own CRD.

use nodeimage_testkit::provisioners::cluster_api::{DEPLOYMENT_LABEL, Fleet};
use nodeimage_testkit::provisioners::name_of;
use nodeimage_testkit::repository::{document, v2};
use nodeimage_testkit::{Key, sha256};
use serde_json::{Value, json};

use super::cluster_api::{IN_A_DEPLOYMENT, next_template, of_the_deployment};
use super::{add_pool, install_from_the_corpus, operator, stage};
use crate::stage::REPOSITORY;

const GALLERY: &str = "/subscriptions/s/resourceGroups/r/providers/Microsoft.Compute/galleries/g/images/os/versions/1.4.0";
const UUID: &str = "6f1c1f0e-3a52-4a3b-9d55-0f6a3c1b2d4e";
const DISK: &str = "https://images.example.com/os.qcow2";

struct Case {
    provider: &'static str,
    version: &'static str,
    csp: &'static str,
    reference: &'static str,
    before: Value,
    /// The fields that differ afterwards.
    after: Value,
}

fn cases() -> [Case; 6] {
    let plan = json!({"publisher": "p", "offer": "o", "sku": "s"});
    [
        Case {
            provider: "AWS",
            version: "v1beta2",
            csp: "aws",
            reference: "ami-0a",
            before: json!({"instanceType": "m6a.large", "ami": {"eksLookupType": "AmazonLinux"}}),
            after: json!({"ami": {"id": "ami-0a"}}),
        },
        Case {
            provider: "Azure",
            version: "v1beta1",
            csp: "azure",
            reference: GALLERY,
            before: json!({"vmSize": "D4", "osDisk": {"osType": "Linux"}, "image": {"computeGallery": {"gallery": "g", "name": "os", "version": "latest", "plan": plan}}}),
            after: json!({"image": {"computeGallery": {"subscriptionID": "s", "resourceGroup": "r", "gallery": "g", "name": "os", "version": "1.4.0", "plan": plan}}}),
        },
        Case {
            provider: "GCP",
            version: "v1beta1",
            csp: "gcp",
            reference: "projects/p/global/images/os",
            before: json!({"instanceType": "n2d", "imageFamily": "os"}),
            after: json!({"image": "projects/p/global/images/os", "imageFamily": null}),
        },
        Case {
            provider: "OpenStack",
            version: "v1beta2",
            csp: "openstack",
            reference: UUID,
            before: json!({"flavor": {"id": "small"}, "image": {"filter": {"name": "os"}}}),
            after: json!({"image": {"id": UUID}}),
        },
        Case {
            provider: "Metal3",
            version: "v1beta2",
            csp: "metal",
            reference: DISK,
            before: json!({"image": {"url": DISK, "checksum": sha256("another disk"), "diskFormat": "raw"}}),
            after: json!({"image": {"url": DISK, "checksum": sha256("metal"), "checksumType": "sha256", "diskFormat": "qcow2"}}),
        },
        Case {
            provider: "VSphere",
            version: "v1beta2",
            csp: "vsphere",
            reference: "/dc/vm/os-1.4.0",
            before: json!({"template": "/dc/vm/OS-1.4.0", "network": {"devices": [{"networkName": "lan"}]}}),
            after: json!({"template": "/dc/vm/os-1.4.0"}),
        },
    ]
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn each_provider_takes_the_copy_and_its_machines_are_known_by_it() {
    let (stage, table_key) = (stage(), Key::default());
    install_from_the_corpus(&stage, "cluster-api");
    let entry = |case: Case| json!({"csp": case.csp, "attestationVariant": "none", "region": "eu-west-1", "reference": case.reference, "diskDigest": format!("sha256:{}", sha256(case.csp))});
    let both = document("v1.4.0", cases().map(entry)).to_string();
    stage
        .repo
        .write_signed(&v2("v1.4.0", "measurements.json"), &both, &stage.repo.key);
    stage
        .repo
        .write_signed(&v2("v1.4.0", "info.json"), &both, &table_key);
    stage.edit(
        REPOSITORY,
        json!({"lookupTableKeys": [{"pem": table_key.pem()}]}),
    );
    let _operator = operator(&stage);

    for case in cases() {
        let name = case.csp;
        let fleet = Fleet {
            api: stage.api.clone(),
            version: "v1beta2",
            provider: case.provider,
            provider_version: case.version,
        };
        fleet.define(&[&fleet.clone_kind()]);
        let mut expected = stage.api.get(&fleet.add_template(name, &case.before))["spec"].take();
        let machine = expected["template"]["spec"].as_object_mut().unwrap();
        machine.extend(case.after.as_object().unwrap().clone());
        machine.retain(|_, value| !value.is_null());

        let deployment = fleet.add_deployment(name, name);
        stage.add_image(
            name,
            json!({"image": "v1.4.0", "target": {"csp": case.csp, "attestationVariant": "none"}}),
        );
        let mut spec = of_the_deployment(name);
        spec["nodeImageRef"] = json!({"name": name});
        let pool = add_pool(&stage, name, spec);
        let copy = next_template(&fleet, &deployment, IN_A_DEPLOYMENT, name);
        assert_eq!(copy["spec"], expected, "{name}");
        fleet.add_machine(name, (DEPLOYMENT_LABEL, name), name_of(&copy));
        stage.wait(&pool, "its machine", |object| {
            object["status"]["updatedMachines"] == 1
        });
        stage.says(&pool, "Deployed");
    }
}
