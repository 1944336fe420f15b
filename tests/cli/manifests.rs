//! `resolve -f`: the check before merging.

use nodeimage_testkit::cluster::{object, repository_spec};
use nodeimage_testkit::repository::{GCP, document, reference, registers};
use nodeimage_testkit::{Key, Repo, Run, Scratch, Server, base64, nodeimage, saved_forms};
use serde_json::{Value, json};

fn check(objects: &[Value]) -> Run {
    let stream: Vec<_> = objects.iter().map(ToString::to_string).collect();
    nodeimage(["resolve", "-f", "-"])
        .words(GCP)
        .input(stream.join("\n---\n"))
}

/// Each image's intent, or its reason.
fn outcomes(run: Run) -> Vec<String> {
    let results: Vec<Value> = serde_json::from_str(&run.words("-o json").finish().stdout).unwrap();
    results
        .iter()
        .map(|own| {
            own["reason"]
                .as_str()
                .or(own["resolved"]["trust"]["intent"].as_str())
                .unwrap()
                .into()
        })
        .collect()
}

#[test]
fn a_folder_is_read_with_its_secrets_and_tables_however_it_was_saved() {
    let (repo, files) = (Repo::with(&["v2.24.0"]), Scratch::default());
    let server = Server::of(&repo.root());
    let table = document(
        "v2.24.0",
        [json!({"csp": "gcp", "attestationVariant": "gcp-sev-es", "reference": "mine"})],
    );
    let manifest = format!(
        "apiVersion: nodeimage.dev/v1alpha1\nkind: NodeImageRepository\nmetadata: {{name: default}}\nspec:\n  url: {}\n  \
         signingIntents:\n  - name: release\n    keys: [{{secretRef: {{name: keys}}}}]\n---\n\
         apiVersion: v1\nkind: Secret\nmetadata: {{name: keys}}\ndata: {{cosign.pub: {}}}\n---\n\
         apiVersion: v1\nkind: ConfigMap\nmetadata: {{name: own}}\ndata:\n  info.json: |\n    {table}\n---\n\
         apiVersion: update.edgeless.systems/v1alpha1\nkind: NodeImage\nmetadata: {{name: retired}}\nspec: {{other: 1}}\n",
        server.url,
        base64(repo.key.pem())
    );
    let image = object(
        "NodeImage",
        "workers",
        json!({"image": "2.24.0", "lookupTableRef": {"name": "own"}}),
    );
    files.write(
        "sub/list.json",
        json!({"apiVersion": "v1", "kind": "List", "items": [image]}).to_string(),
    );
    files.write("template.yaml", "{{- if .Values.x }}: [");
    for (form, bytes) in saved_forms(&manifest) {
        files.write("repository.YML", bytes);
        assert_eq!(
            nodeimage(["resolve", "-f", &files.path("")])
                .words(GCP)
                .json()[0]["resolved"]["reference"],
            "mine",
            "{form}"
        );
    }
    assert_eq!(
        nodeimage(["resolve", "v2.24.0", "-f", &files.path("")])
            .words(GCP)
            .json()["reference"],
        reference("v2.24.0", "gcp")
    );
}

#[test]
fn a_misspelling_of_ours_is_rejected() {
    let image = |spec| object("NodeImage", "workers", spec);
    let with = |key: &str, value: &str| {
        let mut object = image(json!({"image": "v2.24.0"}));
        object[key] = json!(value);
        object
    };
    for (manifest, cause) in [
        (
            image(json!({"image": "v2.24.0", "target": {"regoin": "x"}})),
            "spec.target.regoin",
        ),
        (
            image(json!({"image": "v2.24.0", "suspend": "maybe"})),
            "spec.suspend",
        ),
        (with("sepc", "x"), "sepc"),
        (
            object("NodeImage", "My_Workers", json!({"image": "v2.24.0"})),
            "lower-case",
        ),
        (with("kind", "NodeImages"), "no kind"),
        (with("apiVersion", "nodeimage.io/v1alpha1"), "no kind"),
        (
            object(
                "NodeImageRollout",
                "mine",
                json!({"nodeImageRef": {"name": "workers"}}),
            ),
            "only name allowed",
        ),
        (
            json!({"apiVersion": "v1", "kind": "Pod"}),
            "hold no NodeImage",
        ),
    ] {
        let message = check(&[manifest]).fails("InvalidSpec");
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn nothing_stands_in_for_a_missing_repository_or_key() {
    let image = object(
        "NodeImage",
        "workers",
        json!({"image": "v2.24.0", "signingIntent": "unsigned"}),
    );
    assert!(
        check(std::slice::from_ref(&image))
            .fails("RepositoryNotFound")
            .contains("preset: Constellation")
    );
    let intents = json!([{"name": "unsigned", "keys": [{"secretRef": {"name": "keys"}}]}]);
    let repository = object(
        "NodeImageRepository",
        "default",
        json!({"url": "http://127.0.0.1:1", "signingIntents": intents}),
    );
    let empty = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "keys"}, "stringData": {"cosign.pub": "\n"}});
    assert!(
        check(&[repository.clone(), image.clone()])
            .fails("InvalidRepository")
            .contains("no Secret")
    );
    assert!(
        check(&[repository, image, empty])
            .fails("InvalidRepository")
            .contains("empty")
    );
}

