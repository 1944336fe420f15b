//! `nodeimage resolve`.

use std::collections::BTreeMap;

use futures::StreamExt;
use serde_json::{Value, json};

use super::output::{self, Output};
use super::session::{ResolveFlags, Session};
use crate::api::{Failure, NameRef, NodeImageRolloutSpec, NodeImageSpec, Reason, Resolved};
use crate::image::text::quoted;
use crate::resolve::Repository;
use crate::resolve::manifests::Manifests;
use crate::resolve::parents::{self, Family};
use crate::upgrade::rollout::{check_spec, check_trust};

const AT_ONCE: usize = 16;
const IMAGE: &str = "NodeImage";

#[derive(clap::Args)]
pub struct Args {
    /// An image name such as v2.24.0, or an oci:// URL. Without one, every NodeImage in the manifests is resolved
    #[arg(required_unless_present = "filename")]
    image: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    flags: ResolveFlags,
}

pub async fn run(
    Args {
        image,
        output,
        flags,
    }: Args,
) -> Result<(), Failure> {
    let session = Session::new(flags)?;
    let Some(image) = image else {
        return check_manifests(&session, &output).await;
    };
    let resolved = session.resolve(&image, &session.repository()?).await?;
    output.show(&resolved, || summary(&resolved))
}

fn summary(resolved: &Resolved) -> Vec<String> {
    let Resolved {
        trust,
        measurements,
        ..
    } = resolved;
    let notes = [
        (trust.intent_overridden, "overridden"),
        (trust.logged, "logged"),
        (trust.reference_signed, "reference signed"),
    ];
    let notes = notes
        .iter()
        .filter(|(holds, _)| *holds)
        .map(|(_, note)| *note);
    let enforced = measurements
        .values()
        .filter(|value| !value.warn_only)
        .count();
    let mut rows = vec![
        (
            "Image",
            resolved.title()
                + if resolved.debug {
                    " (a debug image)"
                } else {
                    ""
                },
        ),
        ("Reference", resolved.reference.clone()),
        ("Target", resolved.target.to_string()),
        (
            "Intent",
            std::iter::once(trust.intent.as_str())
                .chain(notes)
                .collect::<Vec<_>>()
                .join(", "),
        ),
        (
            "Signer",
            trust
                .signer
                .clone()
                .unwrap_or_else(|| "none: the image is unsigned".into()),
        ),
        (
            "Measurements",
            format!("{} registers, {enforced} enforced", measurements.len()),
        ),
    ];
    rows.extend(resolved.disk.as_ref().map(|disk| {
        let details = [
            Some(disk.digest.clone()),
            disk.format.clone(),
            disk.compression.clone(),
            disk.size.map(|size| format!("{size} bytes")),
        ];
        (
            "Disk",
            details.into_iter().flatten().collect::<Vec<_>>().join(", "),
        )
    }));
    output::columns(
        &rows
            .into_iter()
            .map(|(name, value)| [name.into(), value])
            .collect::<Vec<_>>(),
    )
}

struct Judged<'a> {
    manifests: &'a Manifests,
    outcomes: BTreeMap<&'a str, Result<Resolved, Failure>>,
}

impl Family for Judged<'_> {
    fn spec(&self, name: &str) -> Option<&NodeImageSpec> {
        self.manifests.images.get(name)
    }

    fn intent(&self, name: &str) -> Option<&str> {
        Some(&self.outcomes.get(name)?.as_ref().ok()?.trust.intent)
    }
}

async fn check_manifests(session: &Session, output: &Output) -> Result<(), Failure> {
    let Manifests {
        images,
        repositories,
        rollouts,
        ..
    } = &session.manifests;
    if images.is_empty() && repositories.is_empty() && rollouts.is_empty() {
        return Err(Reason::InvalidSpec
            .because("the manifests hold no NodeImage, NodeImageRepository or NodeImageRollout"));
    }
    if session.flags.lookup_table.is_some() {
        return Err(Reason::InvalidSpec.because(
            "--lookup-table needs an IMAGE; a manifest names its table with lookupTableRef",
        ));
    }
    let mut loaded = BTreeMap::new();
    for name in images
        .values()
        .map(NodeImageSpec::repository)
        .chain(repositories.keys().map(String::as_str))
    {
        loaded
            .entry(name)
            .or_insert_with(|| session.named_repository(name, session.flags.repository.as_deref()));
    }
    let outcomes = resolve_all(session, &loaded).await;

    // Every image has a row. An object of another kind has one only if it fails.
    let broken = repositories.keys().filter_map(|name| {
        Some(Row {
            kind: "NodeImageRepository",
            name,
            outcome: Err(loaded.get(name.as_str())?.as_ref().err()?.clone()),
        })
    });
    let refused = rollouts.iter().filter_map(|(name, rollout)| {
        let failure = check_rollout(rollout, &session.manifests, &loaded, &outcomes).err()?;
        Some(Row {
            kind: "NodeImageRollout",
            name,
            outcome: Err(failure),
        })
    });
    let judged = outcomes.iter().map(|(name, outcome)| Row {
        kind: IMAGE,
        name,
        outcome: outcome.as_ref().map_err(Clone::clone),
    });
    let rows: Vec<_> = judged.chain(broken).chain(refused).collect();

    let mut failures = Vec::new();
    for Row {
        kind,
        name,
        outcome,
    } in &rows
    {
        if let Err(failure) = outcome {
            output::say(&format!("{kind} {}: {failure}", quoted(name)));
            failures.push(failure.clone());
        }
    }
    // A child that only waits for its parent says nothing of whether another try may help.
    if failures.iter().any(output::is_passing) {
        failures
            .iter_mut()
            .filter(|failure| failure.reason == Reason::ParentNotReady)
            .for_each(|failure| failure.reason = Reason::RepositoryUnavailable);
    }
    output.show(&rows.iter().map(Row::to_value).collect::<Vec<_>>(), || {
        table(&rows)
    })?;
    output::summarize(
        &failures,
        images.len() + repositories.len() + rollouts.len(),
        "objects",
    )
}

