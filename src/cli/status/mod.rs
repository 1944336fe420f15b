//! `nodeimage status`.

mod advice;
pub mod summary;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::summary::{Image, Pool, Problem, Repository, Rollout, Verifier};
use super::flags::ClusterFlags;
use super::output::{self, Output};
use crate::api::{Failure, Reason};
use crate::constellation::export::LiveCluster;
use crate::constellation::progress;
use crate::controller::client::Kube;
use crate::controller::live_cluster;
use crate::controller::scope::Scope;
use crate::format::text::listed;
use crate::reconcile::object::Stored;
use crate::reconcile::selector::Selector;
use crate::reconcile::watch::Watch;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: ClusterFlags,
}

#[derive(Serialize)]
struct Status {
    cluster: String,
    /// Absent in a cluster that is not Constellation's.
    runs: Option<Runs>,
    rollout: Option<Rollout>,
    repositories: Vec<Repository>,
    images: Vec<Image>,
    pools: Vec<Pool>,
    verifiers: Vec<Verifier>,
    problems: Vec<Problem>,
    next: String,
}

/// The image that Constellation keeps the nodes at.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Runs {
    version: String,
    reference: String,
    target: Option<String>,
    up_to_date: usize,
    nodes: usize,
}

impl Runs {
    fn of(cluster: &LiveCluster) -> Self {
        let progress = progress::count(&cluster.node_version, &cluster.nodes);
        let target = cluster
            .target
            .as_ref()
            .ok()
            .map(|target| match &target.region {
                Some(region) => format!("{} in {region}", target.platform),
                None => target.platform.to_string(),
            });
        Self {
            version: cluster.node_version.image.version.clone(),
            reference: cluster.node_version.image.reference.clone(),
            target,
            up_to_date: progress.up_to_date,
            nodes: progress.total,
        }
    }
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let status = read(&args.cluster.connect().await?).await?;
    args.output.show(&status, || status.lines())
}

async fn list<Spec: DeserializeOwned, Status: DeserializeOwned + Default, T>(
    kube: &Kube,
    watch: Watch,
    summarize: fn(&str, &Stored<Spec, Status>) -> T,
) -> Result<Vec<T>, Failure> {
    let mut summaries = Vec::new();
    let listed = kube
        .list_each(&Scope::of(watch, ""), |raw| {
            summaries.push(summarize(
                raw.name(),
                &Stored::read(&raw, &Selector::default()),
            ));
        })
        .await;
    listed.map_err(|error| kube.failure(&error))?;
    Ok(summaries)
}

/// For a kind that the CRDs and the roles of an earlier release lack.
async fn list_if_installed<Spec: DeserializeOwned, Status: DeserializeOwned + Default, T>(
    kube: &Kube,
    watch: Watch,
    summarize: fn(&str, &Stored<Spec, Status>) -> T,
) -> Result<Vec<T>, Failure> {
    let is_served = kube.serves(&Scope::of(watch, "").place).await;
    if !is_served.map_err(|error| kube.failure(&error))? {
        return Ok(Vec::new());
    }
    match list(kube, watch, summarize).await {
        Err(denial) if denial.reason == Reason::Unauthorized => {
            output::warn(&format!(
                "no {} are shown: {}",
                watch.name.to_lowercase(),
                denial.message
            ));
            Ok(Vec::new())
        }
        outcome => outcome,
    }
}

async fn read(kube: &Kube) -> Result<Status, Failure> {
    let repositories = list(kube, Watch::REPOSITORIES, Repository::of).await?;
    let images = list(kube, Watch::IMAGES, Image::of).await?;
    let rollout = list(kube, Watch::ROLLOUTS, Rollout::of).await?.pop();
    let pools = list_if_installed(kube, Watch::POOLS, Pool::of).await?;
    let verifiers = list_if_installed(kube, Watch::VERIFIERS, Verifier::of).await?;
    let live = live_cluster::read(kube, output::warn).await?;

    // A repository's problem causes those of its images, and an image's that of the rollout.
    let mut problems = Vec::new();
    problems.extend(
        repositories
            .iter()
            .flat_map(|repository| repository.problems.clone()),
    );
    problems.extend(images.iter().flat_map(|image| image.problems.clone()));
    problems.extend(rollout.iter().flat_map(|rollout| rollout.problems.clone()));
    problems.extend(
        verifiers
            .iter()
            .flat_map(|verifier| verifier.problems.clone()),
    );
    problems.extend(pools.iter().flat_map(|pool| pool.problems.clone()));
    Ok(Status {
        cluster: kube.address.to_string(),
        runs: live.as_ref().map(Runs::of),
        next: advice::next_step(&problems, &images, rollout.as_ref()),
        rollout,
        repositories,
        images,
        pools,
        verifiers,
        problems,
    })
}

