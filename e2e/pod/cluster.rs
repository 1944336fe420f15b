//! A whole cluster with one node, into which the chart is installed as docs/install.md says.

use std::ops::Deref;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use nodeimage_testkit::cluster::{
    ControlPlane, DAEMON_SETS, NAMESPACE, SECRETS, condition, join_service, repository_spec,
};
use nodeimage_testkit::command::{Process, script};
use nodeimage_testkit::contract::Contract;
use nodeimage_testkit::registry::{Kind, LOGIN, Registry};
use nodeimage_testkit::released;
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{
    Key, Pki, Reply, Repo, Run, Scratch, Server, eventually, eventually_within, package, project,
    sha256, text, tool,
};
use serde_json::{Value, json};

use crate::guest::{self, Credentials, Guest, Ports, REGISTRY_NAME, REPOSITORY_NAME};
use crate::stage::Stage;

pub const PODS: &str = "/api/v1/namespaces/nodeimage-system/pods";
pub const LEASE: &str = "/apis/coordination.k8s.io/v1/namespaces/nodeimage-system/leases/nodeimage";
/// The guest's processor is emulated, so all that it does is slow.
pub const PATIENCE: Duration = Duration::from_mins(5);

/// The folder that holds the images and the released chart.
static BUILT: LazyLock<String> = LazyLock::new(|| {
    let last_release = released::ALL.last().unwrap();
    script("e2e/pod/images", &[last_release.commit()])
});

/// Which chart and image to install.
#[derive(Clone, Copy)]
pub enum Version {
    Present,
    Released,
}

impl Version {
    fn checkout(self) -> String {
        match self {
            Self::Present => text(project("")),
            Self::Released => format!("{}/released", *BUILT),
        }
    }

    fn archive(self) -> String {
        match self {
            Self::Present => format!("{}/present.tar", *BUILT),
            Self::Released => format!("{}/released.tar", *BUILT),
        }
    }

    /// The first command in its docs/install.md that starts with these words.
    fn documented(self, start: &str) -> String {
        let page = std::fs::read_to_string(format!("{}/docs/install.md", self.checkout())).unwrap();
        let page = page.replace("\\\n", "");
        let command = page.lines().find(|line| line.starts_with(start));
        command
            .unwrap_or_else(|| panic!("install.md has no {start}"))
            .into()
    }

    /// Where its docs/install.md pushes the image.
    pub fn image(self) -> String {
        let build = self.documented("docker buildx build");
        let mut from_the_flag = build.split(' ').skip_while(|word| *word != "--tag");
        from_the_flag.nth(1).unwrap().into()
    }
}

/// The node is in eu-west-1, and the join service says aws-sev-snp. The repository `default` has
/// v2.24.0 and v2.24.1, and the operator's namespace enforces the level `restricted`.
pub struct Cluster {
    pub guest: Guest,
    _controllers: [Process; 2],
    _registry: Registry,
    /// It leads every connection to the repository.
    pub proxy: Server,
    pub stage: Stage,
}

impl Deref for Cluster {
    type Target = Stage;

    fn deref(&self) -> &Stage {
        &self.stage
    }
}

impl Cluster {
    /// Returns once every pod is ready.
    pub fn with_chart(version: Version, flags: &str) -> Self {
        let pki = Pki::also_for(&[guest::API_SERVER, REGISTRY_NAME, REPOSITORY_NAME]);
        let registry = registry_with_images(&pki);
        let repo = Repo::signed_by(Key::of_cosign(), &["v2.24.0", "v2.24.1"]);
        let server = Server::with_tls(&repo.root(), &pki, false);
        let tunnel = Manner::Tunnel(server.port);
        let proxy = Server::answering(move |_| Reply::ok("").manner(tunnel));

        let services = format!("--service-cluster-ip-range {}", guest::SERVICES);
        let plane = ControlPlane::with(pki.clone(), &services);
        let controllers = start_controllers(&plane, &pki);
        let ports = Ports {
            api_server: plane.port(),
            registry: registry.host.rsplit(':').next().unwrap().parse().unwrap(),
            repository: server.port,
            proxy: proxy.port,
        };
        let credentials = Credentials {
            ca: pki.text("ca.crt"),
            token: plane.api.token().into(),
        };
        let guest = Guest::boot(&ports, &credentials);

        prepare_namespace(&plane, &pki);
        add_join_service(&plane);
        follow_the_docs(&plane, version, "helm install", flags);
        plane.wait_for_definitions();
        let stage = Stage {
            contract: Contract::watch(&plane.api),
            api: plane.api.clone(),
            account: plane.account("nodeimage"),
            repo,
            server,
            plane,
        };
        let mut spec = repository_spec(&format!("https://{REPOSITORY_NAME}"), &stage.repo.key);
        spec["certSecretRef"] = json!({"name": "repository-ca"});
        spec["allowUnsignedOutputs"] = json!(true);
        stage.add_repository("default", spec);

        let cluster = Self {
            guest,
            _controllers: controllers,
            _registry: registry,
            proxy,
            stage,
        };
        cluster.ready_pods();
        cluster
    }

    /// Runs the command of docs/install.md that starts with these words.
    #[track_caller]
    pub fn follow_the_docs(&self, start: &str, flags: &str) {
        follow_the_docs(&self.plane, Version::Present, start, flags);
    }