#[test]
fn a_rollout_that_would_not_trust_its_image_fails_the_check() {
    let repo = Repo::with(&["v2.24.0", "stream/debug/v2.24.0"]);
    let server = Server::of(&repo.root());
    let with = |image: &str, mut rollout: Value| {
        rollout["nodeImageRef"] = json!({"name": "workers"});
        check(&[
            object(
                "NodeImageRepository",
                "default",
                repository_spec(&server.url, &repo.key),
            ),
            object("NodeImage", "workers", json!({"image": image})),
            object("NodeImageRollout", "cluster", rollout),
        ])
    };
    with("v2.24.0", json!({})).ok();
    with("v2.24.0", json!({"minimumIntent": "beta"})).fails("UnknownIntent");
    with("v2.24.0", json!({"repositoryRef": {"name": "other"}})).fails("RepositoryMismatch");
    for (spec, cause) in [
        (
            json!({"force": {"from": "v2.24.1", "to": "2.24"}}),
            "spec.force.to: ",
        ),
        (
            json!({"keepRegisters": [4_000_000_000_u32]}),
            "spec.keepRegisters[0]: ",
        ),
        (
            json!({"repositoryRef": {"name": "Other!"}}),
            "no object can be named",
        ),
    ] {
        assert!(with("v2.24.0", spec).fails("InvalidSpec").contains(cause));
    }
    with("stream/debug/v2.24.0", json!({})).fails("DebugImage");
    assert_eq!(
        outcomes(with("stream/debug/v2.24.0", json!({}))),
        ["release", "DebugImage"]
    );
    with("stream/debug/v2.24.0", json!({"allowDebug": true})).ok();
    let alone = check(&[object(
        "NodeImageRollout",
        "cluster",
        json!({"nodeImageRef": {"name": "wokers"}}),
    )]);
    assert!(
        alone
            .succeeds()
            .stderr
            .contains("lack its NodeImage \"wokers\"")
    );
}

#[test]
fn pinned_measurements_name_each_register_that_differs() {
    let repo = Repo::with(&["v2.24.0"]);
    let server = Server::of(&repo.root());
    let with = |pins: Value| {
        let image = object(
            "NodeImage",
            "workers",
            json!({"image": "v2.24.0", "measurements": pins}),
        );
        check(&[
            object(
                "NodeImageRepository",
                "default",
                repository_spec(&server.url, &repo.key),
            ),
            image,
        ])
    };
    let signed = registers("v2.24.0", "gcp-sev-es");
    with(json!({"4": {"expected": signed["4"]["expected"].as_str().unwrap().to_uppercase()}, "9": signed["9"]})).ok();
    let message = with(json!({"4": signed["9"], "5": signed["9"], "9": signed["9"]}))
        .fails("MeasurementMismatch");
    assert!(
        message.contains("register 4 is")
            && message.contains("register 5 is not in")
            && !message.contains("register 9"),
        "{message}"
    );
}

