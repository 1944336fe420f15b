//! The chart and the image of the Dockerfile on a real kubelet. Each test has a cluster of its own.
#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

mod cluster;
mod guest;
#[path = "../stage.rs"]
#[allow(dead_code, reason = "the other suite uses the rest")]
mod stage;

use std::collections::BTreeSet;

use nodeimage_testkit::cluster::{CONFIG_MAPS, SECRETS, condition, object};
use nodeimage_testkit::registry::LOGIN;
use nodeimage_testkit::repository::{reference, registers, v2};
use nodeimage_testkit::{
    Key, Reply, Server, base64, eventually, eventually_within, nodeimage, until,
};
use serde_json::{Value, json};

use crate::cluster::{Cluster, LEASE, PATIENCE, PODS, Version};
use crate::guest::REGISTRY_NAME;
use crate::stage::{REPOSITORY, image};

const OUTPUTS: &str = "/api/v1/namespaces/default/configmaps";
const WITH_OUTPUTS: &str = "--set 'output.namespaces={default}'";

fn name_of(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap()
}

/// Adds a NodeImage whose output has the same name, and returns that ConfigMap once it is written.
fn add_image_with_output(cluster: &Cluster, name: &str) -> Value {
    let output = json!({"namespace": "default", "name": name});
    let path = cluster.add_image(name, json!({"image": "v2.24.0", "output": output}));
    cluster.shows(&path, "OutputWritten", "Written");
    cluster.api.get(&format!("{OUTPUTS}/{name}"))
}

#[track_caller]
fn assert_verifies_a_new_image(cluster: &Cluster, name: &str) {
    let path = cluster.add_image(name, json!({"image": "v2.24.1"}));
    assert_eq!(
        cluster.resolved(&path)["reference"],
        reference("v2.24.1", "aws")
    );
}

/// Holds that no version of the object since its first result has had another, or none.
#[track_caller]
fn assert_kept_its_result(cluster: &Cluster, name: &str) {
    let present = cluster.recheck(&image(name))["status"]["resolved"].take();
    assert!(present.is_object());
    let history = cluster.contract.history(name);
    let results = history.iter().map(|version| &version["status"]["resolved"]);
    let since_the_first: Vec<_> = results.skip_while(|result| result.is_null()).collect();
    assert!(!since_the_first.is_empty());
    for result in since_the_first {
        assert_eq!(*result, present);
    }
}

#[track_caller]
fn assert_no_container_restarted(cluster: &Cluster) {
    for pod in cluster.ready_pods() {
        let container = &pod["status"]["containerStatuses"][0];
        assert_eq!(container["restartCount"], 0, "{container}");
    }
}

#[track_caller]
fn wait_until_gone(cluster: &Cluster, path: &str) {
    eventually_within(PATIENCE, &format!("{path} to go"), || {
        match cluster.api.try_get(path) {
            Err(error) if error.contains("NotFound") => Ok(()),
            other => Err(format!("{other:?}")),
        }
    });
}

/// The body of an answer from a pod's own port.
fn probe(cluster: &Cluster, pod: &Value, path: &str) -> Result<String, String> {
    let address = pod["status"]["podIP"].as_str().unwrap();
    cluster
        .guest
        .try_run(&format!("wget -q -O - http://{address}:8080{path}"))
}

#[test]
fn a_restricted_pod_verifies_an_image_over_tls_and_refuses_a_tampered_one() {
    let cluster = Cluster::with_chart(Version::Present, "");
    let path = v2("v2.24.1", "measurements.json");
    let signed = String::from_utf8(cluster.repo.read(&path)).unwrap();
    cluster
        .repo
        .write(&path, signed.replacen("\"0000", "\"1000", 1));

    for (name, version) in [("workers", "v2.24.0"), ("tampered", "v2.24.1")] {
        let manifest = object("NodeImage", name, json!({"image": version}));
        cluster
            .plane
            .kubectl("apply -f -")
            .input(manifest.to_string())
            .ok();
    }
    cluster
        .plane
        .kubectl("wait --for=condition=Ready nodeimage/workers --timeout 90s")
        .ok();
    let resolved = cluster.resolved(&image("workers"));
    assert_eq!(resolved["reference"], reference("v2.24.0", "aws"));
    assert_eq!(
        resolved["measurements"],
        registers("v2.24.0", "aws-sev-snp")
    );
    let refused = cluster.shows(&image("tampered"), "Ready", "SignatureInvalid");
    assert!(refused["status"]["resolved"].is_null());
    assert!(
        cluster
            .event("tampered", "SignatureInvalid")
            .starts_with("Warning")
    );

    // Without its CA, the same server is not believed.
    cluster.edit(REPOSITORY, json!({"certSecretRef": null}));
    let path = cluster.add_image("untrusted", json!({"image": "v2.24.9"}));
    assert!(
        cluster
            .says(&path, "RepositoryUnavailable")
            .contains("certificate")
    );

    let pods = cluster.ready_pods();
    let mut lax = json!({"metadata": {"name": "lax"}, "spec": pods[0]["spec"]});
    lax["spec"]["containers"][0]["securityContext"].take();
    let refusal = cluster.api.try_create(PODS, &lax).unwrap_err();
    assert!(refusal.contains("violates PodSecurity"), "{refusal}");
    for pod in &pods {
        assert_eq!(probe(&cluster, pod, "/healthz").unwrap(), "ok");
        let log = cluster.log_of(name_of(pod));
        assert!(log.contains("starting"), "{log}");
        // A busy host can make the emulated guest miss a deadline.
        let is_fault = |line: &str| line.contains("ERROR") && !line.contains("answer in time");
        assert!(!log.lines().any(is_fault), "{log}");
    }
    // A restart takes several failed probes, which is longer than this test runs.
    let events = cluster.plane.kubectl("events --all-namespaces").ok();
    assert!(events.contains("Started"), "{events}");
    assert!(!events.contains("Liveness probe"), "{events}");
    assert_no_container_restarted(&cluster);
}