    /// Waits until the Deployment has rolled out and has two pods that are ready, and no others.
    #[track_caller]
    pub fn ready_pods(&self) -> Vec<Value> {
        eventually_within(PATIENCE, "two pods that are ready", || {
            let rollout = self.plane.kubectl(&format!(
                "rollout status deployment/nodeimage --namespace {NAMESPACE} --timeout 30s"
            ));
            let rollout = rollout.finish();
            let pods = self.api.list(PODS);
            let serves = |pod: &Value| {
                condition(pod, "Ready")["status"] == "True"
                    && pod["metadata"]["deletionTimestamp"].is_null()
            };
            if rollout.code == Some(0) && pods.len() == 2 && pods.iter().all(serves) {
                return Ok(pods);
            }
            std::thread::sleep(Duration::from_secs(1));
            let events = self
                .plane
                .kubectl(&format!("events --namespace {NAMESPACE}"));
            Err(format!("{rollout}\n{}", events.finish()))
        })
    }

    /// The name of the pod that holds the Lease.
    #[track_caller]
    pub fn leader(&self) -> String {
        eventually("a leader", || {
            let lease = self.api.try_get(LEASE)?;
            let holder = lease["spec"]["holderIdentity"].as_str().unwrap_or_default();
            let (pod, _) = holder.split_once('_').ok_or(lease.to_string())?;
            Ok(pod.into())
        })
    }

    /// All that a pod's containers have logged.
    pub fn log_of(&self, pod: &str) -> String {
        self.guest
            .run(&format!("cat /var/log/pods/{NAMESPACE}_{pod}_*/*/*.log"))
    }
}

/// The command runs in that version's checkout, with `flags` added.
#[track_caller]
fn follow_the_docs(plane: &ControlPlane, version: Version, start: &str, flags: &str) {
    let mut path = vec![];
    for name in ["helm", "kubectl"] {
        path.push(text(Path::new(&tool(name).program()).parent().unwrap()));
    }
    path.push(std::env::var("PATH").unwrap());
    let command = format!("{} {flags}", version.documented(start));
    plane
        .admin(Run::new("bash").args(["-c", &command]))
        .env("PATH", path.join(":"))
        .within(version.checkout())
        .ok();
}

fn registry_with_images(pki: &Pki) -> Registry {
    let registry = Registry::with_pki(Kind::Distribution, pki.clone());
    let files = Scratch::default();
    files.write("certificates/ca.crt", pki.text("ca.crt"));
    let push = |source: &str, image: &str| {
        let place = image.replacen(REGISTRY_NAME, &registry.host, 1);
        package("skopeo", "skopeo")
            .words("copy --insecure-policy --dest-cert-dir certificates --dest-creds")
            .args([LOGIN, source, &format!("docker://{place}")])
            .within(files.path(""))
            .ok();
    };
    for version in [Version::Present, Version::Released] {
        push(
            &format!("oci-archive:{}", version.archive()),
            &version.image(),
        );
    }

    write_sandbox_image(&files);
    push("docker-archive:sandbox.tar", &guest::sandbox_image());
    registry
}

/// Writes `sandbox.tar`, in the format of `docker save`. Its container only sleeps.
fn write_sandbox_image(files: &Scratch) {
    let pack = |archive: &str, members: &str| {
        package("tar", "tar")
            .words(&format!("--create --file {archive} {members}"))
            .within(files.path(""))
            .ok();
    };
    std::fs::copy(guest::busybox(), files.path("busybox")).unwrap();
    pack("layer.tar", "busybox");

    let layer = format!("sha256:{}", sha256(files.read("layer.tar")));
    let config = json!({
        "architecture": "amd64",
        "os": "linux",
        "config": {"Entrypoint": ["/busybox", "sleep", "inf"], "User": "65535"},
        "rootfs": {"type": "layers", "diff_ids": [layer]},
    });
    files.write("config.json", config.to_string());
    let manifest = json!([{"Config": "config.json", "Layers": ["layer.tar"]}]);
    files.write("manifest.json", manifest.to_string());
    pack("sandbox.tar", "manifest.json config.json layer.tar");
}

/// The controller manager and the scheduler. Neither listens, and both outlast a restart of the API
/// server, since they hold no Lease.
fn start_controllers(plane: &ControlPlane, pki: &Pki) -> [Process; 2] {
    let manager = tool("kube-controller-manager")
        .args(["--root-ca-file", &pki.ca()])
        // It would otherwise create this folder below /usr.
        .args(["--flex-volume-plugin-dir", &plane.files.path("plugins")]);
    [
        (manager, "manager.log"),
        (tool("kube-scheduler"), "scheduler.log"),
    ]
    .map(|(program, log)| {
        program
            .words("--secure-port 0 --leader-elect=false")
            .args(["--kubeconfig", &plane.kubeconfig()])
            .spawn(&plane.files.path(log))
    })
}

fn prepare_namespace(plane: &ControlPlane, pki: &Pki) {
    let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
    let namespace = json!({"metadata": {"name": NAMESPACE, "labels": labels}});
    plane.api.create("/api/v1/namespaces", &namespace);
    let secret = json!({"metadata": {"name": "repository-ca"}, "stringData": {"ca.crt": pki.text("ca.crt")}});
    plane.api.create(SECRETS, &secret);
}

/// The operator reads only its flags. It selects no node, since its image does not exist.
fn add_join_service(plane: &ControlPlane) {
    let mut daemon_set = join_service("AWS", "aws-sev-snp");
    daemon_set["spec"]["template"]["spec"]["nodeSelector"] = json!({"runs": "nowhere"});
    plane.api.create(DAEMON_SETS, &daemon_set);
}
