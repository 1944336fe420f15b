//! Flux's source and kustomize controllers take `examples/outputs` from a Git server to a real API
//! server, where the operator runs and Constellation does not.
#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use nodeimage_testkit::cluster::{ControlPlane, IMAGES, SECRETS, condition};
use nodeimage_testkit::command::Process;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::repository::{reference, registers, table, v2};
use nodeimage_testkit::{
    Key, Reply, Repo, Request, Scratch, Server, eventually, free_port, package, project, tool,
};
use serde_json::{Value, json};

const SOURCE: &str =
    "/apis/source.toolkit.fluxcd.io/v1/namespaces/flux-system/gitrepositories/platform";
const KUSTOMIZATIONS: &str =
    "/apis/kustomize.toolkit.fluxcd.io/v1/namespaces/flux-system/kustomizations";
const NODE_CLASSES: &str = "/apis/karpenter.k8s.aws/v1/ec2nodeclasses";
const OUTPUT: &str = "/api/v1/namespaces/flux-system/configmaps/workers-image";

const IMAGE_FILE: &str = "examples/outputs/images/image.yaml";
const REPOSITORY_FILE: &str = "examples/outputs/images/repository.yaml";
const NODE_CLASS_FILE: &str = "examples/outputs/machines/node-class.yaml";

/// An object beside the example's, which shows that the measurements arrive as a map.
const MEASURED: &str = "apiVersion: karpenter.k8s.aws/v1
kind: EC2NodeClass
metadata: {name: measured}
spec:
  measurements: ${WORKERS_MEASUREMENTS}
";

fn example(path: &str) -> String {
    std::fs::read_to_string(project(path)).unwrap()
}

/// A Git repository that is served over HTTP.
struct Git {
    files: Scratch,
    server: Server,
}

impl Git {
    fn start() -> Self {
        let files = Scratch::default();
        let root = files.path("");
        let server = Server::answering(move |request| upload_pack(&root, request));
        let git = Self { files, server };
        git.run("init -q --initial-branch main");
        git
    }

    fn run(&self, words: &str) -> String {
        package("git", "git")
            .words("-c user.name=test -c user.email=test@localhost")
            .words(words)
            .within(self.files.path(""))
            .ok()
    }

    /// Returns the revision as Flux names it.
    fn commit(&self) -> String {
        self.run("add -A");
        self.run("commit -qm change");
        format!("main@sha1:{}", self.run("rev-parse HEAD").trim())
    }

    fn commit_image(&self, version: &str) -> String {
        self.files
            .write(IMAGE_FILE, example(IMAGE_FILE).replace("v2.24.0", version));
        self.commit()
    }
}

/// The two requests of Git's smart HTTP protocol that a clone makes.
fn upload_pack(root: &str, request: &Request) -> Reply {
    let mut command = Command::new("git");
    command.args(["upload-pack", "--stateless-rpc", root]);
    let mut body = Vec::new();
    let mut kind = "result";
    if request.method == "GET" {
        command.arg("--advertise-refs");
        body.extend(b"001e# service=git-upload-pack\n0000");
        kind = "advertisement";
    }
    let mut git = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    git.stdin.take().unwrap().write_all(&request.body).unwrap();
    body.extend(git.wait_with_output().unwrap().stdout);
    Reply::ok(body).header(
        "content-type",
        &format!("application/x-git-upload-pack-{kind}"),
    )
}

fn start_controller(plane: &ControlPlane, name: &str, flags: &str) -> Process {
    let crds = Path::new(&tool(name).program()).with_file_name("crds.yaml");
    plane.kubectl("apply --server-side -f").args([crds]).ok();
    plane
        .kubectl("wait --for=condition=Established crd --all --timeout=60s")
        .ok();
    let listeners = format!(
        "--metrics-addr 127.0.0.1:{} --health-addr 127.0.0.1:{}",
        free_port(),
        free_port()
    );
    plane
        .admin(tool(name).words(&listeners).words(flags))
        .env("RUNTIME_NAMESPACE", "flux-system")
        .spawn(&plane.files.path(&format!("{name}.log")))
}