#[test]
fn parents_lower_intents_through_any_depth_and_cycles_are_named() {
    let (repo, beta, old) = (Repo::with(&["v2.24.0"]), Key::default(), Key::default());
    repo.add_signed_by("v2.25.0", &beta);
    repo.add_signed_by("v2.23.0", &old);
    let server = Server::of(&repo.root());
    let intents = json!([{"name": "release", "keys": [{"pem": repo.key.pem()}], "deprecatedKeys": [{"pem": old.pem()}]}, {"name": "beta", "keys": [{"pem": beta.pem()}]}]);
    let repository = object(
        "NodeImageRepository",
        "default",
        json!({"url": server.url, "signingIntents": intents}),
    );
    let image = |name: &str, image: &str, parents: &[&str]| {
        object(
            "NodeImage",
            name,
            json!({"image": image, "parentRefs": parents.iter().map(|name| json!({"name": name})).collect::<Value>()}),
        )
    };
    let family = |top: Value| {
        check(&[
            repository.clone(),
            image("a", "v2.25.0", &["b"]),
            image("b", "v2.24.0", &["c", "d"]),
            image("c", "v2.24.0", &[]),
            top,
        ])
    };

    let top = object(
        "NodeImage",
        "d",
        json!({"image": "v2.25.0", "signingIntent": "beta"}),
    );
    assert_eq!(outcomes(family(top)), ["beta", "beta", "release", "beta"]);
    assert_eq!(
        outcomes(family(image("d", "v2.24.0", &[]))),
        ["IntentNotMet", "release", "release", "release"]
    );
    assert_eq!(
        outcomes(family(image("e", "v2.24.0", &[]))),
        ["ParentNotReady", "ParentNotReady", "release", "release"]
    );
    assert_eq!(
        outcomes(family(image("d", "v2.24.0", &["b"]))),
        ["ParentNotReady", "ParentCycle", "release", "ParentCycle"]
    );
    assert!(
        family(image("d", "v2.24.0", &["b"]))
            .finish()
            .stderr
            .contains("b -> d -> b")
    );
    assert!(
        check(&[repository, image("a", "v2.23.0", &[])])
            .succeeds()
            .stderr
            .contains("deprecated key")
    );
}

#[test]
fn a_range_takes_the_newest_version_that_verifies_for_the_target() {
    let repo = Repo::with(&[
        "v2.24.2",
        "v2.24.10",
        "v2.24.11",
        "v2.24.12",
        "v2.24.14-rc.1",
        "v2.25.0",
    ]);
    repo.list(&[
        "v2.25.0",
        "v2.24.2",
        "v2.24.13",
        "v2.24.10",
        "v2.24.14-rc.1",
        "v2.24.11",
        "v2.24.12",
    ]);
    repo.add_signed_by("v2.24.12", &Key::default());
    repo.edit_table("v2.24.11", |table| {
        table["list"]
            .as_array_mut()
            .unwrap()
            .retain(|entry| entry["csp"] != "GCP");
    });
    let server = Server::of(&repo.root());
    let track = |range: &str| {
        let image = object(
            "NodeImage",
            "workers",
            json!({"track": {"versions": range}}),
        );
        check(&[
            object(
                "NodeImageRepository",
                "default",
                repository_spec(&server.url, &repo.key),
            ),
            image,
        ])
    };
    for (range, version) in [
        ("~2.24", "v2.24.10"),
        ("*", "v2.25.0"),
        (">=2.24.14-rc.0, <2.25", "v2.24.14-rc.1"),
    ] {
        assert_eq!(track(range).json()[0]["resolved"]["version"], version);
    }
    assert_eq!(
        track("~2.24")
            .succeeds()
            .stderr
            .matches("is passed over")
            .count(),
        3
    );
    track("~2.26").fails("ImageNotFound");
    server.intercept(|request| {
        request
            .path
            .contains("v2.24.10")
            .then(|| nodeimage_testkit::Reply::status(500))
    });
    track("~2.24").fails("RepositoryUnavailable");
}

/// A repository that revokes v2.24.1, an image that tracks the range around it, and a rollout.
fn unattended(url: &str, key: &Key) -> [Value; 3] {
    let mut repository = repository_spec(url, key);
    repository["revokedImages"] =
        json!([{"image": "2.24.1", "reason": "boots with a debug shell"}]);
    let window = json!({"startTime": "22:00", "endTime": "04:00", "timeZone": "Europe/Berlin"});
    [
        object("NodeImageRepository", "default", repository),
        object(
            "NodeImage",
            "workers",
            json!({"track": {"versions": "~2.24"}}),
        ),
        object(
            "NodeImageRollout",
            "cluster",
            json!({"nodeImageRef": {"name": "workers"}, "windows": [window]}),
        ),
    ]
}

#[test]
fn a_revoked_image_is_passed_over_by_a_range_and_refused_by_name() {
    let repo = Repo::with(&["v2.24.0", "v2.24.1"]);
    repo.list(&["v2.24.1", "v2.24.0"]);
    let server = Server::of(&repo.root());
    let [repository, tracking, _] = unattended(&server.url, &repo.key);
    let results = check(&[repository.clone(), tracking]).json();
    assert_eq!(results[0]["resolved"]["version"], "v2.24.0");

    let named = object("NodeImage", "workers", json!({"image": "v2.24.1"}));
    assert_eq!(
        outcomes(check(&[repository.clone(), named])),
        ["ImageRevoked"]
    );

    let with_manifest = |words: &str| {
        nodeimage(words.split(' '))
            .words("-f -")
            .input(repository.to_string())
    };
    assert!(!with_manifest("versions").ok().contains("v2.24.1"));
    for command in ["resolve v2.24.1", "diff v2.24.0 v2.24.1"] {
        let refusal = with_manifest(command).words(GCP).fails("ImageRevoked");
        assert!(refusal.contains("boots with a debug shell"), "{refusal}");
    }
}

