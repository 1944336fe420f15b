//! `nodeimage diff`.

use std::process::ExitCode;

use futures::future::try_join;
use serde_json::json;

use super::flags::ResolveFlags;
use super::output::{self, Output};
use super::session::Session;
use crate::api::{Failure, Measurement, RegisterChange, Resolved};
use crate::constellation::registers;
use crate::image::marketplace::same_reference;
use crate::image::table::LookupTable;
use crate::image::versions::VersionJump;
use crate::resolve::request::{Request, Wanted};

const DIFFERENT: u8 = 4;

#[derive(clap::Args)]
pub struct Args {
    /// The image before
    from: String,
    /// The image after
    to: String,
    /// Exit with 4 if the references or the registers differ
    #[arg(long)]
    exit_code: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    flags: ResolveFlags,
}

pub async fn run(args: Args) -> Result<ExitCode, Failure> {
    let session = Session::for_reading(args.flags)?;
    let repository = session.repository()?;
    let mut from = session.request_for(&args.from, &repository)?;
    let mut to = session.request_for(&args.to, &repository)?;
    // A local table names one image: if that is one of the two, the other is looked up as usual.
    match (is_named_by_its_table(&from), is_named_by_its_table(&to)) {
        (true, false) => to.table = None,
        (false, true) => from.table = None,
        (true, true) | (false, false) => {}
    }
    let (from, to) = try_join(
        session.run(&from, &repository),
        session.run(&to, &repository),
    )
    .await?;

    let changes = registers::differences(&from.measurements, &to.measurements);
    let reference_changed = !same_reference(&from.reference, &to.reference);
    let step = from
        .name()
        .zip(to.name())
        .map(|(from, to)| VersionJump::between(&from.version, &to.version));
    let is_general = to
        .target
        .platform()
        .is_some_and(|platform| platform.variant.is_general());
    let objection = match step {
        None => Some("an image has no version"),
        Some(_)
            if is_general
                && from
                    .target
                    .architecture
                    .as_ref()
                    .zip(to.target.architecture.as_ref())
                    .is_some_and(|(from, to)| from != to) =>
        {
            Some("it changes the architecture")
        }
        // Only Constellation must go through every minor version.
        Some(VersionJump::SkipsMinor | VersionJump::Major) if is_general => None,
        Some(step) => step.objection(),
    };
    let end = |resolved: &Resolved| {
        json!({
            "image": resolved.image,
            "version": resolved.version,
            "reference": resolved.reference,
            "intent": resolved.trust.intent,
        })
    };
    let result = json!({
        "from": end(&from),
        "to": end(&to),
        "referenceChanged": reference_changed,
        "registers": changes,
        "noLongerEnforced": registers::no_longer_enforced(&changes),
        "step": step,
        "validUpgrade": objection.is_none(),
        "objection": objection,
    });
    args.output.show(&result, || {
        let verdict = match (objection, step) {
            (Some(why), _) => format!("Not a valid upgrade: {why}."),
            (None, _) if is_general => "A valid upgrade.".into(),
            (None, Some(VersionJump::Minor)) => {
                "A valid upgrade, to the next minor version.".into()
            }
            (None, _) => "A valid upgrade, within one minor version.".into(),
        };
        [table(&from, &to, &changes), vec![String::new(), verdict]].concat()
    })?;
    if args.exit_code && (reference_changed || !changes.is_empty()) {
        return Ok(DIFFERENT.into());
    }
    Ok(ExitCode::SUCCESS)
}

fn is_named_by_its_table(request: &Request) -> bool {
    let table = request
        .table
        .as_ref()
        .and_then(|local| LookupTable::parse(&local.document).ok());
    table.is_some_and(|table| request.wanted == Wanted::Name(table.name))
}

/// Each value stands below the other, since two registers side by side are wider than a terminal.
fn table(from: &Resolved, to: &Resolved, changes: &[RegisterChange]) -> Vec<String> {
    let mut rows = Vec::new();
    let mut add = |name: &str, from: String, to: String| {
        rows.push([name.into(), "from".into(), from]);
        rows.push([String::new(), "to".into(), to]);
    };
    add("image", from.title(), to.title());
    add("reference", from.reference.clone(), to.reference.clone());
    for change in changes {
        add(
            &format!("register {}", change.index),
            describe(change.from.as_ref()),
            describe(change.to.as_ref()),
        );
    }
    output::columns(&rows)
}

fn describe(register: Option<&Measurement>) -> String {
    match register {
        None => "-".into(),
        Some(register) if register.warn_only => format!("{} (warn only)", register.expected),
        Some(register) => register.expected.clone(),
    }
}
