//! The cluster that the operator is measured in: the chart's account, and 20 listed images served
//! over TLS.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use nodeimage_testkit::cluster::{
    Api, ControlPlane, IMAGES, REPOSITORIES, SECRETS, object, repository_spec,
};
use nodeimage_testkit::{Pki, Repo, Server};
use serde_json::{Value, json};

pub const VERSIONS: usize = 20;

pub struct Cluster {
    pub plane: ControlPlane,
    pub account: String,
    pub server: Server,
    pub repo: Repo,
}

fn version(index: usize) -> String {
    format!("v2.24.{}", index % VERSIONS)
}

pub fn image(name: &str, index: usize) -> Value {
    object("NodeImage", name, json!({"image": version(index)}))
}

impl Cluster {
    pub fn new() -> Self {
        let (plane, pki) = (ControlPlane::default(), Pki::default());
        let versions: Vec<_> = (0..VERSIONS).rev().map(version).collect();
        let versions: Vec<_> = versions.iter().map(String::as_str).collect();
        let repo = Repo::with(&versions);
        repo.list(&versions);
        let (account, server) = (
            plane.install_chart("install", ""),
            Server::with_tls(&repo.root(), &pki, false),
        );
        plane.pose_as("AWS", "aws-sev-snp");
        plane.api.create(
            SECRETS,
            &json!({"metadata": {"name": "ca"}, "stringData": {"ca.crt": pki.text("ca.crt")}}),
        );
        let mut spec = repository_spec(&server.url, &repo.key);
        spec["certSecretRef"] = json!({"name": "ca"});
        plane.api.create(
            REPOSITORIES,
            &object("NodeImageRepository", "default", spec),
        );
        Self {
            plane,
            account,
            server,
            repo,
        }
    }
}

pub fn in_parallel(threads: usize, count: usize, work: impl Fn(usize) + Sync) {
    let next = AtomicUsize::new(0);
    let claims = || {
        std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
            .take_while(|index| *index < count)
    };
    std::thread::scope(|scope| {
        (0..threads).for_each(|_| drop(scope.spawn(|| claims().for_each(&work))));
    });
}

/// Opens a watch, and yields the name of each image when it first has a result.
pub fn results(api: &Api) -> impl Iterator<Item = String> + use<> {
    first_changes(api, |event| event.contains(r#""resolved":"#))
}

/// The same for when it has first lost its result.
pub fn withdrawals(api: &Api) -> impl Iterator<Item = String> + use<> {
    first_changes(api, |event| event.contains(r#""withdrawn":"#))
}

fn first_changes(api: &Api, counts: fn(&str) -> bool) -> impl Iterator<Item = String> + use<> {
    let field = |line: &str, key: &str| {
        Some(
            line.split_once(&format!(r#""{key}":""#))?
                .1
                .split_once('"')?
                .0
                .to_owned(),
        )
    };
    let mut version = api.get(&format!("{IMAGES}?limit=1"))["metadata"]["resourceVersion"]
        .as_str()
        .unwrap()
        .to_owned();
    let (api, mut seen) = (api.clone(), HashSet::new());
    let mut events = api.watch(IMAGES, &version);
    std::iter::from_fn(move || {
        loop {
            // The API server ends a watch that falls behind.
            let Some(line) = events.next() else {
                events = api.watch(IMAGES, &version);
                continue;
            };
            version = field(&line, "resourceVersion").unwrap();
            let name =
                field(&line, "name").filter(|name| counts(&line) && seen.insert(name.clone()));
            if name.is_some() {
                return name;
            }
        }
    })
}

/// Writes to our kinds and to events, as the API server counts them.
pub fn writes(api: &Api) -> f64 {
    let metrics = api.get("/metrics");
    let counts = metrics.as_str().unwrap().lines().filter(|line| {
        line.starts_with("apiserver_request_total{")
            && (line.contains("nodeimage.dev") || line.contains(r#"group="events.k8s.io""#))
            && ["POST", "PUT", "PATCH", "APPLY"]
                .iter()
                .any(|verb| line.contains(&format!("verb=\"{verb}\"")))
    });
    counts
        .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
        .sum()
}