/// A rollout's checks of trust. Those of fit and step need the cluster.
fn check_rollout(
    rollout: &NodeImageRolloutSpec,
    manifests: &Manifests,
    repositories: &BTreeMap<&str, Result<Repository, Failure>>,
    outcomes: &BTreeMap<&str, Result<Resolved, Failure>>,
) -> Result<(), Failure> {
    check_spec(rollout)?;
    let policy = |name| Some(&repositories.get(name)?.as_ref().ok()?.policy);
    if let Some(policy) = policy(NameRef::repository(rollout.repository_ref.as_ref())) {
        policy
            .rank_or_first(rollout.minimum_intent.as_deref())
            .map_err(|failure| failure.within("minimumIntent"))?;
    }
    let name = rollout.node_image_ref.name();
    let Some(repository) = manifests.images.get(name).map(NodeImageSpec::repository) else {
        output::warn(&format!(
            "the rollout is not checked: the manifests lack its NodeImage {}",
            quoted(name)
        ));
        return Ok(());
    };
    match (outcomes.get(name), policy(repository)) {
        (Some(Ok(resolved)), Some(policy)) => {
            check_trust(rollout, resolved, repository, policy).map(drop)
        }
        // The image's own failure is reported.
        _ => Ok(()),
    }
}

/// Goes in rounds, each taking the images whose parents have been judged. What is left at the end is on or below a cycle.
async fn resolve_all<'a>(
    session: &'a Session,
    repositories: &BTreeMap<&str, Result<Repository, Failure>>,
) -> BTreeMap<&'a str, Result<Resolved, Failure>> {
    let images = &session.manifests.images;
    let mut judged = Judged {
        manifests: &session.manifests,
        outcomes: BTreeMap::new(),
    };
    while judged.outcomes.len() < images.len() {
        let is_open = |name: &str| images.contains_key(name) && !judged.outcomes.contains_key(name);
        let open = images.iter().filter(|(name, _)| is_open(name));
        let (free, waiting): (Vec<_>, Vec<_>) = open
            .partition(|(_, spec)| !spec.parent_refs.iter().any(|parent| is_open(parent.name())));
        let resolve = async |name: &str, spec: &NodeImageSpec| {
            let missing = || Repository::not_found(spec.repository());
            let repository = repositories
                .get(spec.repository())
                .ok_or_else(missing)?
                .as_ref()
                .map_err(Clone::clone)?;
            session
                .run(
                    &session.request(spec, repository, parents::intents(&judged, name, spec)?)?,
                    repository,
                )
                .await
        };
        let round = futures::stream::iter(if free.is_empty() { waiting } else { free });
        let outcomes: Vec<_> = round
            .map(async |(name, spec)| (name.as_str(), resolve(name, spec).await))
            .buffered(AT_ONCE)
            .collect()
            .await;
        judged.outcomes.extend(outcomes);
    }
    judged.outcomes
}

struct Row<'a> {
    kind: &'static str,
    name: &'a str,
    outcome: Result<&'a Resolved, Failure>,
}

impl Row<'_> {
    fn to_value(&self) -> Value {
        let Self {
            kind,
            name,
            outcome,
        } = self;
        match outcome {
            Ok(resolved) => {
                json!({"kind": kind, "name": name, "ready": true, "resolved": resolved})
            }
            Err(Failure {
                reason, message, ..
            }) => {
                json!({"kind": kind, "name": name, "ready": false, "reason": reason.as_str(), "message": message})
            }
        }
    }
}

fn table(rows: &[Row]) -> Vec<String> {
    let cells = |Row {
                     kind,
                     name,
                     outcome,
                 }: &Row| {
        let name = &if *kind == IMAGE {
            (*name).into()
        } else {
            format!("{kind}/{name}")
        };
        match outcome {
            Ok(own) => [
                name,
                own.version.as_str(),
                &own.reference,
                &own.trust.intent,
                "True",
                Reason::Verified.as_str(),
            ]
            .map(String::from),
            Err(failure) => [name, "", "", "", "False", failure.reason.as_str()].map(String::from),
        }
    };
    let header = ["NAME", "VERSION", "REFERENCE", "INTENT", "READY", "REASON"].map(String::from);
    output::columns(
        &std::iter::once(header)
            .chain(rows.iter().map(cells))
            .collect::<Vec<_>>(),
    )
}