fn start_flux(plane: &ControlPlane) -> [Process; 2] {
    std::fs::create_dir(plane.files.path("storage")).unwrap();
    let storage = format!(
        "--storage-path {} --storage-addr 127.0.0.1:{port} --storage-adv-addr 127.0.0.1:{port}",
        plane.files.path("storage"),
        port = free_port()
    );
    [
        start_controller(plane, "source-controller", &storage),
        start_controller(plane, "kustomize-controller", "--requeue-dependency 1s"),
    ]
}

/// Karpenter itself does not run. Its kind only has to exist, and takes any fields.
fn add_node_class_kind(plane: &ControlPlane) {
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    let spec = json!({
        "group": "karpenter.k8s.aws",
        "scope": "Cluster",
        "names": {"kind": "EC2NodeClass", "plural": "ec2nodeclasses"},
        "versions": [{"name": "v1", "served": true, "storage": true, "schema": schema}],
    });
    plane.api.create(
        "/apis/apiextensions.k8s.io/v1/customresourcedefinitions",
        &json!({"metadata": {"name": "ec2nodeclasses.karpenter.k8s.aws"}, "spec": spec}),
    );
}

/// A repository with signed lookup tables, whose keys are in the Secrets that the example names.
fn publish(plane: &ControlPlane, images: &[&str]) -> Repo {
    let repo = Repo::with(images);
    let table_key = Key::default();
    for image in images {
        repo.write_signed(
            &v2(image, "info.json"),
            table(image).to_string(),
            &table_key,
        );
    }
    for (name, key) in [("release-key", &repo.key), ("table-key", &table_key)] {
        let secret = json!({"metadata": {"name": name}, "stringData": {"cosign.pub": key.pem()}});
        plane.api.create(SECRETS, &secret);
    }
    repo
}

/// What a Git server's webhook makes Flux do.
fn announce(plane: &ControlPlane, revision: &str) {
    let annotations = json!({"reconcile.fluxcd.io/requestedAt": revision});
    plane
        .api
        .patch(SOURCE, &json!({"metadata": {"annotations": annotations}}));
}

/// Waits for `Ready` to have a reason and to mention a text, and prints it.
#[track_caller]
fn shows(plane: &ControlPlane, path: &str, reason: &str, text: &str) {
    let message = eventually(&format!("{path} to show {reason} and {text}"), || {
        let object = plane.api.try_get(path)?;
        let ready = condition(&object, "Ready");
        let message = ready["message"].as_str().unwrap_or_default();
        if ready["reason"] == reason && message.contains(text) {
            Ok(message.to_owned())
        } else {
            Err(object["status"].to_string())
        }
    });
    let name: Vec<_> = path.rsplit('/').take(2).collect();
    println!("  {}/{}: {reason}: {message}", name[1], name[0]);
}

#[track_caller]
fn node_class_with(plane: &ControlPlane, version: &str) -> Value {
    let id = reference(version, "aws");
    let node_class = eventually("the substituted reference", || {
        let node_class = plane.api.try_get(&format!("{NODE_CLASSES}/workers"))?;
        if node_class["spec"]["amiSelectorTerms"] == json!([{"id": id}]) {
            Ok(node_class)
        } else {
            Err(node_class.to_string())
        }
    });
    println!("  ec2nodeclasses/workers selects {id}, which is {version}");
    node_class
}

