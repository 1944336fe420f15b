//! A real control plane on loopback: etcd and kube-apiserver, with RBAC enforced.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use reqwest::Method;
use reqwest::blocking::{Client, RequestBuilder};
use serde_json::{Value, json};

use crate::command::Process;
use crate::{Key, Pki, Run, Scratch, eventually, free_port, sha256, tool, until};

pub const NAMESPACE: &str = "nodeimage-system";
pub const IMAGES: &str = "/apis/nodeimage.dev/v1alpha1/nodeimages";
pub const REPOSITORIES: &str = "/apis/nodeimage.dev/v1alpha1/nodeimagerepositories";
pub const ROLLOUTS: &str = "/apis/nodeimage.dev/v1alpha1/nodeimagerollouts";
pub const NODES: &str = "/api/v1/nodes";
pub const DAEMON_SETS: &str = "/apis/apps/v1/namespaces/kube-system/daemonsets";
pub const SECRETS: &str = "/api/v1/namespaces/nodeimage-system/secrets";
pub const CONFIG_MAPS: &str = "/api/v1/namespaces/nodeimage-system/configmaps";

/// The API server as its administrator.
#[derive(Clone)]
pub struct Api {
    pub url: String,
    token: String,
    client: Client,
    /// The resource versions that patches of this client and its clones have made.
    patched: Arc<Mutex<HashSet<String>>>,
}

impl Api {
    pub fn token(&self) -> &str {
        &self.token
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let content = if method == Method::PATCH {
            "application/merge-patch+json"
        } else {
            "application/json"
        };
        self.client
            .request(method, format!("{}{path}", self.url))
            .bearer_auth(&self.token)
            .header("content-type", content)
    }

    /// A request that carries no credentials of the administrator's.
    pub(crate) fn anonymous_request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.url))
    }

    pub fn try_call(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, String> {
        let request = body
            .into_iter()
            .fold(self.request(method, path), |request, body| {
                request.body(body.to_string())
            });
        let response = request
            .timeout(Duration::from_secs(120))
            .send()
            .map_err(|error| format!("{error:?}"))?;
        let (status, text) = (
            response.status(),
            response.text().map_err(|error| error.to_string())?,
        );
        if status.is_success() {
            Ok(serde_json::from_str(&text).unwrap_or(Value::String(text)))
        } else {
            Err(text)
        }
    }

    pub fn try_get(&self, path: &str) -> Result<Value, String> {
        self.try_call(Method::GET, path, None)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.try_get(path).unwrap()
    }

    /// A patch at the least cost to the client: nothing is encoded or decoded.
    pub fn patch_bare(&self, path: &str, patch: &str) {
        self.request(Method::PATCH, path)
            .body(patch.to_owned())
            .send()
            .unwrap()
            .error_for_status()
            .unwrap()
            .bytes()
            .unwrap();
    }

    pub fn try_create(&self, path: &str, object: &Value) -> Result<Value, String> {
        self.try_call(Method::POST, path, Some(object))
    }

    #[track_caller]
    pub fn create(&self, path: &str, object: &Value) -> Value {
        self.try_create(path, object).unwrap()
    }

    pub fn try_patch(&self, path: &str, patch: &Value) -> Result<Value, String> {
        let object = self.try_call(Method::PATCH, path, Some(patch))?;
        if !path.contains("dryRun") {
            self.patched
                .lock()
                .unwrap()
                .insert(object["metadata"]["resourceVersion"].to_string());
        }
        Ok(object)
    }

    /// Whether this version of an object came of one of the test's own patches.
    pub fn has_patched(&self, object: &Value) -> bool {
        self.patched
            .lock()
            .unwrap()
            .contains(&object["metadata"]["resourceVersion"].to_string())
    }

    #[track_caller]
    pub fn patch(&self, path: &str, patch: &Value) -> Value {
        self.try_patch(path, patch).unwrap()
    }

    pub fn try_delete(&self, path: &str) -> Result<Value, String> {
        self.try_call(Method::DELETE, path, None)
    }

    #[track_caller]
    pub fn delete(&self, path: &str) {
        self.try_delete(path).unwrap();
    }

    pub fn list(&self, path: &str) -> Vec<Value> {
        self.get(path)["items"]
            .as_array_mut()
            .map(std::mem::take)
            .unwrap_or_default()
    }

    /// The lines of a watch, until it ends.
    pub fn watch(&self, path: &str, from: &str) -> impl Iterator<Item = String> + use<> {
        let response = self
            .request(
                Method::GET,
                &format!("{path}?watch=1&resourceVersion={from}"),
            )
            .send()
            .ok();
        response.into_iter().flat_map(|response| {
            std::io::BufRead::lines(std::io::BufReader::new(response)).map_while(Result::ok)
        })
    }
}

