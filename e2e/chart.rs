//! The chart with real Helm, and the kustomization.

use nodeimage_testkit::cluster::{ControlPlane, NAMESPACE};
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::{eventually, free_port, nodeimage, project, tool};
use serde_json::{Value, json};

use crate::constellation::NODE_VERSION;
use crate::stage::{REPOSITORY, Stage};

fn pod_template(plane: &ControlPlane) -> Value {
    plane.api.get(&format!(
        "/apis/apps/v1/namespaces/{NAMESPACE}/deployments/nodeimage"
    ))["spec"]["template"]
        .take()
}

fn can(plane: &ControlPlane, account: &str, action: &str) -> bool {
    let asked = plane
        .kubectl(&format!(
            "auth can-i {action} --as system:serviceaccount:{NAMESPACE}:{account}"
        ))
        .finish();
    assert!(
        asked.stdout.starts_with("yes") || asked.stdout.starts_with("no"),
        "{asked}"
    );
    asked.code == Some(0)
}

#[test]
fn the_rendered_arguments_run_and_objects_survive_an_upgrade_and_an_uninstall() {
    let port = free_port();
    let values = format!(
        "--set listen.address=127.0.0.1,listen.port={port},target.csp=gcp,target.attestationVariant=gcp-sev-es"
    );
    let stage = Stage::plain(&values, &["v2.24.0"]);
    let start = |account: &str| {
        let args = pod_template(&stage.plane)["spec"]["containers"][0]["args"].take();
        let command = nodeimage(
            args.as_array()
                .unwrap()
                .iter()
                .map(|arg| arg.as_str().unwrap()),
        );
        let operator = Operator::of(command, account, &format!("127.0.0.1:{port}"));
        operator.wait_until_ready();
        operator
    };
    let mut operator = start(&stage.account);
    let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
    let result = stage.resolved(&path);
    operator
        .process
        .signal(nodeimage_testkit::command::Signal::TERM);
    operator.process.wait();

    let crd = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/nodeimages.nodeimage.dev";
    let columns = || stage.api.get(crd)["spec"]["versions"][0]["additionalPrinterColumns"].take();
    let (shipped, remove) = (
        columns(),
        json!([{"op": "remove", "path": "/spec/versions/0/additionalPrinterColumns"}]),
    );
    stage
        .plane
        .kubectl("patch crd nodeimages.nodeimage.dev --field-manager helm --type json -p")
        .args([remove.to_string()])
        .ok();
    let more = "--force-conflicts --set rollout.enabled=true,networkPolicy.enabled=true,dashboard.enabled=true,oci.allowedRegistries={a.example,b.example}";
    let _operator = start(
        &stage
            .plane
            .install_chart("upgrade", &format!("{values} {more}")),
    );
    assert_eq!(columns(), shipped);
    assert_eq!(stage.recheck(&path)["status"]["resolved"], result);

    stage.plane.helm("uninstall nodeimage").ok();
    assert_eq!(
        stage
            .plane
            .kubectl(&format!(
                "get deployments,serviceaccounts -n {NAMESPACE} -o name"
            ))
            .ok(),
        ""
    );
    assert_eq!(stage.api.get(&path)["status"]["resolved"], result);
    assert_eq!(stage.api.get(REPOSITORY)["spec"]["url"], stage.server.url);
}

#[test]
fn the_account_and_the_roles_may_do_no_more_than_they_need() {
    let plane = ControlPlane::default();
    let account = plane.install_chart("install", "");
    plane
        .kubectl("create secret generic master -n kube-system --from-literal key=value")
        .ok();
    let read = plane
        .kubectl("get secret master -n kube-system")
        .env("KUBECONFIG", account)
        .finish();
    assert!(read.stderr.contains("Forbidden"), "{read}");

    let patch_join = "patch configmap/join-config -n kube-system";
    assert!(can(
        &plane,
        "nodeimage",
        "get configmap/join-config -n kube-system"
    ));
    for action in [
        patch_join,
        "list secrets -A",
        "list configmaps -n kube-system",
        "get daemonset/other -n kube-system",
        "patch nodes",
        "update nodeimages",
    ] {
        assert!(!can(&plane, "nodeimage", action), "{action}");
    }
    plane.install_chart("upgrade", "--set rollout.enabled=true");
    nodeimage_testkit::until("the right to write", || {
        can(&plane, "nodeimage", patch_join)
    });
    assert!(!can(
        &plane,
        "nodeimage",
        "patch configmap/other -n kube-system"
    ));

    plane
        .kubectl(&format!(
            "create clusterrolebinding e --clusterrole nodeimage-image-editor --serviceaccount {NAMESPACE}:editor"
        ))
        .ok();
    nodeimage_testkit::until("the binding", || can(&plane, "editor", "create nodeimages"));
    let version = plane
        .kubectl(&format!(
            "get --raw {NODE_VERSION} --as system:serviceaccount:{NAMESPACE}:editor"
        ))
        .finish();
    assert!(
        version.stderr.contains("NotFound"),
        "export needs to read it: {version}"
    );
    for action in [
        "patch nodeimagerepositories",
        "create nodeimagerollouts",
        "update nodeimages --subresource status",
    ] {
        assert!(!can(&plane, "editor", action), "{action}");
    }
}

