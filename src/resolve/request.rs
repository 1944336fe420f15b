//! A spec, validated once and completed with all that it names. Equal requests have equal results.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use semver::Version;
use serde_json::json;

use super::target::{self, Facts};
use super::{Objects, Repository};
use crate::api::{Failure, KeyRef, NodeImageSpec, Reason, TargetSpec, parse_duration};
use crate::image::digest::Digest;
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::image::measurements::{Registers, parse_index, parse_value};
use crate::image::name::{ImageName, Stream};
use crate::image::oci::OciUrl;
use crate::image::target::{DiskFormat, Target};
use crate::image::text::quoted;
use crate::image::versions::Range;
use crate::image::{DocumentError, limits, malformed};
use crate::source::auth::AuthFile;
use crate::trust::policy::Demand;

const DEFAULT_INTERVAL: Duration = Duration::from_hours(1);
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
const TABLE_KEY: &str = "info.json";

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Wanted {
    Name(ImageName),
    Oci(OciUrl),
    Track { stream: Stream, range: Range },
}

impl Wanted {
    pub fn of(spec: &NodeImageSpec) -> Result<Self, Failure> {
        match (&spec.image, &spec.track) {
            (Some(image), None) if OciUrl::is_meant(image) => Ok(Self::Oci(image.parse()?)),
            (Some(image), None) => Ok(Self::Name(image.parse()?)),
            (None, Some(track)) => Ok(Self::Track {
                stream: Stream::new(track.git_ref.as_deref(), track.stream.as_deref())
                    .map_err(|error| invalid(error.0))?,
                range: track.versions.parse().map_err(invalid)?,
            }),
            _ => Err(invalid("set exactly one of image and track".into())),
        }
    }
}

/// A lookup table that wins over the repository's.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct LocalTable {
    pub document: Bytes,
    pub signatures: Vec<Bytes>,
}

/// What a spec is completed from.
pub struct Surroundings<'a> {
    pub objects: &'a Objects,
    pub flags: TargetSpec,
    pub facts: Facts,
    /// The parents' intents.
    pub parents: Vec<String>,
    /// `--signing-intent`.
    pub intent: Option<&'a str>,
}