#[test]
fn the_guest_reaches_no_port_that_it_was_not_given() {
    let cluster = Cluster::with_chart(Version::Present, "");
    let other = Server::answering(|_| Reply::ok("reached"));
    let ask = |address: &str, port: u16| {
        cluster
            .guest
            .try_run(&format!("timeout 5 nc {address} {port} </dev/null"))
    };
    ask(guest::API_SERVER, 443).unwrap();
    ask(guest::GATEWAY, other.port).unwrap_err();
    ask(guest::API_SERVER, other.port).unwrap_err();
}

#[test]
fn a_thousand_objects_fit_into_the_default_memory_limit() {
    let cluster = Cluster::with_chart(Version::Present, "");
    for index in 0..1000 {
        let version = format!("v2.24.{}", index % 2);
        cluster.add_image(&format!("image-{index}"), json!({"image": version}));
    }
    cluster
        .plane
        .kubectl("wait --for=condition=Ready nodeimage/image-999 --timeout 5m")
        .ok();
    assert_eq!(cluster.all("image-", "Verified").len(), 1000);

    for pod in cluster.ready_pods() {
        let uid = pod["metadata"]["uid"].as_str().unwrap();
        let read = |file: &str| {
            let bytes = cluster
                .guest
                .run(&format!("cat /sys/fs/cgroup/kubepods/*/pod{uid}/{file}"));
            bytes.parse::<u64>().unwrap() >> 20
        };
        let (peak, limit) = (read("memory.peak"), read("memory.max"));
        println!("{} took at most {peak} MiB of {limit}", name_of(&pod));
        assert_eq!(limit, 256);
        assert!(peak < limit);
    }
    assert_no_container_restarted(&cluster);
}

#[test]
fn the_pods_outlast_a_restart_of_the_api_server_and_the_end_of_their_tokens() {
    let mut cluster = Cluster::with_chart(Version::Present, "");
    cluster.resolved(&cluster.add_image("workers", json!({"image": "v2.24.0"})));
    let pods = cluster.ready_pods();
    let token_of = |cluster: &Cluster, pod: &Value| {
        let uid = pod["metadata"]["uid"].as_str().unwrap();
        cluster.guest.run(&format!(
            "cat /var/lib/kubelet/pods/{uid}/volumes/*projected/*/token"
        ))
    };
    let old_tokens: Vec<_> = pods.iter().map(|pod| token_of(&cluster, pod)).collect();
    let is_accepted = |cluster: &Cluster, token: &str| {
        let review = json!({"spec": {"token": token}});
        let review = cluster
            .api
            .create("/apis/authentication.k8s.io/v1/tokenreviews", &review);
        review["status"]["authenticated"] == true
    };

    let Cluster { guest, stage, .. } = &mut cluster;
    stage.plane.restart(|| {
        for pod in &pods {
            let address = pod["status"]["podIP"].as_str().unwrap();
            until("the pod to notice", || {
                let answer = guest.try_run(&format!("wget -q -O - http://{address}:8080/readyz"));
                answer.is_err_and(|why| why.contains("503"))
            });
        }
    });
    assert_verifies_a_new_image(&cluster, "after-the-restart");
    assert!(is_accepted(&cluster, &old_tokens[0]));

    // A kubelet renews a token only after most of an hour, or when it starts. A new signing key ends
    // the old tokens at once, which is harsher than their expiry.
    cluster.plane.sign_tokens_with(&Key::default());
    cluster.stage.plane.restart(|| ());
    cluster.guest.run("killall kubelet");
    for (pod, old) in pods.iter().zip(&old_tokens) {
        assert!(!is_accepted(&cluster, old));
        until("a new token", || token_of(&cluster, pod) != *old);
    }
    for pod in &pods {
        eventually_within(PATIENCE, "the pod to use it", || {
            probe(&cluster, pod, "/readyz")
        });
    }
    assert_verifies_a_new_image(&cluster, "after-the-rotation");
    assert_kept_its_result(&cluster, "workers");
    assert!(
        cluster
            .ready_pods()
            .iter()
            .map(name_of)
            .eq(pods.iter().map(name_of))
    );
    assert_no_container_restarted(&cluster);
}

