//! A stage with the stand-in for Constellation, and a way to step into the API's writes.

use std::ops::Deref;

use nodeimage_testkit::cluster::{Api, ROLLOUTS, object};
use nodeimage_testkit::constellation::cloud::Cloud;
pub use nodeimage_testkit::constellation::{IN_FLIGHT, JOIN, NODE_VERSION};
use nodeimage_testkit::constellation::{LockOutWatch, Setup, StandIn};
use nodeimage_testkit::repository::{PLATFORMS, marketplace_reference, reference, registers};
use nodeimage_testkit::{Pki, Reply, Server, base64, until};
use serde_json::{Value, json};

use crate::stage::{ROLLOUT, Stage};

pub const WORKERS: &str = "/apis/nodeimage.dev/v1alpha1/nodeimages/workers";

/// Three aws-sev-snp nodes at v2.24.0, which the NodeImage `workers` names. When it is dropped, it
/// fails the test if the operator ever locked nodes out.
pub struct Constellation {
    _lock_outs: LockOutWatch,
    pub stand_in: StandIn,
    pub stage: Stage,
}

impl Deref for Constellation {
    type Target = Stage;

    fn deref(&self) -> &Stage {
        &self.stage
    }
}

pub fn config(image: &str) -> Value {
    config_for(image, "aws-sev-snp")
}

pub fn config_for(image: &str, variant: &str) -> Value {
    json!({"bootloaderVersion": 3, "measurements": registers(image, variant), "amdRootKey": "a\nb"})
}

pub fn running(image: &str) -> Value {
    json!({"image": reference(image, "aws"), "imageVersion": image})
}

/// The AWS marketplace's name for a release.
pub fn alias(release: &str) -> String {
    marketplace_reference(release, "aws", "")
}

/// Makes an image exist in every cloud and, if it is a release, in every marketplace.
pub fn upload(cloud: &Cloud, image: &str) {
    for (csp, variant, _) in PLATFORMS {
        let listed = reference(image, csp);
        let registers = registers(image, variant);
        cloud.upload(variant, &listed, &registers);
        if image.starts_with('v') && csp == "aws" {
            cloud.add_alias(variant, &alias(image), &listed);
        } else if image.starts_with('v') {
            cloud.upload(
                variant,
                &marketplace_reference(image, csp, &listed),
                &registers,
            );
        }
    }
}

fn setup(csp: &str, variant: &str) -> Setup {
    Setup {
        csp: csp.into(),
        variant: variant.into(),
        version: "v2.24.0".into(),
        reference: reference("v2.24.0", csp),
        attestation_config: config_for("v2.24.0", variant),
    }
}

impl Constellation {
    /// The images are in the repository and in the cloud, beside v2.24.0.
    pub fn new(values: &str, images: &[&str]) -> Self {
        let images = [&["v2.24.0"], images].concat();
        let stage = Stage::plain(values, &images);
        let cloud = Cloud::default();
        for image in images {
            upload(&cloud, image);
        }
        let stand_in = StandIn::install(&stage.plane, cloud, &setup("aws", "aws-sev-snp"));
        stage.add_image("workers", json!({"image": "v2.24.0"}));
        Self {
            _lock_outs: LockOutWatch::start(&stage.api, &stand_in.cloud),
            stand_in,
            stage,
        }
    }

    /// Starts over at v2.24.0 on another cloud or variant.
    pub fn recreate_on(&self, csp: &str, variant: &str) {
        self.stand_in.recreate(&setup(csp, variant));
    }

    /// With the permission to write, and a rollout that follows `workers`.
    pub fn with_rollout(images: &[&str]) -> Self {
        let cluster = Self::new("--set rollout.enabled=true", images);
        cluster.add_rollout();
        cluster
    }

    pub fn add_rollout(&self) {
        self.api.create(
            ROLLOUTS,
            &object(
                "NodeImageRollout",
                "cluster",
                json!({"nodeImageRef": {"name": "workers"}}),
            ),
        );
    }

    pub fn both(&self) -> [Value; 2] {
        [JOIN, NODE_VERSION].map(|path| self.api.get(path))
    }

    pub fn expected(&self) -> Value {
        self.stand_in.attestation_config()
    }

    pub fn expect(&self, config: &Value) {
        self.api.patch(
            JOIN,
            &json!({"data": {"attestationConfig": config.to_string()}}),
        );
    }

    /// What a person does with kubectl.
    pub fn move_by_hand(&self, image: &str) {
        upload(&self.stand_in.cloud, image);
        self.expect(&config(image));
        self.edit(NODE_VERSION, running(image));
    }

    /// Waits for both objects to be at this image, with no step in flight.
    #[track_caller]
    pub fn arrives_at(&self, image: &str) {
        nodeimage_testkit::eventually(image, || {
            let [join, version] = self.both();
            let whole = version["spec"]["imageVersion"] == image
                && join["metadata"]["annotations"][IN_FLIGHT].is_null();
            whole.then_some(()).ok_or_else(|| {
                format!(
                    "{join}\n{version}\n{}",
                    self.api.try_get(ROLLOUT).unwrap_or_default()
                )
            })
        });
        assert_eq!(
            self.expected()["measurements"],
            config(image)["measurements"]
        );
        self.stand_in.admit_new_node().unwrap();
    }

    /// Reports whether Kubernetes itself is being upgraded, which counts as an upgrade under way.
    pub fn set_upgrading_kubernetes(&self, active: bool) {
        self.api.patch(
            &format!("{NODE_VERSION}/status"),
            &json!({"status": {"activeclusterversionupgrade": active}}),
        );
    }

    #[track_caller]
    pub fn replace_all_nodes(&self) {
        self.stand_in.replace_all_nodes();
    }
}

/// An admission webhook that has a say in the operator's updates of one resource. It admits
/// everyone else's.
pub struct Webhook {
    _server: Server,
}

impl Webhook {
    /// `admit` is told whether the write is a dry run.
    pub fn on(api: &Api, path: &str, admit: impl Fn(bool) -> bool + Send + Sync + 'static) -> Self {
        let pki = Pki::default();
        let server = Server::with_tls("/nonexistent", &pki, false);
        server.intercept(move |request| {
            let mut review: Value = serde_json::from_slice(&request.body).unwrap();
            let asked = review["request"].take();
            review["response"] =
                json!({"uid": asked["uid"], "allowed": asked["userInfo"]["username"] == "admin" || admit(asked["dryRun"] == true)});
            Some(Reply::ok(review.to_string()).header("content-type", "application/json"))
        });
        let resource = path.rsplit('/').nth(1).unwrap();
        let rule = json!({"apiGroups": ["*"], "apiVersions": ["*"], "operations": ["UPDATE"], "resources": [resource]});
        let hook = json!({"name": "hold.nodeimage.test", "rules": [rule], "sideEffects": "None", "timeoutSeconds": 30,
            "admissionReviewVersions": ["v1"], "clientConfig": {"url": server.url, "caBundle": base64(pki.text("ca.crt"))}});
        let hooks = "/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations";
        api.create(
            hooks,
            &json!({"metadata": {"name": resource}, "webhooks": [hook]}),
        );
        until("the webhook to be in force", || {
            api.patch(
                &format!("{path}?dryRun=All"),
                &json!({"metadata": {"labels": {"probe": "1"}}}),
            );
            !server.requests().is_empty()
        });
        Self { _server: server }
    }
}
