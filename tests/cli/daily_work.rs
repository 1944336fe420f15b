//! What a check says of things that are allowed, and will not do what was meant.

use nodeimage_testkit::cluster::{object, repository_spec};
use nodeimage_testkit::repository::registers;
use nodeimage_testkit::repository::{GCP, QEMU};
use nodeimage_testkit::{Repo, Run, nodeimage};
use serde_json::{Value, json};

const IMAGE: &str = "v2.24.0";

#[test]
fn an_image_that_says_that_it_is_of_another_architecture_or_format_is_warned_of() {
    let repo = Repo::with(&[IMAGE]);
    repo.edit_table(IMAGE, |table| {
        table["list"][8]["metadata"] = json!({"architecture": "x86_64"});
        table["list"][8]["reference"] = json!("https://images.test/os.raw.xz");
    });
    let warning = |flags| repo.resolve(IMAGE, QEMU).words(flags).succeeds().stderr;
    assert!(warning("--architecture aarch64").contains("is for x86_64, and the target is aarch64"));
    assert!(warning("--disk-format qcow2").contains("names a raw disk"));
    assert_eq!(warning("--architecture amd64 --disk-format raw"), "");
}

fn check(repo: &Repo, objects: &[Value]) -> Run {
    let documents: Vec<_> = objects.iter().map(ToString::to_string).collect();
    check_text(repo, &documents.join("\n---\n"))
}

fn check_text(repo: &Repo, manifests: &str) -> Run {
    nodeimage(["resolve", "-f", "-", "--repository", &repo.root()])
        .words(GCP)
        .input(manifests)
}

fn repository(repo: &Repo) -> Value {
    object(
        "NodeImageRepository",
        "default",
        repository_spec("https://images.test", &repo.key),
    )
}

fn workers() -> Value {
    object("NodeImage", "workers", json!({"image": IMAGE}))
}

#[test]
fn outputs_that_share_a_name_or_go_where_none_may_fail_the_check() {
    let repo = Repo::with(&[IMAGE]);
    let with_output = |name, namespace| {
        object(
            "NodeImage",
            name,
            json!({"image": IMAGE, "output": {"namespace": namespace, "name": "image"}}),
        )
    };
    let with = |namespace| {
        check(
            &repo,
            &[
                repository(&repo),
                with_output("a", "apps"),
                with_output("b", namespace),
            ],
        )
    };
    with("other").ok();
    assert!(with(" apps").fails("OutputConflict").contains("apps/image"));
    assert!(
        with("kube-system")
            .fails("NamespaceNotAllowed")
            .contains("cannot be allowed")
    );
    with("own")
        .words("--namespace own")
        .fails("NamespaceNotAllowed");
}

#[test]
fn a_revocation_of_an_image_that_the_repository_lacks_is_warned_of() {
    let repo = Repo::with(&["v2.20.0", IMAGE]);
    for (revoked, is_idle) in [("v2.2.0", true), ("2.20.0", false)] {
        let mut repository = repository(&repo);
        repository["spec"]["revokedImages"] = json!([{"image": revoked}]);
        let checked = check(&repo, &[repository, workers()]).succeeds();
        assert_eq!(
            checked.stderr.contains("revokes nothing"),
            is_idle,
            "{checked}"
        );
    }
}

#[test]
fn files_that_were_joined_with_their_byte_order_marks_read_as_clean_ones() {
    let repo = Repo::with(&[IMAGE]);
    let image = "apiVersion: nodeimage.dev/v1alpha1\r\nkind: NodeImage\r\nmetadata: {name: workers}\r\nspec: {image: v2.24.0}\r\n";
    let clean = check(&repo, &[repository(&repo), workers()]).ok();
    for joint in ["\n---\n\u{feff}", "\r\n\u{feff}---\r\n"] {
        let joined = format!("\u{feff}{}{joint}{image}", repository(&repo));
        assert_eq!(check_text(&repo, &joined).ok(), clean);
    }
}