impl<'a> Surroundings<'a> {
    pub fn outside_a_cluster(objects: &'a Objects) -> Self {
        Self {
            objects,
            flags: TargetSpec::default(),
            facts: Facts::unknown("none is given"),
            parents: Vec::new(),
            intent: None,
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Request {
    pub wanted: Wanted,
    pub target: Target,
    pub demand: Demand,
    pins: BTreeMap<u32, (String, Option<bool>)>,
    pub table: Option<LocalTable>,
    /// A fault here fails a check, but takes no result away.
    pub pull_secret: Result<Option<AuthFile>, String>,
    pub interval: Duration,
    pub minimum_age: Duration,
    /// The version below which a range or a tag may not go.
    pub floor: Option<Version>,
    /// The version from before an edit that lifted the floor. Newer ones wait for their minimum age as they did.
    pub version_before_edit: Option<Version>,
    /// A digest of what a result must have been made for to stand. Statuses store it, so its recipe must not change.
    pub subject: String,
}

fn invalid(why: String) -> Failure {
    Reason::InvalidSpec.because(why)
}

impl Request {
    pub fn new(spec: &NodeImageSpec, repository: &Repository, around: &Surroundings) -> Result<Self, Failure> {
        let wanted = Wanted::of(spec)?;
        let pins = read_pins(spec).map_err(|error| invalid(format!("measurements: {error}")))?;
        let duration = |field, given: Option<&String>| {
            given.map(|given| parse_duration(field, given)).transpose().map_err(invalid)
        };
        let interval = duration("interval", spec.interval.as_ref())?.unwrap_or(DEFAULT_INTERVAL);
        if interval.is_zero() {
            return Err(invalid("interval must be more than zero".into()));
        }
        let minimum_age = duration("minimumAge", spec.track.as_ref().and_then(|track| track.minimum_age.as_ref()))?
            .unwrap_or_default();
        if spec.lookup_table_ref.is_some() && !matches!(wanted, Wanted::Name(_)) {
            return Err(invalid("a local lookup table needs an image name, not track or an OCI URL".into()));
        }
        let table = spec
            .lookup_table_ref
            .as_ref()
            .map(|table| local_table(table, around.objects))
            .transpose()
            .map_err(invalid)?;
        let target = target::complete(&spec.target.clone().unwrap_or_default(), &around.flags, &around.facts)?;
        let demand = repository.policy.demand(spec.signing_intent.as_deref(), around.intent, &around.parents);
        // An intent may be unknown only because the repository is broken, and then that is the thing to say.
        let demand = demand.map_err(|unknown| repository.source().err().unwrap_or(unknown))?;
        let pull_secret = spec.pull_secret_ref.as_ref().map(|secret| {
            let file =
                around.objects.secret_value(&KeyRef { name: secret.name.clone(), key: None }, ".dockerconfigjson");
            file.and_then(AuthFile::parse).map_err(|why| format!("pullSecretRef {}: {why}", quoted(&secret.name)))
        });

        let image = match &wanted {
            Wanted::Name(name) => name.long(),
            Wanted::Oci(url) => url.to_string(),
            Wanted::Track { stream, range } => format!("{stream} {range}"),
        };
        let table_digests: Vec<_> = table
            .iter()
            .flat_map(|table| std::iter::once(&table.document).chain(&table.signatures))
            .map(|bytes| Digest::sha256(bytes))
            .collect();
        let subject = json!([
            image,
            spec.repository(),
            [target.platform.csp.as_str(), target.platform.variant.as_str()],
            target.region,
            target.marketplace,
            target.disk_format.map(DiskFormat::as_str),
            pins,
            table_digests,
        ]);
        Ok(Self {
            subject: Digest::sha256(subject.to_string().as_bytes()).to_string(),
            wanted,
            target,
            demand,
            pins,
            table,
            pull_secret: pull_secret.transpose(),
            interval: interval.max(SHORTEST_INTERVAL),
            minimum_age,
            floor: None,
            version_before_edit: None,
        })
    }

    /// The version above which the minimum age applies.
    pub fn present(&self) -> Option<&Version> {
        self.floor.as_ref().or(self.version_before_edit.as_ref())
    }

    /// Refuses signed values that differ from the pinned ones, naming each register.
    pub fn check_pins(&self, signed: &Registers) -> Result<(), Failure> {
        let difference = |(index, (expected, warn_only)): (&u32, &(String, Option<bool>))| match signed.get(index) {
            None => Some(format!("register {index} is not in the signed file")),
            Some(own) if own.expected != *expected => {
                Some(format!("register {index} is {}, not {}", short(&own.expected), short(expected)))
            }
            Some(own) => warn_only
                .filter(|pinned| *pinned != own.warn_only)
                .map(|_| format!("register {index} has warnOnly: {}", own.warn_only)),
        };
        let differences: Vec<_> = self.pins.iter().filter_map(difference).collect();
        if differences.is_empty() {
            return Ok(());
        }
        Err(Reason::MeasurementMismatch
            .because(format!("spec.measurements disagrees with the signed file: {}", differences.join("; "))))
    }
}

/// Short enough that a message has room for every register.
fn short(hex: &str) -> String {
    format!("{}…{}", &hex[..8], &hex[hex.len() - 4..])
}

fn read_pins(spec: &NodeImageSpec) -> Result<BTreeMap<u32, (String, Option<bool>)>, DocumentError> {
    let mut pins = BTreeMap::new();
    for (key, pin) in &spec.measurements {
        if pins.insert(parse_index(key)?, (parse_value(&pin.expected)?, pin.warn_only)).is_some()
            || pins.len() > limits::REGISTERS
        {
            return Err(malformed(format!("register {} is repeated, or one too many", quoted(key))));
        }
    }
    Ok(pins)
}

fn local_table(reference: &KeyRef, objects: &Objects) -> Result<LocalTable, String> {
    let document = objects.config_value(reference, TABLE_KEY).map_err(|why| format!("lookupTableRef: {why}"))?;
    let signature = |suffix| {
        let key = format!("{}{suffix}", reference.key.as_deref().unwrap_or(TABLE_KEY).trim());
        objects.config_value(&KeyRef { name: reference.name.clone(), key: None }, &key).ok().map(Bytes::copy_from_slice)
    };
    Ok(LocalTable {
        document: Bytes::copy_from_slice(document),
        signatures: SIGNATURE_SUFFIXES.into_iter().filter_map(signature).collect(),
    })
}