#[test]
fn a_leader_whose_pod_is_deleted_hands_over() {
    let cluster = Cluster::with_chart(Version::Present, "");
    cluster.resolved(&cluster.add_image("workers", json!({"image": "v2.24.0"})));
    let leader = cluster.leader();
    let from = cluster.version_of(LEASE);

    cluster.api.delete(&format!("{PODS}/{leader}"));
    until("another leader", || cluster.leader() != leader);
    assert_verifies_a_new_image(&cluster, "new");
    assert_kept_its_result(&cluster, "workers");

    // A Lease that only ran out would go straight from one holder to the next.
    let leases = LEASE.strip_suffix("/nodeimage").unwrap();
    let is_the_leaders = |event: &Value| {
        let holder = event["object"]["spec"]["holderIdentity"].as_str();
        holder.is_some_and(|holder| holder.starts_with(&leader))
    };
    let handover = cluster
        .api
        .watch(leases, from.as_str().unwrap())
        .map(|line| line.parse::<Value>().unwrap())
        .find(|event| !is_the_leaders(event))
        .unwrap();
    assert_eq!(handover["type"], "MODIFIED", "{handover}");
    assert_eq!(handover["object"]["spec"]["holderIdentity"], Value::Null);
    assert_no_container_restarted(&cluster);
}

#[test]
fn an_upgrade_from_the_release_replaces_the_pods_and_loses_no_result() {
    let cluster = Cluster::with_chart(Version::Released, WITH_OUTPUTS);
    let output = add_image_with_output(&cluster, "workers");
    let old_leader = cluster.leader();

    // With the repository down, a result that was lost could not come back.
    cluster.server.always(Reply::status(503));
    cluster.follow_the_docs("helm upgrade", "");
    let pods = cluster.ready_pods();
    for pod in &pods {
        assert_eq!(
            pod["spec"]["containers"][0]["image"],
            Version::Present.image()
        );
        let version = format!("build_info{{version=\"{}\"}}", env!("CARGO_PKG_VERSION"));
        assert!(probe(&cluster, pod, "/metrics").unwrap().contains(&version));
    }
    until("a new leader", || cluster.leader() != old_leader);
    assert_kept_its_result(&cluster, "workers");
    assert_eq!(cluster.api.get(&format!("{OUTPUTS}/workers")), output);

    cluster.server.behave();
    assert_verifies_a_new_image(&cluster, "new");
    add_image_with_output(&cluster, "other");
    assert_no_container_restarted(&cluster);
}

#[test]
fn the_roles_aggregate_and_status_works_under_each() {
    let cluster = Cluster::with_chart(Version::Present, "");
    cluster.resolved(&cluster.add_image("workers", json!({"image": "v2.24.0"})));
    let kinds = ["nodeimages", "nodeimagerepositories", "nodeimagerollouts"];

    for (role, edits) in [
        ("admin", &kinds[..]),
        ("edit", &kinds[..1]),
        ("view", &[]),
        ("nodeimage-viewer", &[]),
    ] {
        let account = cluster.plane.account_with_role(role);
        let status = nodeimage(["status"]).env("KUBECONFIG", &account).succeeds();
        let row = status
            .stdout
            .lines()
            .find(|line| line.starts_with("workers"));
        assert!(row.is_some_and(|row| row.ends_with("Verified")), "{status}");
        assert_eq!(status.stderr, "");

        let may = |action: &str| {
            let asked = cluster.plane.kubectl(&format!("auth can-i {action}"));
            asked.env("KUBECONFIG", &account).finish().code == Some(0)
        };
        for kind in kinds {
            assert!(may(&format!("list {kind}")), "{role}: {kind}");
            assert_eq!(
                may(&format!("patch {kind}")),
                edits.contains(&kind),
                "{role}: {kind}"
            );
            assert!(
                !may(&format!("patch {kind} --subresource status")),
                "{role}: {kind}"
            );
        }
    }
}

