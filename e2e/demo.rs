//! `make demo` and `make cluster`: the operator on a real API server, with the example repository
//! and a stand-in for Constellation.
#![allow(clippy::unwrap_used, reason = "the demo fails as a test does")]

use std::time::Duration;

use nodeimage_testkit::cluster::ControlPlane;
use nodeimage_testkit::constellation::cloud::Cloud;
use nodeimage_testkit::constellation::{Setup, StandIn, Turn};
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::repository::v2;
use nodeimage_testkit::{Reply, Scratch, Server, command, nodeimage, project, text, tool};
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

const VARIANT: &str = "aws-sev-snp";
const IMAGES: &str = "\
apiVersion: nodeimage.dev/v1alpha1
kind: NodeImage
metadata: {name: workers}
spec: {image: v2.24.0}
---
apiVersion: nodeimage.dev/v1alpha1
kind: NodeImage
metadata: {name: tampered}
spec: {image: v2.23.1}
";
const ROLLOUT: &str = "\
apiVersion: nodeimage.dev/v1alpha1
kind: NodeImageRollout
metadata: {name: cluster}
spec:
  nodeImageRef: {name: workers}
";
const CONFIG: &str = "\
image: v2.24.0
provider:
  aws:
    region: eu-west-1
attestation:
  awsSEVSNP:
    microcodeVersion: latest
";

/// Serves the example repository, with one digit of one register of v2.23.1 changed.
fn serve() -> Server {
    let root = text(project("examples/repository"));
    let server = Server::of(&root);
    server.intercept(move |request| {
        if !request.path.ends_with("/v2.23.1/image/measurements.json") {
            return None;
        }
        let signed = std::fs::read_to_string(format!("{root}{}", request.path)).unwrap();
        Some(Reply::ok(signed.replacen("\"0000", "\"1000", 1)))
    });
    server
}

/// A field of an example image's first entry for the variant.
fn example(image: &str, file: &str, field: &str) -> Value {
    let path = project("examples/repository").join(v2(image, file));
    let document: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    document["list"]
        .as_array()
        .unwrap()
        .iter()
        .find(|entry| entry["attestationVariant"] == VARIANT)
        .unwrap()[field]
        .clone()
}

/// Three nodes at v2.24.0, in a cloud that has every example image.
fn install_constellation(plane: &ControlPlane) -> StandIn {
    let reference = |image| {
        example(image, "info.json", "reference")
            .as_str()
            .unwrap()
            .to_owned()
    };
    let registers = |image| example(image, "measurements.json", "measurements");
    let cloud = Cloud::default();
    for image in ["v2.23.1", "v2.24.0", "v2.24.1"] {
        cloud.upload(VARIANT, &reference(image), &registers(image));
    }
    let setup = Setup {
        csp: "aws".into(),
        variant: VARIANT.into(),
        version: "v2.24.0".into(),
        reference: reference("v2.24.0"),
        attestation_config: json!({"measurements": registers("v2.24.0"), "microcodeVersion": 209}),
    };
    StandIn::install(plane, cloud, &setup)
}

fn show(plane: &ControlPlane, words: &str, input: &str) {
    println!(
        "\n$ kubectl {words}\n{}",
        plane.kubectl(words).input(input).ok().trim_end()
    );
}

fn verify_images(plane: &ControlPlane, server: &Server) {
    println!("\n# The operator verifies two images, and refuses the one that was tampered with.");
    let repository =
        std::fs::read_to_string(project("examples/manifests/repository.yaml")).unwrap();
    let manifests = format!(
        "{}---\n{IMAGES}",
        repository.replace("https://images.example.com", &server.url)
    );
    show(plane, "apply -f -", &manifests);
    show(plane, "wait --for=condition=Ready ni/workers", "");
    show(plane, "wait --for=condition=Stalled ni/tampered", "");
    show(plane, "get ni", "");
    show(
        plane,
        "get ni tampered -o jsonpath={.status.conditions[0].message}",
        "",
    );
}

fn upgrade(plane: &ControlPlane, constellation: &StandIn) {
    println!(
        "\n# With a rollout, an edit of the image upgrades the cluster. Each new node must have its measurements."
    );
    show(plane, "apply -f -", ROLLOUT);
    show(
        plane,
        r#"patch ni workers --type merge -p {"spec":{"image":"v2.24.1"}}"#,
        "",
    );
    plane
        .kubectl(
            "wait --for=jsonpath={.spec.imageVersion}=v2.24.1 nodeversion/constellation-version",
        )
        .ok();
    for replaced in 1..=3 {
        constellation.reconcile_until(Turn::DeletedNode);
        for progress in [format!("upToDate}}={replaced}"), "total}=3".into()] {
            plane
                .kubectl(&format!(
                    "wait niro/cluster --for=jsonpath={{.status.progress.{progress}"
                ))
                .ok();
        }
        show(plane, "get niro", "");
    }
    constellation.replace_all_nodes();
    show(plane, "wait --for=condition=Ready niro/cluster", "");
    show(plane, "get niro", "");
}

fn export(plane: &ControlPlane, constellation: &StandIn) {
    println!(
        "\n# The Constellation config still names the old image, so it is updated before it is applied again."
    );
    let workspace = Scratch::default();
    workspace.write("constellation-conf.yaml", CONFIG);
    let exported = plane
        .admin(nodeimage(["export", "workers", "--pin-versions"]))
        .within(workspace.path(""))
        .ok();
    println!("\n$ nodeimage export workers --pin-versions\n{exported}");
    constellation.apply(&workspace).unwrap();
    constellation.admit_new_node().unwrap();
    println!("The stand-in for constellation apply has applied it, and a new node can still join.");
}

fn main() {
    // Before any signal is caught, so that Ctrl-C ends a long first build.
    let kubectl = tool("kubectl").program();
    tool("readers");
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let [mut interrupt, mut terminate] = runtime.block_on(async {
        [SignalKind::interrupt(), SignalKind::terminate()].map(|kind| signal(kind).unwrap())
    });

    println!(
        "Starting etcd and kube-apiserver on loopback, with a stand-in for a Constellation cluster on AWS."
    );
    let plane = ControlPlane::default();
    let constellation = install_constellation(&plane);
    plane
        .kubectl("apply -f -")
        .input(nodeimage(["crds"]).ok())
        .ok();
    plane
        .kubectl("wait --for=condition=Established crd --all")
        .ok();
    plane.kubectl("create namespace nodeimage-system").ok();
    let server = serve();
    println!(
        "Serving examples/repository at {}, with one register of v2.23.1 tampered with.",
        server.url
    );
    let _operator = Operator::start(&plane.kubeconfig(), "--rollout");

    verify_images(&plane, &server);
    upgrade(&plane, &constellation);
    export(&plane, &constellation);

    if std::env::args().any(|arg| arg == "--stay") {
        let folders = [kubectl.into(), command::binary()]
            .map(|program| text(program.parent().unwrap()))
            .join(":");
        println!(
            "\nIn another shell:\n\n  export KUBECONFIG={} PATH={folders}:$PATH\n",
            plane.kubeconfig()
        );
        println!(
            "The stand-in goes on replacing outdated nodes. Ctrl-C stops the cluster and removes it."
        );
        let mut is_stopped = async || {
            tokio::select! {
                _ = interrupt.recv() => true,
                _ = terminate.recv() => true,
                () = tokio::time::sleep(Duration::from_secs(1)) => false,
            }
        };
        while !runtime.block_on(is_stopped()) {
            constellation.reconcile();
        }
    }
}
