//! Checks a repository directory as its readers would find it.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::directory::Directory;
use super::{build, fetchers, lists};
use crate::api::Failure;
use crate::image::metadata::{Finding, Properties, Severity, catalog};
use crate::image::name::{ImageName, Stream};
use crate::image::table::Entry;
use crate::image::target::Csp;
use crate::image::{layout, versions};
use crate::resolve::Pipeline;
use crate::resolve::verify::VerifiedMeasurements;
use crate::trust::policy::Demand;

/// Findings by what they are about.
pub type Report = Vec<(String, Finding)>;

fn error(what: &impl ToString) -> Finding {
    (Severity::Error, what.to_string())
}

pub async fn repository(
    directory: &Directory,
    pipeline: Pipeline<'_>,
    demand: Demand,
    now: Timestamp,
) -> Result<Report, Failure> {
    let (mut report, mut streams) = (
        Report::new(),
        BTreeMap::<Stream, Vec<(ImageName, Properties)>>::new(),
    );
    // A stream whose images are all gone may still have lists.
    for path in directory.files("constellation/v1/ref")? {
        if let [_, _, _, git_ref, "stream", stream, "versions", ..] =
            path.split('/').collect::<Vec<_>>()[..]
        {
            streams.extend(
                Stream::new(Some(git_ref), Some(stream)).map(|stream| (stream, Vec::new())),
            );
        }
    }
    for name in directory.images()?.into_keys() {
        let mut findings = BTreeSet::new();
        let properties = image(pipeline, &name, demand, now, &mut findings).await;
        report.extend(
            findings
                .into_iter()
                .map(|finding| (name.to_string(), finding)),
        );
        if !name.is_uid() && directory.table_path(&name).is_some() {
            streams
                .entry(name.stream.clone())
                .or_default()
                .push((name, properties));
        }
    }
    if report.is_empty() && streams.is_empty() && directory.images()?.is_empty() {
        report.push(("the repository".into(), error(&"it holds no images")));
    }
    for (stream, images) in &streams {
        let findings =
            check_lists(directory, stream, images).unwrap_or_else(|failure| vec![error(&failure)]);
        report.extend(
            findings
                .into_iter()
                .map(|finding| (stream.to_string(), finding)),
        );
        report.extend(check_builds(images, now));
    }
    Ok(report)
}

/// Returns the entries of the image's lookup table.
async fn table(
    pipeline: Pipeline<'_>,
    name: &ImageName,
    findings: &mut BTreeSet<Finding>,
) -> Result<Vec<Entry>, Failure> {
    let located = pipeline.table(name, None, true).await?;
    let verified = pipeline.verify_table(&located, name).await?;
    findings.extend(
        build::unreachable(verified.table()).map(|why| error(&format!("its lookup table: {why}"))),
    );
    let unchecked = (verified.proof().is_none() && !located.signatures.is_empty())
        .then(|| "its lookup table's signature is not checked without --lookup-table-key".into());
    let items = build::table_items(&located.document, name).unwrap_or_default();
    findings.extend(
        build::skipped(&items)
            .chain(unchecked)
            .map(|remark| (Severity::Warning, remark)),
    );
    if located.place.starts_with(&layout::v2_folder(name)) {
        findings.extend(
            fetchers::table_warning(&located.document, name)
                .map(|warning| (Severity::Warning, warning)),
        );
    }
    Ok(verified.table().entries.clone())
}

async fn measurements(
    pipeline: Pipeline<'_>,
    name: &ImageName,
    csp: Csp,
    demand: Demand,
    findings: &mut BTreeSet<Finding>,
) -> Result<VerifiedMeasurements, Failure> {
    let located = pipeline.measurements(name, csp).await?;
    let verified = pipeline
        .verify_measurements(&located, Some(name), demand)
        .await?;
    // The older layouts are for older fetchers. What stands in for a debug image's signature is none to judge.
    if located.place.starts_with(&layout::v2_folder(name)) {
        let signatures = if verified.proof().is_some() {
            located.signatures.as_slice()
        } else {
            &[]
        };
        let warnings = fetchers::measurements_warnings(
            &located.document,
            signatures,
            &pipeline.repository.policy.keys(),
        );
        findings.extend(
            warnings
                .into_iter()
                .map(|warning| (Severity::Warning, warning)),
        );
    }
    Ok(verified)
}