#[test]
fn the_advice_for_a_missing_secret_is_the_flag_that_stands_in_for_it() {
    let repo = Repo::with(&[IMAGE]);
    let in_a_secret = json!([{"secretRef": {"name": "absent"}}]);
    for (field, value, flags) in [
        ("lookupTableKeys", in_a_secret.clone(), [true, false]),
        (
            "signingIntents",
            json!([{"name": "release", "keys": in_a_secret}]),
            [false, true],
        ),
        (
            "transparencyLog",
            json!({"trustedRootRef": {"name": "absent"}}),
            [false, false],
        ),
    ] {
        let mut repository = repository(&repo);
        repository["spec"][field] = value;
        let message = check(&repo, &[repository, workers()]).fails("InvalidRepository");
        assert_eq!(
            ["--lookup-table-key", "--key"].map(|flag| message.contains(flag)),
            flags,
            "{message}"
        );
    }
}

#[test]
fn pools_are_held_against_the_gate_and_against_each_other() {
    let repo = Repo::with(&[IMAGE]);
    let mut trusting = repository(&repo);
    trusting["spec"]["allowUnsignedOutputs"] = json!(true);
    let pool = |name, class, after: Option<&str>| {
        let after = after.map(|earlier| json!({"poolRef": {"name": earlier}}));
        let spec = json!({"nodeImageRef": {"name": "workers"}, "mode": "Apply", "karpenter": {"nodeClass": class}, "after": after});
        object("NodeImagePool", name, spec)
    };
    let with = |first, second| check(&repo, &[trusting.clone(), workers(), first, second]);
    assert_eq!(
        with(pool("a", "a", None), pool("b", "b", Some("a")))
            .succeeds()
            .stderr,
        ""
    );
    with(pool("a", "a", Some("b")), pool("b", "b", Some("a"))).fails("PoolCycle");
    with(pool("a", "same", None), pool("b", "same", None)).fails("PoolConflict");
    assert!(
        with(pool("a", "a", None), pool("b", "b", Some("c")))
            .succeeds()
            .stderr
            .contains("lack")
    );
    check(&repo, &[repository(&repo), workers(), pool("a", "a", None)]).fails("ReferenceUnsigned");

    let mut of_nothing = pool("a", "a", None);
    of_nothing["spec"]["karpenter"] = Value::Null;
    with(of_nothing, pool("b", "b", None)).fails("InvalidSpec");
}

#[test]
fn verifiers_and_their_pools_are_held_against_what_trustee_can_judge() {
    let repo = Repo::with(&[IMAGE]);
    repo.add_for_a_tpm(IMAGE, &registers(IMAGE, "tpm"));
    let mut trusting = repository(&repo);
    trusting["spec"]["allowUnsignedOutputs"] = json!(true);
    let on_a_tpm = object(
        "NodeImage",
        "guests",
        json!({"image": IMAGE, "target": {"csp": "aws", "region": "eu-west-1", "attestationVariant": "tpm"}}),
    );
    let verifier = |name, image: &str| {
        let spec = json!({"trustee": {"namespace": "trustee", "configMap": "values"}, "nodeImageRefs": [{"name": image}]});
        object("NodeImageVerifier", name, spec)
    };
    let pool = |image: &str| {
        let spec = json!({"nodeImageRef": {"name": image}, "karpenter": {"nodeClass": "a"}, "verifierRefs": [{"name": "trustee"}]});
        object("NodeImagePool", "a", spec)
    };
    let with = |first, second| {
        check(
            &repo,
            &[trusting.clone(), workers(), on_a_tpm.clone(), first, second],
        )
    };

    assert_eq!(
        with(verifier("trustee", "guests"), pool("guests"))
            .succeeds()
            .stderr,
        ""
    );
    assert!(
        with(verifier("other", "guests"), pool("guests"))
            .succeeds()
            .stderr
            .contains("lack")
    );
    with(verifier("trustee", "workers"), pool("guests")).fails("UnsupportedImage");
    with(verifier("trustee", "guests"), pool("workers")).fails("UnsupportedImage");
    with(verifier("trustee", "guests"), verifier("second", "guests")).fails("VerifierConflict");

    let mut releasing = verifier("trustee", "guests");
    releasing["spec"]["releasedPools"] = json!([{"name": "a"}]);
    with(releasing, pool("guests")).fails("InvalidSpec");
}