#[test]
fn each_role_for_people_joins_one_of_kubernetes_own_unless_that_is_turned_off() {
    let plane = ControlPlane::default();
    let parts_of = |role: &str| {
        let label = format!("rbac.authorization.k8s.io/aggregate-to-{role}=true");
        let selector = format!("app.kubernetes.io/instance=nodeimage,{label}");
        let names = "jsonpath={.items[*].metadata.name}";
        plane
            .kubectl(&format!("get clusterroles -l {selector} -o {names}"))
            .ok()
    };

    plane.install_chart("install", "");
    assert_eq!(parts_of("view"), "nodeimage-viewer");
    assert_eq!(parts_of("edit"), "nodeimage-image-editor");
    assert_eq!(
        parts_of("admin"),
        "nodeimage-pool-editor nodeimage-repository-editor nodeimage-rollout-editor nodeimage-verifier-editor"
    );

    plane.install_chart("upgrade", "--set userRoles.aggregate=false");
    for role in ["view", "edit", "admin"] {
        assert_eq!(parts_of(role), "");
    }
}

#[test]
fn a_restricted_namespace_accepts_the_pod_of_the_kustomization_and_of_the_chart() {
    let accepted = |plane: &ControlPlane| {
        plane
            .kubectl(&format!("label --overwrite namespace {NAMESPACE} pod-security.kubernetes.io/enforce=restricted"))
            .ok();
        let (pods, mut pod) = (
            format!("/api/v1/namespaces/{NAMESPACE}/pods?dryRun=All"),
            pod_template(plane),
        );
        pod["metadata"]["name"] = json!("operator");
        let mut lax = pod.clone();
        let context = lax["spec"]["containers"][0]["securityContext"].take();
        assert_eq!(context["readOnlyRootFilesystem"], true);
        eventually("a lax pod to be refused", || {
            match plane.api.try_create(&pods, &lax) {
                Err(why) if why.contains("violates PodSecurity") => Ok(()),
                other => Err(format!("{other:?}")),
            }
        });
        plane.api.create(&pods, &pod);
    };
    let plane = ControlPlane::default();
    plane
        .kubectl("apply --server-side -k")
        .args([project("charts/kustomize")])
        .ok();
    accepted(&plane);
    Operator::start(&plane.account("nodeimage"), "--leader-elect");

    let plane = ControlPlane::default();
    plane.install_chart(
        "install",
        "--set extraCA.configMap=ca,oci.authSecret.name=login,proxy.https=http://127.0.0.1:1",
    );
    accepted(&plane);
}

#[test]
fn the_account_can_be_given_a_cloud_identity() {
    let plane = ControlPlane::default();
    plane.install_chart(
        "install",
        r"--set workloadIdentity.enabled=true,serviceAccount.annotations.eks\.amazonaws\.com/role-arn=arn",
    );
    let account = plane.api.get(&format!(
        "/api/v1/namespaces/{NAMESPACE}/serviceaccounts/nodeimage"
    ));
    assert_eq!(
        account["metadata"]["annotations"]["eks.amazonaws.com/role-arn"],
        "arn"
    );
    let args = pod_template(&plane)["spec"]["containers"][0]["args"].take();
    assert!(
        args.as_array()
            .unwrap()
            .contains(&json!("--workload-identity"))
    );
}

#[test]
fn the_values_are_checked_and_the_crds_can_be_left_out() {
    let render = |values: &str| {
        tool("helm")
            .words("template a -n a")
            .words(values)
            .args([project("charts/nodeimage-operator")])
            .finish()
    };
    assert!(render("").stderr.contains("repository"));
    assert!(
        render("--set image.repository=a,rollout.enable=true")
            .stderr
            .contains("'enable' not allowed")
    );
    let crds = |values| {
        render(values)
            .stdout
            .matches("\nkind: CustomResourceDefinition")
            .count()
    };
    assert_eq!(
        [
            "--set image.repository=a",
            "--set image.repository=a,crds.enabled=false"
        ]
        .map(crds),
        [5, 0]
    );
}