#[test]
fn an_output_goes_with_its_image_while_no_operator_runs_and_an_uninstall_leaves_the_rest() {
    let cluster = Cluster::with_chart(Version::Present, WITH_OUTPUTS);
    add_image_with_output(&cluster, "deleted");
    let output = add_image_with_output(&cluster, "kept");
    let kept = cluster.api.get(&image("kept"));
    let pods = cluster.ready_pods();

    cluster.follow_the_docs("helm uninstall", "");
    for pod in &pods {
        wait_until_gone(&cluster, &format!("{PODS}/{}", name_of(pod)));
    }
    cluster.plane.kubectl("delete nodeimage deleted").ok();
    wait_until_gone(&cluster, &format!("{OUTPUTS}/deleted"));

    assert_eq!(cluster.api.get(&image("kept")), kept);
    assert_eq!(cluster.api.get(&format!("{OUTPUTS}/kept")), output);
    assert_eq!(
        condition(&cluster.api.get(REPOSITORY), "Ready")["status"],
        "True"
    );
    cluster.api.get(&format!("{SECRETS}/repository-ca"));
    let left = BTreeSet::from([
        // The API server keeps this one for the CRDs.
        "apiservice.apiregistration.k8s.io/v1alpha1.nodeimage.dev",
        "customresourcedefinition.apiextensions.k8s.io/nodeimagepools.nodeimage.dev",
        "customresourcedefinition.apiextensions.k8s.io/nodeimagerepositories.nodeimage.dev",
        "customresourcedefinition.apiextensions.k8s.io/nodeimagerollouts.nodeimage.dev",
        "customresourcedefinition.apiextensions.k8s.io/nodeimages.nodeimage.dev",
        "customresourcedefinition.apiextensions.k8s.io/nodeimageverifiers.nodeimage.dev",
        "lease.coordination.k8s.io/nodeimage",
        "namespace/nodeimage-system",
    ]);
    eventually("only what install.md names to be left", || {
        let found = objects_named_for_nodeimage(&cluster);
        if found.iter().eq(&left) {
            Ok(())
        } else {
            Err(format!("{found:#?}"))
        }
    });

    cluster.follow_the_docs("kubectl delete crd", "");
    wait_until_gone(&cluster, &format!("{OUTPUTS}/kept"));
    wait_until_gone(
        &cluster,
        "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/nodeimages.nodeimage.dev",
    );
}

/// Every object of any kind but Event that has `nodeimage` in its name, as `kind/name`.
fn objects_named_for_nodeimage(cluster: &Cluster) -> BTreeSet<String> {
    let kinds = cluster
        .plane
        .kubectl("api-resources --verbs list,delete -o name")
        .ok();
    let kinds: Vec<_> = kinds
        .lines()
        .filter(|kind| !kind.starts_with("events"))
        .collect();
    let all = cluster
        .plane
        .kubectl("get --all-namespaces -o name")
        .args([kinds.join(",")])
        .ok();
    all.lines()
        .filter(|line| line.split_once('/').unwrap().1.contains("nodeimage"))
        .map(String::from)
        .collect()
}

#[test]
fn the_extra_ca_the_login_and_the_proxy_of_the_values_take_effect() {
    let cluster = Cluster::with_chart(Version::Present, "");
    let ca = cluster.api.get(&format!("{SECRETS}/repository-ca"))["data"].take();
    cluster.api.create(
        CONFIG_MAPS,
        &json!({"metadata": {"name": "roots"}, "binaryData": ca}),
    );
    let logins = json!({"auths": {REGISTRY_NAME: {"auth": base64(LOGIN)}}});
    let login = json!({".dockerconfigjson": logins.to_string()});
    cluster.api.create(
        SECRETS,
        &json!({"metadata": {"name": "login"}, "stringData": login}),
    );
    // The registry tells only those who are logged in that it lacks an image.
    let absent = json!({"image": format!("oci://{REGISTRY_NAME}/absent:1")});
    cluster.says(&cluster.add_image("before", absent.clone()), "Unauthorized");
    cluster.edit(REPOSITORY, json!({"certSecretRef": null}));

    let values = format!(
        "--set extraCA.configMap=roots --set oci.authSecret.name=login \
         --set proxy.https=http://{}:443 --set 'proxy.noProxy={{{REGISTRY_NAME}}}'",
        guest::PROXY
    );
    cluster.follow_the_docs("helm upgrade", &values);
    cluster.ready_pods();
    assert_verifies_a_new_image(&cluster, "workers");
    cluster.says(&cluster.add_image("after", absent), "ImageNotFound");
    let tunnels: BTreeSet<_> = cluster
        .proxy
        .requests()
        .into_iter()
        .map(|request| request.path)
        .collect();
    assert_eq!(
        tunnels,
        BTreeSet::from([format!("{}:443", guest::REPOSITORY_NAME)])
    );
}
