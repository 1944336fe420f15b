//! What most tests start from: a cluster with the chart installed, and a served repository that
//! real cosign signed.

use jiff::Timestamp;
use nodeimage_testkit::cluster::{
    Api, ControlPlane, IMAGES, NAMESPACE, REPOSITORIES, condition, object, repository_spec,
};
use nodeimage_testkit::contract::Contract;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::relay::Relay;
use nodeimage_testkit::{Key, Repo, Server, eventually, free_port, nodeimage, package};
use serde_json::{Value, json};

pub const RECONCILE_REQUEST: &str = "nodeimage.dev/reconcile-requested-at";
pub const REPOSITORY: &str = "/apis/nodeimage.dev/v1alpha1/nodeimagerepositories/default";
pub const ROLLOUT: &str = "/apis/nodeimage.dev/v1alpha1/nodeimagerollouts/cluster";
pub const EVENTS: &str = "/apis/events.k8s.io/v1/namespaces/default/events";

pub fn image(name: &str) -> String {
    format!("{IMAGES}/{name}")
}

pub fn message<'a>(object: &'a Value, kind: &str) -> &'a str {
    condition(object, kind)["message"].as_str().unwrap()
}

pub struct Stage {
    pub contract: Contract,
    pub api: Api,
    /// A kubeconfig for the chart's service account.
    pub account: String,
    pub repo: Repo,
    pub server: Server,
    pub plane: ControlPlane,
}

impl Stage {
    /// A cluster that says nothing of itself. The repository `default` holds the images.
    pub fn plain(values: &str, images: &[&str]) -> Self {
        let (plane, repo) = (
            ControlPlane::default(),
            Repo::signed_by(Key::of_cosign(), images),
        );
        let (account, server, api) = (
            plane.install_chart("install", values),
            Server::of(&repo.root()),
            plane.api.clone(),
        );
        let stage = Self {
            contract: Contract::watch(&api),
            api,
            account,
            repo,
            server,
            plane,
        };
        stage.add_repository(
            "default",
            repository_spec(&stage.server.url, &stage.repo.key),
        );
        stage
    }

    /// A cluster that says it is aws-sev-snp in eu-west-1.
    pub fn aws(images: &[&str]) -> Self {
        let stage = Self::plain("", images);
        stage.plane.pose_as("AWS", "aws-sev-snp");
        stage
    }

    pub fn operator(&self, flags: &str) -> Operator {
        Operator::start(&self.account, flags)
    }

    /// An operator whose wall clock starts at this time.
    pub fn operator_at(&self, time: &str, flags: &str) -> Operator {
        let preload = package("faketime", "faketime")
            .words("-m -f +0 printenv LD_PRELOAD")
            .ok();
        let offset = time
            .parse::<Timestamp>()
            .unwrap()
            .duration_since(Timestamp::now());
        let address = format!("127.0.0.1:{}", free_port());
        let command = nodeimage(["run", "--namespace", NAMESPACE, "--listen", &address])
            .words(flags)
            .env("LD_PRELOAD", preload.trim())
            .env("FAKETIME", format!("{:+}", offset.as_secs()))
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        Operator::of(command, &self.account, &address)
    }

    /// An operator whose calls go through a relay, once it watches all that a result rests on.
    pub fn relayed_operator(&self, flags: &str) -> (Relay, Operator) {
        let relay = Relay::start(&self.api, &self.account);
        let operator = Operator::start(&relay.kubeconfig, flags);
        // It is ready once it has listed, and a fault that came now could hit its first watch.
        for resource in [
            "nodeimages",
            "nodeimagerepositories",
            "secrets",
            "configmaps",
        ] {
            relay.wait_for_watch(resource);
        }
        (relay, operator)
    }

    pub fn add_repository(&self, name: &str, spec: Value) {
        self.api
            .create(REPOSITORIES, &object("NodeImageRepository", name, spec));
    }

    /// Returns the new object's path.
    #[track_caller]
    pub fn add_image(&self, name: &str, spec: Value) -> String {
        self.api.create(IMAGES, &object("NodeImage", name, spec));
        image(name)
    }

    #[track_caller]
    pub fn edit(&self, path: &str, spec: Value) {
        self.api.patch(path, &Value::from_iter([("spec", spec)]));
    }

    /// Waits for a status that is about the current generation and meets the test.
    #[track_caller]
    pub fn wait(&self, path: &str, what: &str, test: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("{path}: {what}"), || {
            let object = self.api.get(path);
            let current =
                object["status"]["observedGeneration"] == object["metadata"]["generation"];
            if current && test(&object) {
                Ok(object)
            } else {
                Err(format!("{:#}", object["status"]))
            }
        })
    }

    #[track_caller]
    pub fn shows(&self, path: &str, kind: &str, reason: &str) -> Value {
        self.wait(path, &format!("{kind} with {reason}"), |object| {
            condition(object, kind)["reason"] == reason
        })
    }

    /// Waits for Ready to have this reason, and returns its message.
    #[track_caller]
    pub fn says(&self, path: &str, reason: &str) -> String {
        message(&self.shows(path, "Ready", reason), "Ready").into()
    }

    /// Waits for a result that the last check confirmed.
    #[track_caller]
    pub fn resolved(&self, path: &str) -> Value {
        self.shows(path, "Fresh", "Verified")["status"]["resolved"].take()
    }

    /// Asks for a re-check, and returns the object once that is done.
    #[track_caller]
    pub fn recheck(&self, path: &str) -> Value {
        let token = fastrand::u64(..).to_string();
        self.api.patch(
            path,
            &json!({"metadata": {"annotations": {RECONCILE_REQUEST: token}}}),
        );
        self.wait(path, "the re-check", |object| {
            object["status"]["lastHandledReconcileAt"] == token
        })
    }

    /// Waits for an event, and returns its type and note.
    #[track_caller]
    pub fn event(&self, name: &str, reason: &str) -> String {
        eventually(&format!("the event {reason} on {name}"), || {
            let events = self.api.list(EVENTS);
            let found = events
                .iter()
                .find(|own| own["regarding"]["name"] == name && own["reason"] == reason);
            let words = |event: &Value| {
                ["type", "note"]
                    .map(|key| event[key].as_str().unwrap())
                    .join(": ")
            };
            found
                .map(words)
                .ok_or_else(|| format!("{:#?}", events.iter().map(words).collect::<Vec<_>>()))
        })
    }

    /// Waits for every image whose name starts like this to be Ready with this reason, and returns
    /// them.
    #[track_caller]
    pub fn all(&self, start: &str, reason: &str) -> Vec<Value> {
        eventually(&format!("every {start}* to be {reason}"), || {
            let mut images = self.api.list(IMAGES);
            images.retain(|own| own["metadata"]["name"].as_str().unwrap().starts_with(start));
            assert!(!images.is_empty());
            let lags = |own: &&Value| {
                own["status"]["observedGeneration"] != own["metadata"]["generation"]
                    || condition(own, "Ready")["reason"] != reason
            };
            images
                .iter()
                .find(lags)
                .map(Value::to_string)
                .map_or(Ok(images), Err)
        })
    }

    pub fn version_of(&self, path: &str) -> Value {
        self.api.get(path)["metadata"]["resourceVersion"].take()
    }
}