#[test]
fn zones_are_checked_without_reading_any_zone_file() {
    let repo = Repo::with(&["v2.24.0"]);
    repo.list(&["v2.24.0"]);
    let server = Server::of(&repo.root());
    let mut objects = unattended(&server.url, &repo.key);
    let stream = objects.each_ref().map(ToString::to_string).join("\n---\n");
    let manifest = repo.write("all.yaml", stream);
    let trace = nodeimage_testkit::package("strace", "strace").args([
        "-f",
        "-e",
        "trace=file",
        "-o",
        &repo.path("trace"),
    ]);
    nodeimage(["resolve", "-f", &manifest])
        .words(GCP)
        .under(trace)
        .ok();
    let opened = String::from_utf8(repo.read("trace")).unwrap();
    assert!(
        opened.contains("all.yaml") && !opened.contains("zoneinfo"),
        "{opened}"
    );

    objects[2]["spec"]["windows"][0]["timeZone"] = json!("Europe/Berlim");
    let refused = check(&objects).finish();
    assert_eq!(refused.code, Some(1));
    assert!(refused.to_string().contains("Europe/Berlim"), "{refused}");
}

#[test]
fn an_output_that_would_not_be_written_is_a_warning() {
    let repo = Repo::with(&["v2.24.0"]);
    let server = Server::of(&repo.root());
    let mut repository = object(
        "NodeImageRepository",
        "default",
        repository_spec(&server.url, &repo.key),
    );
    let spec = json!({"image": "v2.24.0", "output": {"namespace": "apps", "name": "image"}});
    let image = object("NodeImage", "workers", spec);
    let warned = check(&[repository.clone(), image.clone()]).succeeds();
    assert!(
        warned
            .stderr
            .contains("would not be written: ReferenceUnsigned"),
        "{warned}"
    );

    repository["spec"]["allowUnsignedOutputs"] = json!(true);
    assert_eq!(check(&[repository, image]).succeeds().stderr, "");
}

/// A served repository with v2.24.0, as the object `default`.
fn served() -> (Value, impl Sized) {
    let repo = Repo::with(&["v2.24.0"]);
    repo.list(&["v2.24.0"]);
    let server = Server::of(&repo.root());
    let spec = repository_spec(&server.url, &repo.key);
    (
        object("NodeImageRepository", "default", spec),
        (repo, server),
    )
}

fn workers(spec: Value) -> Value {
    object("NodeImage", "workers", spec)
}

#[test]
fn a_duration_that_looks_like_months_is_warned_of() {
    let (repository, _server) = served();
    let stderr = |age: &str| {
        let track = json!({"versions": "~2.24", "minimumAge": age});
        let image = workers(json!({"track": track, "interval": "1.5d"}));
        check(&[repository.clone(), image]).succeeds().stderr
    };
    assert!(stderr("1M").contains("M means minutes"));
    assert_eq!(stderr("30m1h500MS"), "");
}

