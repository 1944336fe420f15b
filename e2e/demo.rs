//! `make demo` and `make cluster`: the operator on a real API server, with the example repository
//! and a stand-in for Constellation.
#![allow(clippy::unwrap_used, reason = "the demo fails as a test does")]

use std::time::Duration;

use nodeimage_testkit::cluster::ControlPlane;
use nodeimage_testkit::command::script;
use nodeimage_testkit::constellation::{StandIn, Turn};
use nodeimage_testkit::playground::Playground;
use nodeimage_testkit::repository::v2;
use nodeimage_testkit::{Scratch, Server, nodeimage, project, tool};
use tokio::signal::unix::{SignalKind, signal};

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

/// Changes one digit of one register of v2.23.1.
fn tamper(workspace: &Scratch) {
    let path = format!("repository/{}", v2("v2.23.1", "measurements.json"));
    let signed = String::from_utf8(workspace.read(&path)).unwrap();
    workspace.write(&path, signed.replacen("\"0000", "\"1000", 1));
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

fn export(plane: &ControlPlane, constellation: &StandIn, workspace: &Scratch) {
    println!(
        "\n# The Constellation config still names the old image, so it is updated before it is applied again."
    );
    let exported = plane
        .admin(nodeimage(["export", "workers", "--pin-versions"]))
        .within(workspace.path(""))
        .ok();
    println!("\n$ nodeimage export workers --pin-versions\n{exported}");
    constellation.apply(workspace).unwrap();
    constellation.admit_new_node().unwrap();
    println!("The stand-in for constellation apply has applied it, and a new node can still join.");
}

/// Installs or builds the control plane, and says which one it is.
fn prepare_control_plane() {
    tool("etcd");
    tool("kubectl");
    let version = tool("kube-apiserver").words("--version").ok();
    let found = script("e2e/tools/path", &["kube-apiserver", "--origin"]);
    let (path, origin) = found.split_once('\n').unwrap();
    println!("Using {}, {origin}: {path}", version.trim());
}

fn main() {
    let stays = std::env::args().any(|arg| arg == "--stay");
    // Before any signal is caught, so that Ctrl-C ends a long first build.
    prepare_control_plane();
    if !stays {
        tool("readers");
    }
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
    let playground = Playground::start();
    let Playground {
        plane,
        constellation,
        server,
        workspace,
        ..
    } = &playground;
    if !stays {
        tamper(workspace);
        println!(
            "Serving examples/repository at {}, with one register of v2.23.1 tampered with.",
            server.url
        );
        verify_images(plane, server);
        upgrade(plane, constellation);
        export(plane, constellation, workspace);
        return;
    }

    let setup = project("cluster.env");
    std::fs::write(&setup, playground.shell_setup()).unwrap();
    println!(
        "The cluster is ready. In another shell, run this in the checkout, and go on with docs/tutorial.md:"
    );
    println!("\n  source cluster.env\n\nCtrl-C stops the cluster and removes it.");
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
    std::fs::remove_file(setup).ok();
}
