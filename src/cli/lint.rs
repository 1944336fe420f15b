//! `nodeimage lint`.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde_json::json;

use super::flags::{self, ResolveFlags};
use super::output::{self, Output};
use super::session::Session;
use super::{help, variables};
use crate::api::{Failure, Reason};
use crate::format::{document, limits};
use crate::image::metadata::{Finding, Severity, catalog};
use crate::publish::lint::{self, Report};
use crate::publish::store::Gap;
use crate::source::bucket::BucketUrl;
use crate::source::file;

#[derive(clap::Args)]
#[command(mut_arg("repository", |flag| flag.help("A directory or an s3:// URL, in place of PATH")))]
#[command(mut_arg("path", required_unless_a_repository_is_named))]
#[command(mut_args(help::hiding(help::UNUSED_BY_LINT)))]
pub struct Args {
    /// A repository as a directory or an s3:// URL, a file of image properties, or - for standard input
    #[arg(conflicts_with_all = ["repository", "lookup_table"])]
    path: Option<PathBuf>,
    /// Judge as of this date
    #[arg(long, value_name = "DATE", value_parser = flags::time)]
    at: Option<Timestamp>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    flags: ResolveFlags,
}

fn required_unless_a_repository_is_named(path: clap::Arg) -> clap::Arg {
    if variables::repository().is_some() {
        return path;
    }
    path.required_unless_present("repository")
}

pub async fn run(mut args: Args) -> Result<(), Failure> {
    let now = args.at.unwrap_or_else(Timestamp::now);
    let report = match args.path {
        Some(path) if path.is_dir() || BucketUrl::is_meant(&path.to_string_lossy()) => {
            repository(&path, args.flags, now).await?
        }
        Some(path) => properties(&path, now)?,
        None => {
            let named = args.flags.repository.take().or_else(variables::repository);
            repository(named.unwrap_or_default().trim().as_ref(), args.flags, now).await?
        }
    };

    let mut findings = Vec::new();
    let mut lines = Vec::new();
    let mut errors = 0;
    for (subject, Finding { severity, message }) in &report {
        findings.push(json!({"severity": severity, "subject": subject, "message": message}));
        lines.push(format!("{severity}: {subject}: {message}"));
        if *severity == Severity::Error {
            errors += 1;
        }
    }
    let warnings = report.len() - errors;
    let result = json!({"errors": errors, "warnings": warnings, "findings": findings});
    args.output.show(&result, || lines)?;

    let tally = format!("errors: {errors}, warnings: {warnings}");
    if errors > 0 {
        return Err(Reason::LintFailed.because(tally));
    }
    output::say(&tally);
    Ok(())
}

async fn repository(path: &Path, flags: ResolveFlags, now: Timestamp) -> Result<Report, Failure> {
    let session = Session::for_reading(flags)?;
    let store = session.store(path, Gap::Refused)?;
    store.check_exists().await?;
    if session.uses_vendors_keys() {
        output::say("without --key, only the built-in keys of Edgeless Systems count");
    }
    let repository = session.repository_at(Some(&path.to_string_lossy()))?;
    let pipeline = session.pipeline(&repository)?;
    lint::repository(&store, pipeline, session.required_intent(&repository)?, now).await
}

fn properties(path: &Path, now: Timestamp) -> Result<Report, Failure> {
    let images = document::parse(&file::read(path, limits::DOCUMENT_BYTES)?)
        .and_then(|file| catalog::read(&file));
    let images = images.map_err(|error| error.within(path.display()))?;
    let subject = |name: &str| {
        if name.is_empty() {
            "the image".into()
        } else {
            name.into()
        }
    };
    Ok(catalog::findings(&images, now)
        .into_iter()
        .map(|(name, finding)| (subject(name), finding))
        .collect())
}
