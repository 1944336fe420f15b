//! Checks a repository as its readers would find it.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use semver::Version;
use serde_json::Value;

use super::store::Store;
use super::{build, fetchers, lists, references};
use crate::api::Failure;
use crate::image::metadata::{Finding, Properties, catalog};
use crate::image::name::{ImageName, Stream};
use crate::image::table::Entry;
use crate::image::target::Csp;
use crate::image::{layout, versions};
use crate::resolve::Pipeline;
use crate::resolve::locate::Located;
use crate::trust::policy::RequiredIntent;

/// Findings by what they are about.
pub type Report = Vec<(String, Finding)>;

/// An image that has a lookup table, and so belongs in its stream's lists.
struct Published {
    name: ImageName,
    properties: Properties,
}

pub async fn repository(
    store: &Store,
    pipeline: Pipeline<'_>,
    required_intent: RequiredIntent,
    now: Timestamp,
) -> Result<Report, Failure> {
    let mut report = Report::new();
    let mut streams = BTreeMap::<Stream, Vec<Published>>::new();
    // A stream whose images are all gone may still have lists.
    for stream in store.streams_with_lists().await?.into_keys() {
        streams.insert(stream, Vec::new());
    }

    let images = store.images().await?;
    if images.is_empty() && streams.is_empty() {
        report.push((
            "the repository".into(),
            Finding::error("it holds no images"),
        ));
    }
    for name in images.into_keys() {
        let mut check = ImageCheck {
            pipeline,
            name: &name,
            required_intent,
            table_is_signed: false,
            findings: BTreeSet::new(),
        };
        let properties = check.run(now).await?;
        for finding in check.findings {
            report.push((name.to_string(), finding));
        }
        if !name.is_uid() && store.table_path(&name).await?.is_some() {
            streams
                .entry(name.stream.clone())
                .or_default()
                .push(Published { name, properties });
        }
    }

    for (stream, images) in &streams {
        let findings = match check_lists(store, stream, images).await {
            Ok(findings) => findings,
            Err(failure) => vec![finding_for(failure)?],
        };
        for finding in findings {
            report.push((stream.to_string(), finding));
        }
        report.extend(check_builds(images, now));
    }
    Ok(report)
}

/// An outage is no fault of the repository's, and ends the run.
fn finding_for(failure: Failure) -> Result<Finding, Failure> {
    if failure.reason.is_transient() {
        return Err(failure);
    }
    Ok(Finding::error(failure.to_string()))
}

/// Collects what is wrong with one image.
struct ImageCheck<'a> {
    pipeline: Pipeline<'a>,
    name: &'a ImageName,
    required_intent: RequiredIntent,
    table_is_signed: bool,
    findings: BTreeSet<Finding>,
}

impl ImageCheck<'_> {
    /// Returns the image's properties.
    async fn run(&mut self, now: Timestamp) -> Result<Properties, Failure> {
        let entries = match self.table().await {
            Ok(entries) => entries,
            Err(failure) => {
                self.findings.insert(finding_for(failure)?);
                Vec::new()
            }
        };
        for &csp in Csp::ALL {
            let of_the_cloud: Vec<_> = entries
                .iter()
                .filter(|entry| entry.platform.csp == csp)
                .collect();
            if !of_the_cloud.is_empty()
                && let Err(failure) = self.measurements(csp, &of_the_cloud).await
            {
                self.findings.insert(finding_for(failure)?);
            }
        }

        let described: Vec<_> = entries
            .into_iter()
            .map(|entry| entry.metadata)
            .filter(|properties| !properties.is_empty())
            .collect();
        for properties in &described {
            self.findings.extend(properties.findings(now));
        }
        Ok(described.into_iter().next().unwrap_or_default())
    }

    /// Returns the entries of the image's lookup table.
    async fn table(&mut self) -> Result<Vec<Entry>, Failure> {
        let located = self.pipeline.table(self.name, None, true).await?;
        let verified = self.pipeline.verify_table(&located, self.name).await?;
        if let Some(why) = build::unreachable(verified.table()) {
            self.findings
                .insert(Finding::error(format!("its lookup table: {why}")));
        }
        let items = build::table_items(&located.document, self.name).unwrap_or_default();
        self.findings
            .extend(build::skipped(&items).map(Finding::warning));
        let entries = verified.table().entries.iter();
        self.findings.extend(
            entries
                .filter_map(references::warning)
                .map(Finding::warning),
        );
        self.table_is_signed = !located.signatures.is_empty();
        if verified.proof().is_none() && !located.signatures.is_empty() {
            self.findings.insert(Finding::warning(
                "its lookup table's signature is not checked without --lookup-table-key",
            ));
        }
        if self.is_in_v2_layout(&located) {
            self.findings.extend(
                fetchers::table_warning(&located.document, self.name).map(Finding::warning),
            );
        }
        Ok(verified.table().entries.clone())
    }

    /// `entries` are those that the lookup table has for the cloud.
    async fn measurements(&mut self, csp: Csp, entries: &[&Entry]) -> Result<(), Failure> {
        let located = self.pipeline.measurements(self.name, csp).await?;
        let verified = self
            .pipeline
            .verify_measurements(&located, Some(self.name), self.required_intent)
            .await?;
        if self.is_in_v2_layout(&located) {
            // What stands in for a debug image's signature is none to judge.
            let signatures = if verified.proof().is_some() {
                located.signatures.as_slice()
            } else {
                &[]
            };
            let keys = self.pipeline.repository.policy.keys();
            let warnings = fetchers::measurements_warnings(&located.document, signatures, &keys);
            self.findings
                .extend(warnings.into_iter().map(Finding::warning));
        }
        for entry in entries {
            let measured = verified
                .document()
                .select(entry.platform)
                .map(drop)
                .map_err(Failure::from);
            let usable = measured.and_then(|()| {
                references::check_is_signed(entry, self.table_is_signed, verified.document())
            });
            if let Err(failure) = usable {
                self.findings.insert(Finding::error(failure.to_string()));
            }
        }
        if verified.acceptance().deprecated {
            self.findings
                .insert(Finding::warning("it is signed by a deprecated key"));
        }
        Ok(())
    }

    /// The older layouts are for older fetchers, whose demands are not checked.
    fn is_in_v2_layout(&self, located: &Located) -> bool {
        located.place.starts_with(&layout::v2_folder(self.name))
    }
}