#[test]
fn a_commit_reaches_another_object_only_through_a_verified_image() {
    let plane = ControlPlane::default();
    plane.kubectl("create namespace flux-system").ok();
    let account = plane.install_chart("install", "--set output.namespaces={flux-system}");
    let _operator = Operator::start(&account, "--output-namespaces flux-system");
    add_node_class_kind(&plane);
    let _flux = start_flux(&plane);
    let repo = publish(&plane, &["v2.24.0", "v2.24.1", "v2.24.2"]);
    let server = Server::of(&repo.root());
    let workers = format!("{IMAGES}/workers");
    let images = format!("{KUSTOMIZATIONS}/images");
    let machines = format!("{KUSTOMIZATIONS}/machines");

    println!("\nThe first commit names v2.24.0.");
    let git = Git::start();
    let repository = example(REPOSITORY_FILE).replace("https://images.example.com", &server.url);
    git.files.write(REPOSITORY_FILE, repository);
    git.files.write(NODE_CLASS_FILE, example(NODE_CLASS_FILE));
    git.files
        .write("examples/outputs/machines/measured.yaml", MEASURED);
    let revision = git.commit_image("v2.24.0");
    let sync =
        example("examples/outputs/sync.yaml").replace("https://git.example.com", &git.server.url);
    plane.kubectl("apply -f -").input(sync).ok();
    shows(&plane, SOURCE, "Succeeded", &revision);
    shows(&plane, &machines, "ReconciliationSucceeded", &revision);
    node_class_with(&plane, "v2.24.0");
    assert_eq!(
        plane.api.get(&format!("{NODE_CLASSES}/measured"))["spec"]["measurements"],
        registers("v2.24.0", "aws-sev-snp")
    );

    println!("A commit names v2.24.1 while the repository is down. Flux waits for the image.");
    server.always(Reply::status(503));
    let revision = git.commit_image("v2.24.1");
    announce(&plane, &revision);
    shows(&plane, &workers, "RepositoryUnavailable", "");
    shows(&plane, &images, "Progressing", "");
    shows(&plane, &machines, "DependencyNotReady", "");
    node_class_with(&plane, "v2.24.0");

    println!("The repository is back.");
    server.behave();
    shows(&plane, &workers, "Verified", "v2.24.1");
    shows(&plane, &images, "ReconciliationSucceeded", &revision);
    shows(&plane, &machines, "ReconciliationSucceeded", &revision);
    let good = node_class_with(&plane, "v2.24.1");

    println!("A commit names v2.24.2, whose reference somebody has changed.");
    repo.edit_table("v2.24.2", |table| {
        table["list"][0]["reference"] = json!("ami-0bad0bad0bad0bad0")
    });
    let revision = git.commit_image("v2.24.2");
    announce(&plane, &revision);
    shows(&plane, &workers, "SignatureInvalid", "");
    shows(&plane, &images, "HealthCheckFailed", "NodeImage/workers");
    shows(&plane, &machines, "DependencyNotReady", "");
    assert!(plane.api.try_get(OUTPUT).is_err());
    assert_eq!(node_class_with(&plane, "v2.24.1"), good);

    println!("Even without dependsOn, the missing ConfigMap holds the node class back.");
    plane
        .api
        .patch(&machines, &json!({"spec": {"dependsOn": null}}));
    shows(&plane, &machines, "BuildFailed", "workers-image");
    assert_eq!(node_class_with(&plane, "v2.24.1"), good);

    println!("With no commit to it and no retry for an hour, Flux still acts on a new output.");
    plane
        .api
        .patch(&images, &json!({"spec": {"suspend": true}}));
    plane
        .api
        .patch(&machines, &json!({"spec": {"retryInterval": "1h"}}));
    eventually("Flux to have seen the edit", || {
        let object = plane.api.get(&machines);
        let ready = condition(&object, "Ready");
        let has_failed_again = ready["observedGeneration"] == object["metadata"]["generation"]
            && ready["reason"] == "BuildFailed";
        has_failed_again.then_some(()).ok_or(ready.to_string())
    });
    plane
        .api
        .patch(&workers, &json!({"spec": {"image": "v2.24.0"}}));
    node_class_with(&plane, "v2.24.0");
}
