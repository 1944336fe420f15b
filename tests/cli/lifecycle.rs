//! `versions` and `lint`.

use nodeimage_testkit::repository::{GCP, LISTS, v2};
use nodeimage_testkit::{Repo, Run, Scratch, nodeimage, saved_forms};
use serde_json::{Value, json};

use crate::publish::publish;

fn properties(built: &str) -> Value {
    json!({"architecture": "x86_64", "min_disk_size": 8, "min_ram": "512", "os_distro": "fedora", "os_version": "40", "hw_disk_bus": "virtio",
        "replace_frequency": "monthly", "provided_until": "2022-09-30", "uuid_validity": "2022-12-31", "hotfix_hours": 0,
        "image_source": "private", "image_description": "Nodes", "image_build_date": built, "image_original_user": "none"})
}

fn errors(run: Run) -> Vec<String> {
    let finished = run.words("-o json").finish();
    let report: Value =
        serde_json::from_str(&finished.stdout).unwrap_or_else(|_| panic!("{finished}"));
    let errors = report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|finding| finding["severity"] == "error");
    let errors: Vec<_> = errors
        .map(|own| {
            format!(
                "{}: {}",
                own["subject"].as_str().unwrap(),
                own["message"].as_str().unwrap()
            )
        })
        .collect();
    assert_eq!(finished.code, Some(i32::from(!errors.is_empty())));
    errors
}

#[test]
fn versions_are_in_semver_order_with_the_chain_of_upgrades() {
    let repo = Repo::default();
    repo.list(&[
        "v2.12.0",
        "v2.9.10",
        "v2.10.1-rc.1",
        "v2.9.2",
        "v2.10.0",
        "v2.8.0",
    ]);
    assert_eq!(
        repo.run("versions").ok(),
        "v2.8.0\nv2.9.2\nv2.9.10\nv2.10.0\nv2.10.1-rc.1\nv2.12.0\n"
    );
    let chain = repo.run("versions --from 2.8.0").succeeds();
    assert_eq!(chain.stdout, "v2.9.10\nv2.10.0\n");
    assert!(
        chain
            .stderr
            .contains("no valid upgrade leads from v2.10.0 on to v2.12.0")
    );
    repo.run("versions --stream debug").fails("ImageNotFound");
    repo.run("versions --versions ~2.30").fails("ImageNotFound");
}

#[test]
fn properties_are_judged_in_every_shape_of_file() {
    let files = Scratch::default();
    let lint = |content: &[u8], at| nodeimage(["lint", &files.write("file", content), "--at", at]);
    let good = properties("2021-04-14");
    let yaml: Vec<_> = good
        .as_object()
        .unwrap()
        .iter()
        .map(|(key, value)| format!("{key}: {}\n", value.to_string().trim_matches('"')))
        .collect();
    let expected = lint(good.to_string().as_bytes(), "2021-05-17").ok();
    assert!(
        expected.contains("warning: the image: hw_rng_model is recommended")
            && !expected.contains("Overdue"),
        "{expected}"
    );
    for (form, bytes) in [
        saved_forms(&yaml.concat()),
        saved_forms(&json!({"properties": good}).to_string()),
    ]
    .concat()
    {
        assert_eq!(lint(&bytes, "2021-05-17").ok(), expected, "{form}");
    }
    assert!(
        lint(good.to_string().as_bytes(), "2021-05-18")
            .ok()
            .contains("ReplacementOverdue")
    );

    let with = |changes: Value| {
        let mut image = properties("2021-04-14");
        image
            .as_object_mut()
            .unwrap()
            .extend(changes.as_object().unwrap().clone());
        image
    };
    let wrong = with(
        json!({"name": "A", "os_distro": null, "license_included": "True", "license_required": "yes"}),
    );
    let listing = json!({"images": [wrong, with(json!({"name": "A", "os_hidden": "True"})), with(json!({"name": "A"}))]});
    let expected = [
        "A: license_included and license_required cannot both be true",
        "A: os_distro is mandatory and missing",
        "A: two visible images are named \"A\"; hide or rename the older",
    ];
    assert_eq!(
        errors(lint(listing.to_string().as_bytes(), "2021-05-01")),
        expected
    );
}

#[test]
fn a_repository_is_checked_as_its_readers_would_find_it() {
    let (repo, files) = (Repo::default(), Scratch::default());
    let add = |patch: usize, built| {
        publish(&repo, &files, &format!("v2.24.{patch}"))
            .args([
                "--metadata",
                &files.write("m", properties(built).to_string()),
            ])
            .ok()
    };
    for (patch, built) in [
        "2021-04-14",
        "2021-05-14",
        "2021-06-15",
        "2021-07-14",
        "2021-07-27",
        "2021-08-13",
    ]
    .into_iter()
    .enumerate()
    {
        add(patch, built);
    }
    let lint = || {
        errors(nodeimage([
            "lint",
            &repo.root(),
            "--key",
            &repo.key.public(),
            "--at",
            "2021-10-01",
        ]))
    };
    assert_eq!(lint(), [""; 0]);

    add(6, "2021-09-17");
    repo.remove(&v2("v2.24.0", "measurements.json.sig"));
    repo.edit_measurements("v2.24.1", |document| {
        drop(document["list"].as_array_mut().unwrap().remove(0));
    });
    repo.edit_table("v2.24.2", |table| {
        table["list"][6]["metadata"]["uuid_validity"] = json!("long");
    });
    repo.write(
        &format!("{LISTS}/latest/image.json"),
        json!({"version": "v2.24.9"}).to_string(),
    );
    let found = lint();
    let expected = [
        "v2.24.0: SignatureMissing",
        "v2.24.1: TargetNotListed",
        "v2.24.2: uuid_validity",
        "latest/image.json disagrees",
        "v2.24.5: replace_frequency",
    ];
    assert!(
        found.len() == 5
            && found
                .iter()
                .zip(expected)
                .all(|(found, expected)| found.contains(expected)),
        "{found:#?}"
    );
    // Bad metadata is reported, and blocks nothing.
    assert!(
        repo.resolve("v2.24.2", GCP)
            .succeeds()
            .stderr
            .contains("InvalidMetadata")
    );
}
