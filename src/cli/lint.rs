//! `nodeimage lint`.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde_json::json;

use super::flags::{self, ResolveFlags};
use super::output::{self, Output};
use super::session::Session;
use crate::api::{Failure, Reason};
use crate::image::metadata::{Severity, catalog};
use crate::image::{document, limits};
use crate::publish::directory::Directory;
use crate::publish::lint::{self, Report};
use crate::source::file;

#[derive(clap::Args)]
pub struct Args {
    /// A repository directory, a file of image properties, or - for standard input
    #[arg(conflicts_with_all = ["repository", "lookup_table"])]
    path: PathBuf,
    /// Judge as of this date
    #[arg(long, value_name = "DATE", value_parser = flags::time)]
    at: Option<Timestamp>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    flags: ResolveFlags,
}

pub async fn run(
    Args {
        path,
        at,
        output: format,
        flags,
    }: Args,
) -> Result<(), Failure> {
    let now = at.unwrap_or_else(Timestamp::now);
    let report = if path.is_dir() {
        let directory = Directory::open(&path)?;
        let session = Session::new(flags)?;
        if session.uses_vendors_keys() {
            output::say("without --key, only the vendor's keys count");
        }
        let repository = session.repository_at(Some(&path.to_string_lossy()))?;
        lint::repository(
            &directory,
            session.pipeline(&repository)?,
            session.demand(&repository)?,
            now,
        )
        .await?
    } else {
        properties(&path, now)?
    };
    let errors = report
        .iter()
        .filter(|(_, (severity, _))| *severity == Severity::Error)
        .count();
    let warnings = report.len() - errors;
    let findings: Vec<_> = report
        .iter()
        .map(|(subject, (severity, message))| json!({"severity": severity, "subject": subject, "message": message}))
        .collect();
    format.show(
        &json!({"errors": errors, "warnings": warnings, "findings": findings}),
        || {
            let word = |severity: &Severity| {
                if *severity == Severity::Error {
                    "error"
                } else {
                    "warning"
                }
            };
            report
                .iter()
                .map(|(subject, (severity, message))| {
                    format!("{}: {subject}: {message}", word(severity))
                })
                .collect()
        },
    )?;
    let tally = format!("errors: {errors}, warnings: {warnings}");
    if errors > 0 {
        return Err(Reason::LintFailed.because(tally));
    }
    output::say(&tally);
    Ok(())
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