impl Status {
    fn lines(&self) -> Vec<String> {
        let mut lines = output::columns(&self.facts());
        if !self.images.is_empty() {
            lines.push(String::new());
            lines.extend(table(&self.images));
        }
        if !self.pools.is_empty() {
            lines.push(String::new());
            lines.extend(pool_table(&self.pools));
        }
        if !self.verifiers.is_empty() {
            lines.push(String::new());
            lines.extend(verifier_table(&self.verifiers));
        }
        let (waits, obstacles): (Vec<_>, Vec<_>) = self
            .problems
            .iter()
            .partition(|problem| advice::is_a_wait(problem));
        for (heading, problems) in [("In the way:", obstacles), ("In progress:", waits)] {
            if !problems.is_empty() {
                lines.extend([String::new(), heading.into()]);
            }
            for Problem {
                kind,
                name,
                reason,
                message,
                ..
            } in problems
            {
                lines.push(format!("  {kind} {name}: {reason}: {message}"));
            }
        }
        let deprecated: Vec<_> = self
            .images
            .iter()
            .filter(|image| image.deprecated_key)
            .map(|image| &image.name)
            .collect();
        if !deprecated.is_empty() {
            lines.extend([
                String::new(),
                format!("Signed by a deprecated key: {}", listed(deprecated)),
            ]);
        }
        lines.extend([String::new(), format!("Next: {}", self.next)]);
        lines
    }

    fn facts(&self) -> Vec<[String; 2]> {
        let mut facts = vec![["Cluster".into(), self.cluster.clone()]];
        if let Some(Runs {
            version,
            reference,
            target,
            up_to_date,
            nodes,
        }) = &self.runs
        {
            facts.extend(target.clone().map(|target| ["Target".into(), target]));
            facts.push([
                "Runs".into(),
                format!("{version} ({reference}) on {up_to_date} of {nodes} nodes"),
            ]);
        }
        match (&self.rollout, &self.runs) {
            (Some(Rollout { image, reason, .. }), _) => {
                facts.push(["Rollout".into(), format!("follows {image}: {reason}")]);
            }
            (None, Some(_)) => facts.push([
                "Rollout".into(),
                "none, so the operator changes no node".into(),
            ]),
            // Only Constellation's clusters can have one.
            (None, None) => {}
        }
        if let Some(Rollout {
            next_window: Some(opening),
            ..
        }) = &self.rollout
        {
            facts.push(["Next window".into(), opening.clone()]);
        }
        facts
    }
}

pub fn table(images: &[Image]) -> Vec<String> {
    let word = |holds: bool| if holds { "True" } else { "False" };
    let header = [
        "NAME", "WANTED", "VERSION", "FRESH", "DEPLOYED", "READY", "REASON",
    ];
    let mut rows = vec![header.map(String::from)];
    for image in images {
        let cells = [
            image.name.as_str(),
            &image.wanted,
            image.version.as_deref().unwrap_or("-"),
            image.fresh.map_or("-", word),
            image.deployed.as_deref().unwrap_or("-"),
            word(image.ready),
            &image.reason,
        ];
        rows.push(cells.map(String::from));
    }
    output::columns(&rows)
}

fn pool_table(pools: &[Pool]) -> Vec<String> {
    let count =
        |machines: Option<usize>| machines.map_or("-".into(), |machines| machines.to_string());
    let header = [
        "POOL", "IMAGE", "VERSION", "UPDATED", "MACHINES", "READY", "REASON",
    ];
    let mut rows = vec![header.map(String::from)];
    for pool in pools {
        rows.push([
            pool.name.clone(),
            pool.image.clone(),
            pool.version.clone().unwrap_or("-".into()),
            count(pool.updated_machines),
            count(pool.machines),
            if pool.ready { "True" } else { "False" }.into(),
            pool.reason.clone(),
        ]);
    }
    output::columns(&rows)
}

fn verifier_table(verifiers: &[Verifier]) -> Vec<String> {
    let mut rows = vec![["VERIFIER", "ALLOWS", "READY", "REASON"].map(String::from)];
    for verifier in verifiers {
        let allowed = if verifier.allowed.is_empty() {
            "-".into()
        } else {
            verifier.allowed.join(",")
        };
        let ready = if verifier.ready { "True" } else { "False" };
        rows.push([
            verifier.name.clone(),
            allowed,
            ready.into(),
            verifier.reason.clone(),
        ]);
    }
    output::columns(&rows)
}