pub struct ControlPlane {
    pub api: Api,
    processes: Vec<Process>,
    ports: [u16; 3],
    pki: Pki,
    /// Those flags of the API server that differ between tests.
    flags: String,
    pub files: Scratch,
}

impl Default for ControlPlane {
    /// No controller manager runs beside it, so pods must not wait for their service accounts.
    fn default() -> Self {
        Self::with(
            Pki::default(),
            "--service-cluster-ip-range 127.0.1.0/24 --disable-admission-plugins ServiceAccount",
        )
    }
}

impl ControlPlane {
    /// The flags go to the API server, and must name the range of its services.
    pub fn with(pki: Pki, flags: &str) -> Self {
        let files = Scratch::default();
        let ports = [(); 3].map(|()| free_port());
        let token = sha256(Key::default().der());
        files.write(
            "tokens.csv",
            format!("{token},admin,admin,system:masters\n"),
        );
        let ca = reqwest::Certificate::from_pem(&pki.0.read("ca.crt")).unwrap();
        let client = Client::builder()
            .no_proxy()
            .timeout(None)
            .tls_certs_only([ca])
            .build()
            .unwrap();
        let api = Api {
            url: format!("https://127.0.0.1:{}", ports[2]),
            token,
            client,
            patched: Arc::default(),
        };
        let mut plane = Self {
            api,
            processes: Vec::new(),
            ports,
            pki,
            flags: flags.into(),
            files,
        };
        plane.sign_tokens_with(&Key::default());
        plane.write_kubeconfig("kubeconfig", &plane.api.token);
        plane.start();
        plane
    }

    pub fn port(&self) -> u16 {
        self.ports[2]
    }

    /// From the next start on, only this key's tokens of service accounts are accepted.
    pub fn sign_tokens_with(&self, key: &Key) {
        self.files
            .write("accounts.key", std::fs::read(key.private()).unwrap());
        self.files.write("accounts.pub", key.pem());
    }

    fn start(&mut self) {
        let [client, peer, port] = self.ports;
        let etcd = tool("etcd").words(&format!(
            "--data-dir etcd --unsafe-no-fsync --listen-client-urls http://127.0.0.1:{client} \
             --advertise-client-urls http://127.0.0.1:{client} --listen-peer-urls http://127.0.0.1:{peer}"
        ));
        let server = tool("kube-apiserver").words(&format!(
            "--etcd-servers http://127.0.0.1:{client} --cert-dir certs --bind-address 127.0.0.1 --advertise-address 127.0.0.1 \
             --secure-port {port} --endpoint-reconciler-type none \
             --authorization-mode RBAC --token-auth-file tokens.csv --service-account-issuer https://localhost \
             --service-account-key-file accounts.pub --service-account-signing-key-file accounts.key \
             --allow-privileged {}",
            self.flags
        ));
        let server = server.args([
            "--tls-cert-file",
            &self.pki.0.path("server.crt"),
            "--tls-private-key-file",
            &self.pki.0.path("server.key"),
        ]);
        self.processes.push(
            etcd.within(self.files.path(""))
                .spawn(&self.files.path("etcd.log")),
        );
        crate::until("etcd", || {
            std::net::TcpStream::connect(("127.0.0.1", client)).is_ok()
        });
        self.processes.push(
            server
                .within(self.files.path(""))
                .spawn(&self.files.path("apiserver.log")),
        );
        let ready = || {
            self.api
                .try_get("/readyz")
                .and_then(|_| self.api.try_get("/api/v1/namespaces/default"))
        };
        eventually("the API server", ready);
    }

    /// Kills etcd and the API server, runs `meanwhile`, and starts them on the same data.
    pub fn restart(&mut self, meanwhile: impl FnOnce()) {
        self.processes.clear();
        meanwhile();
        self.start();
    }

