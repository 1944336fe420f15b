//! `nodeimage diff`.

use futures::future::try_join;
use serde_json::json;

use super::output::{self, Output};
use super::session::{ResolveFlags, Session};
use crate::api::{Failure, Measurement, RegisterChange, Resolved};
use crate::image::marketplace::same_reference;
use crate::image::table::LookupTable;
use crate::image::versions::Step;
use crate::resolve::request::{Request, Wanted};
use crate::upgrade::registers;

#[derive(clap::Args)]
pub struct Args {
    /// The image before
    from: String,
    /// The image after
    to: String,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    flags: ResolveFlags,
}

pub async fn run(
    Args {
        from,
        to,
        output,
        flags,
    }: Args,
) -> Result<(), Failure> {
    let session = Session::new(flags)?;
    let repository = session.repository()?;
    let mut requests = [
        session.request_for(&from, &repository)?,
        session.request_for(&to, &repository)?,
    ];
    // A local table names one image: if that is one of the two, the other is looked up as usual.
    if let Some(named) = requests
        .iter()
        .position(has_own_table)
        .filter(|_| !requests.iter().all(has_own_table))
    {
        requests[1 - named].table = None;
    }
    let (from, to) = try_join(
        session.run(&requests[0], &repository),
        session.run(&requests[1], &repository),
    )
    .await?;

    let changes = registers::differences(&from.measurements, &to.measurements);
    let step = from
        .name()
        .zip(to.name())
        .map(|(from, to)| Step::between(&from.version, &to.version));
    let objection = step.map_or(Some("an image has no version"), Step::objection);
    let end = |own: &Resolved| json!({"image": own.image, "version": own.version, "reference": own.reference, "intent": own.trust.intent});
    let result = json!({
        "from": end(&from),
        "to": end(&to),
        "referenceChanged": !same_reference(&from.reference, &to.reference),
        "registers": changes,
        "noLongerEnforced": registers::no_longer_enforced(&changes),
        "step": step,
        "validUpgrade": objection.is_none(),
        "objection": objection,
    });
    output.show(&result, || {
        let verdict = match (objection, step) {
            (Some(why), _) => format!("Not a valid upgrade: {why}."),
            (None, Some(Step::Minor)) => "A valid upgrade, to the next minor version.".into(),
            (None, _) => "A valid upgrade, within one minor version.".into(),
        };
        [table(&from, &to, &changes), vec![String::new(), verdict]].concat()
    })
}

fn has_own_table(request: &Request) -> bool {
    let table = request
        .table
        .as_ref()
        .and_then(|local| LookupTable::parse(&local.document).ok());
    table.is_some_and(|table| request.wanted == Wanted::Name(table.name))
}

fn table(from: &Resolved, to: &Resolved, changes: &[RegisterChange]) -> Vec<String> {
    let value = |own: &Option<Measurement>| {
        own.as_ref().map_or("-".into(), |own| {
            format!(
                "{}{}",
                own.expected,
                if own.warn_only { " (warn only)" } else { "" }
            )
        })
    };
    let mut pairs = vec![
        ("image".into(), from.title(), to.title()),
        (
            "reference".into(),
            from.reference.clone(),
            to.reference.clone(),
        ),
    ];
    pairs.extend(changes.iter().map(|change| {
        (
            format!("register {}", change.index),
            value(&change.from),
            value(&change.to),
        )
    }));
    // One below the other: two registers side by side are wider than a terminal.
    let rows = pairs.into_iter().flat_map(|(name, from, to)| {
        [
            [name, "from".into(), from],
            [String::new(), "to".into(), to],
        ]
    });
    output::columns(&rows.collect::<Vec<_>>())
}