#[test]
fn what_the_api_server_would_refuse_fails_its_row_and_no_other() {
    let (repository, _server) = served();
    let good = object("NodeImage", "good", json!({"image": "v2.24.0"}));
    let mut labelled = workers(json!({"image": "v2.24.0"}));
    labelled["metadata"]["labels"] = json!({"branch": "feature/x"});
    let parents = vec![json!({"name": "good"}); 17];
    for (image, reason, cause) in [
        (labelled, "InvalidSpec", "the value of \"branch\""),
        (
            workers(json!({"image": "v2.24.0", "parentRefs": parents})),
            "InvalidSpec",
            "17 items",
        ),
        (
            workers(json!({"image": "v2.24.0", "interval": "1w"})),
            "InvalidSpec",
            "spec.interval",
        ),
        (
            workers(json!({"image": "v2.24.0\u{200b}"})),
            "InvalidImageName",
            "invisible",
        ),
        (
            workers(json!({"image": "${IMAGE}"})),
            "InvalidImageName",
            "rendered first",
        ),
    ] {
        let objects = [repository.clone(), good.clone(), image];
        assert_eq!(outcomes(check(&objects)), ["release", reason]);
        let message = check(&objects).fails(reason);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_check_that_misses_its_image_does_not_pass_in_silence() {
    let (repository, _server) = served();
    let rollout = object(
        "NodeImageRollout",
        "cluster",
        json!({"nodeImageRef": {"name": "wokers"}}),
    );
    let objects = [repository, workers(json!({"image": "v2.24.0"})), rollout];
    assert!(
        check(&objects)
            .fails("ImageNotReady")
            .contains("hold only workers")
    );
    assert!(
        check(&objects[..1])
            .succeeds()
            .stderr
            .contains("no image was checked")
    );
}

#[test]
fn a_kustomization_is_followed_unless_it_changes_what_is_deployed() {
    let (repository, _server) = served();
    let files = Scratch::default();
    files.write("base/repository.yaml", repository.to_string());
    files.write("base/kustomization.yaml", "resources: [repository.yaml]");
    files.write(
        "prod/image.yaml",
        workers(json!({"image": "v2.24.0"})).to_string(),
    );
    files.write("prod/other/kustomization.yaml", "namePrefix: other-");
    let with = |kustomization: &str| {
        files.write("prod/kustomization.yaml", kustomization);
        nodeimage(["resolve", "-f", &files.path("prod")]).words(GCP)
    };
    let plain = "namespace: a\nresources: [../base, image.yaml]\n";
    assert_eq!(outcomes(with(plain)), ["release"]);
    assert!(
        with("resources: [../base]")
            .fails("InvalidSpec")
            .contains("does not list it")
    );

    let for_others = "patches: [{target: {kind: Deployment}, path: a.yaml}]\nconfigMapGenerator: [{name: a}]\n\
                      commonLabels: {team: a}";
    with(&format!("{plain}{for_others}")).ok();
    with(&format!("{plain}commonLabels: {{branch: feature/x}}")).fails("InvalidSpec");
    assert!(
        with("resources: [../base, image.yaml, gone.yaml]")
            .fails("InvalidSpec")
            .contains("gone.yaml")
    );
    with("resources: [../base]");
    nodeimage(["resolve", "-f", "image.yaml", "kustomization.yaml"])
        .within(files.path("prod"))
        .fails("InvalidSpec");

    let patch = "patches:\n- target: {kind: NodeImage}\n  patch: '[{op: replace, path: /spec/image, value: v2.24.1}]'";
    let message = with(&format!("{plain}{patch}")).fails("InvalidSpec");
    assert!(message.contains("kubectl kustomize"), "{message}");
    nodeimage(["resolve", "-f", &files.path("prod/kustomization.yaml")]).fails("InvalidSpec");
    // A command that takes only the repository from the manifests goes on.
    let versions = nodeimage(["versions", "-f", &files.path("")]).succeeds();
    assert!(versions.stderr.contains("kubectl kustomize"), "{versions}");
}

#[test]
fn a_secret_that_cannot_be_read_says_why_and_matters_only_if_it_is_used() {
    let (repository, _server) = served();
    let mut with_a_secret = repository.clone();
    with_a_secret["spec"]["signingIntents"][0]["keys"] = json!([{"secretRef": {"name": "keys"}}]);
    let image = workers(json!({"image": "v2.24.0"}));
    for (mut secret, cause) in [
        (
            json!({"kind": "Secret", "data": {"cosign.pub": "ENC[AES256_GCM,data:YQ==]"}, "sops": {}}),
            "encrypted with SOPS",
        ),
        (
            json!({"kind": "Secret", "data": {"cosign.pub": Key::default().pem()}}),
            "is not base64",
        ),
        (json!({"kind": "SealedSecret"}), "made by a SealedSecret"),
    ] {
        secret["apiVersion"] = json!("v1");
        secret["metadata"] = json!({"name": "keys"});
        check(&[repository.clone(), image.clone(), secret.clone()]).ok();
        let message =
            check(&[with_a_secret.clone(), image.clone(), secret]).fails("InvalidRepository");
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_template_is_called_one() {
    for template in [
        "{{- if .Values.enabled }}\nkind: NodeImage\n{{- end }}",
        "spec:\n  image: {{ .Values.image }}",
    ] {
        let message = nodeimage(["resolve", "-f", "-"])
            .input(template)
            .fails("MalformedDocument");
        assert!(message.contains("rendered first"), "{message}");
    }
}

#[test]
fn the_items_of_a_typed_list_have_its_kind() {
    let (repository, _server) = served();
    let item = json!({"metadata": {"name": "a"}, "spec": {"image": "v2.99.0"}});
    let list =
        json!({"apiVersion": "nodeimage.dev/v1alpha1", "kind": "NodeImageList", "items": [item]});
    assert_eq!(outcomes(check(&[repository, list])), ["ImageNotFound"]);
}