    pub fn write_kubeconfig(&self, name: &str, token: &str) -> String {
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "local",
            "clusters": [{"name": "local", "cluster": {"server": self.api.url, "certificate-authority": self.pki.ca()}}],
            "users": [{"name": "local", "user": {"token": token}}],
            "contexts": [{"name": "local", "context": {"cluster": "local", "user": "local"}}],
        });
        self.files.write(name, config.to_string())
    }

    pub fn kubeconfig(&self) -> String {
        self.files.path("kubeconfig")
    }

    /// Points a command at this cluster, as its administrator.
    pub fn admin(&self, run: Run) -> Run {
        run.env("KUBECONFIG", self.kubeconfig())
            .env("HOME", self.files.path(""))
    }

    pub fn kubectl(&self, words: &str) -> Run {
        self.admin(tool("kubectl").words(words))
    }

    pub fn helm(&self, words: &str) -> Run {
        self.admin(tool("helm").words(words).args(["--namespace", NAMESPACE]))
    }

    /// Runs `helm install` or `helm upgrade` on the chart, and returns a kubeconfig for its service
    /// account.
    pub fn install_chart(&self, verb: &str, values: &str) -> String {
        let chart = self
            .helm(&format!("{verb} nodeimage --create-namespace --set image.repository=localhost/nodeimage {values}"));
        chart
            .args([crate::project("charts/nodeimage-operator")])
            .ok();
        self.wait_for_definitions();
        self.account("nodeimage")
    }

    pub fn wait_for_definitions(&self) {
        for path in [IMAGES, REPOSITORIES, ROLLOUTS] {
            eventually("the CRDs", || self.api.try_get(path));
        }
    }

    /// A kubeconfig for a service account in the operator's namespace.
    pub fn account(&self, name: &str) -> String {
        let path = format!("/api/v1/namespaces/{NAMESPACE}/serviceaccounts/{name}/token");
        let granted = self
            .api
            .create(&path, &json!({"spec": {"expirationSeconds": 86400}}));
        self.write_kubeconfig(
            &format!("kubeconfig-{name}"),
            granted["status"]["token"].as_str().unwrap(),
        )
    }

    /// The kubeconfig of a new account that has this ClusterRole, which must allow reading NodeImages.
    pub fn account_with_role(&self, role: &str) -> String {
        let account = format!("{NAMESPACE}:{role}");
        self.kubectl(&format!("create serviceaccount {role} -n {NAMESPACE}"))
            .ok();
        self.kubectl(&format!(
            "create clusterrolebinding {role} --clusterrole {role} --serviceaccount {account}"
        ))
        .ok();
        let may_read =
            format!("auth can-i get nodeimages.nodeimage.dev --as system:serviceaccount:{account}");
        until("the binding", || {
            self.kubectl(&may_read).finish().code == Some(0)
        });
        self.account(role)
    }

    /// Adds what tells the operator its target: the join service, and a Node in eu-west-1.
    pub fn pose_as(&self, csp: &str, variant: &str) {
        self.api.create(DAEMON_SETS, &join_service(csp, variant));
        self.api.create(NODES, &node("node-0", "eu-west-1"));
    }
}

/// The DaemonSet whose flags say which cloud and variant a cluster has.
pub fn join_service(csp: &str, variant: &str) -> Value {
    let args = [
        format!("--cloud-provider={csp}"),
        format!("--attestation-variant={variant}"),
    ];
    let pod = json!({"metadata": {"labels": {"app": "join"}}, "spec": {"containers": [{"name": "join-service", "image": "join", "args": args}]}});
    let spec = json!({"selector": {"matchLabels": {"app": "join"}}, "template": pod});
    json!({"metadata": {"name": "join-service"}, "spec": spec})
}

pub fn node(name: &str, region: &str) -> Value {
    json!({"metadata": {"name": name, "labels": {"topology.kubernetes.io/region": region, "kubernetes.io/arch": "amd64"}}})
}

/// One of our objects.
pub fn object(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "nodeimage.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

pub fn repository_spec(url: &str, key: &Key) -> Value {
    json!({"url": url, "signingIntents": [{"name": "release", "keys": [{"pem": key.pem()}]}]})
}

/// A condition of an object, or null.
pub fn condition<'a>(object: &'a Value, kind: &str) -> &'a Value {
    object["status"]["conditions"]
        .as_array()
        .into_iter()
        .flatten()
        .find(|own| own["type"] == kind)
        .unwrap_or(&Value::Null)
}