async fn check_lists(
    store: &Store,
    stream: &Stream,
    images: &[Published],
) -> Result<Vec<Finding>, Failure> {
    if store.list_paths(stream).await?.is_empty() {
        return Ok(vec![Finding::warning(
            "it has no version lists, so it cannot be tracked",
        )]);
    }
    let listed = store.listed(stream).await?;
    let present: BTreeSet<_> = images
        .iter()
        .map(|image| image.name.version.clone())
        .collect();

    let mut findings = Vec::new();
    for version in listed.difference(&present) {
        findings.push(Finding::error(format!(
            "v{version} is listed, but not published"
        )));
    }
    for version in present.difference(&listed) {
        findings.push(Finding::warning(format!(
            "v{version} is published, but not listed"
        )));
    }
    for (path, expected) in lists::documents(stream, &listed) {
        findings.extend(check_list(store, stream, &path, &expected).await?);
    }
    Ok(findings)
}

/// Compares a list with what the minor lists call for. Only the versions count, and not how they
/// are spelled.
async fn check_list(
    store: &Store,
    stream: &Stream,
    path: &str,
    expected: &Value,
) -> Result<Option<Finding>, Failure> {
    let is_of_majors = path == layout::list_of_majors(stream);
    let versions_in = |bytes: &[u8]| {
        if path == layout::latest(stream) {
            versions::parse_latest(bytes, stream).map(|latest| vec![latest])
        } else if is_of_majors {
            versions::parse_majors(bytes, stream)
        } else {
            versions::parse_list(bytes, stream)
        }
    };
    let wanted = versions_in(expected.to_string().as_bytes());
    let Some(bytes) = store.read(path).await? else {
        if is_of_majors {
            return Ok(without_a_list_of_majors(&wanted?));
        }
        return Ok(Some(Finding::error(format!("{path} is missing"))));
    };
    Ok(match versions_in(&bytes) {
        Err(error) => Some(Finding::error(error.within(path).to_string())),
        found if found == wanted => None,
        Ok(_) => Some(Finding::error(format!(
            "{path} disagrees with the minor lists"
        ))),
    })
}

/// Earlier publishers wrote none, which does no harm while readers can guess the majors.
fn without_a_list_of_majors(majors: &[Version]) -> Option<Finding> {
    let lowest = majors.first()?.major;
    let highest = majors.last()?.major;
    if versions::guessed_majors(highest).contains(&lowest) {
        return None;
    }
    Some(Finding::warning(format!(
        "it has no list of its majors, so readers do not find v{lowest}. The next publish, mirror or prune --delete writes one"
    )))
}

/// Gaps between builds against `replace_frequency`, and promises that have run out.
fn check_builds(images: &[Published], now: Timestamp) -> Report {
    let mut builds: Vec<_> = images
        .iter()
        .filter(|image| image.properties.build_date().is_some())
        .collect();
    builds.sort_by_key(|image| image.properties.build_date());

    let mut report = Report::new();
    for pair in builds.windows(2) {
        if let Some(finding) = late_replacement(pair[0], pair[1]) {
            report.push((pair[0].name.to_string(), finding));
        }
    }
    // Older images have been replaced, and are meant to be out of date.
    if let Some(newest) = builds.last().copied().or(images.last()) {
        for finding in catalog::lapses(&newest.properties, now) {
            report.push((newest.name.to_string(), finding));
        }
    }
    report
}

fn late_replacement(image: &Published, next: &Published) -> Option<Finding> {
    let overdue = image
        .properties
        .frequency()?
        .overdue_at(image.properties.build_date()?)?;
    let replaced = next.properties.build_date()?;
    if replaced < overdue {
        return None;
    }
    Some(Finding::error(format!(
        "replace_frequency called for a new build before {}, and the next, {}, is from {}",
        overdue.strftime("%F"),
        next.name,
        replaced.strftime("%F")
    )))
}