/// Returns the image's properties.
async fn image(
    pipeline: Pipeline<'_>,
    name: &ImageName,
    demand: Demand,
    now: Timestamp,
    findings: &mut BTreeSet<Finding>,
) -> Properties {
    let entries = table(pipeline, name, findings).await;
    let entries = entries
        .inspect_err(|failure| _ = findings.insert(error(failure)))
        .unwrap_or_default();
    for csp in Csp::ALL
        .iter()
        .filter(|csp| entries.iter().any(|entry| entry.platform.csp == **csp))
    {
        match measurements(pipeline, name, *csp, demand, findings).await {
            Err(failure) => _ = findings.insert(error(&failure)),
            Ok(verified) => {
                let own = entries.iter().filter(|entry| entry.platform.csp == *csp);
                findings.extend(
                    own.filter_map(|entry| verified.document().select(entry.platform).err())
                        .map(|why| error(&Failure::from(why))),
                );
                findings.extend(
                    verified
                        .verdict()
                        .deprecated
                        .then(|| (Severity::Warning, "it is signed by a deprecated key".into())),
                );
            }
        }
    }
    let described: Vec<_> = entries
        .into_iter()
        .map(|entry| entry.metadata)
        .filter(|properties| !properties.is_empty())
        .collect();
    findings.extend(
        described
            .iter()
            .flat_map(|properties| properties.findings(now)),
    );
    described.into_iter().next().unwrap_or_default()
}

fn check_lists(
    directory: &Directory,
    stream: &Stream,
    images: &[(ImageName, Properties)],
) -> Result<Vec<Finding>, Failure> {
    if directory.list_paths(stream)?.is_empty() {
        return Ok(vec![(
            Severity::Warning,
            "it has no version lists, so it cannot be tracked".into(),
        )]);
    }
    let (listed, present) = (
        directory.listed(stream)?,
        images
            .iter()
            .map(|(name, _)| name.version.clone())
            .collect::<BTreeSet<_>>(),
    );
    let mut findings: Vec<_> = listed
        .difference(&present)
        .map(|version| error(&format!("v{version} is listed, but not published")))
        .collect();
    findings.extend(present.difference(&listed).map(|version| {
        (
            Severity::Warning,
            format!("v{version} is published, but not listed"),
        )
    }));
    for (path, expected) in lists::documents(stream, &listed) {
        let read = |bytes: &[u8]| {
            if path == layout::latest(stream) {
                versions::parse_latest(bytes, stream).map(|latest| vec![latest])
            } else {
                versions::parse_list(bytes, stream)
            }
        };
        match directory.read(&path)?.map(|bytes| read(&bytes)) {
            None => findings.push(error(&format!("{path} is missing"))),
            Some(Err(why)) => findings.push(error(&why.within(path))),
            Some(found) if found != read(expected.to_string().as_bytes()) => {
                findings.push(error(&format!("{path} disagrees with the minor lists")));
            }
            Some(_) => {}
        }
    }
    Ok(findings)
}

/// Gaps between builds against `replace_frequency`, and promises that have run out.
fn check_builds(images: &[(ImageName, Properties)], now: Timestamp) -> Report {
    let mut builds: Vec<_> = images
        .iter()
        .filter_map(|(name, properties)| Some((properties.build_date()?, name, properties)))
        .collect();
    builds.sort_by_key(|(built, ..)| *built);
    let gap = |pair: &[(Timestamp, &ImageName, &Properties)]| {
        let [(built, name, properties), (next_built, next, _)] = pair else {
            return None;
        };
        let overdue = properties
            .frequency()?
            .overdue_at(*built)
            .filter(|overdue| overdue <= next_built)?;
        let (due, came) = (overdue.strftime("%F"), next_built.strftime("%F"));
        Some((
            name.to_string(),
            error(&format!(
                "replace_frequency called for a new build before {due}, and the next, {next}, is from {came}"
            )),
        ))
    };
    let mut report: Report = builds.windows(2).filter_map(gap).collect();
    // Older images have been replaced, and are meant to be out of date.
    if let Some((name, properties)) = builds
        .last()
        .map(|(_, name, properties)| (*name, *properties))
        .or(images.last().map(|(name, own)| (name, own)))
    {
        report.extend(catalog::lapses(properties, now).map(|finding| (name.to_string(), finding)));
    }
    report
}
