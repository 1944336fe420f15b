//! A spec, validated once and completed with all that it names. Equal requests have equal results.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use semver::Version;
use serde_json::json;

use super::objects::Missing;
use super::target::{self, Facts, UnknownFact};
use super::{Objects, Repository};
use crate::api::duration::parse_positive_duration;
use crate::api::{Failure, KeyRef, NodeImageSpec, Reason, TargetSpec, parse_duration};
use crate::format::digest::Digest;
use crate::format::text::quoted;
use crate::format::{DocumentError, limits, malformed};
use crate::image::layout::SIGNATURE_SUFFIXES;
use crate::image::measurements::{Measurement, Registers, parse_index, parse_value};
use crate::image::name::{ImageName, Stream};
use crate::image::target::{DiskFormat, Target};
use crate::image::versions::Range;
use crate::oci::url::OciUrl;
use crate::source::auth::{AuthError, AuthFile};
use crate::trust::policy::RequiredIntent;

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
                    .map_err(invalid)?,
                range: track.versions.parse().map_err(invalid)?,
            }),
            _ => Err(invalid("set exactly one of image and track")),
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
pub struct Context<'a> {
    pub objects: &'a Objects,
    pub flags: TargetSpec,
    pub facts: Facts,
    /// The parents' intents.
    pub parents: Vec<String>,
    /// `--signing-intent`.
    pub intent: Option<&'a str>,
}

impl<'a> Context<'a> {
    pub fn outside_a_cluster(objects: &'a Objects) -> Self {
        Self {
            objects,
            flags: TargetSpec::default(),
            facts: Facts::unknown(UnknownFact::NoCluster),
            parents: Vec::new(),
            intent: None,
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Request {
    pub wanted: Wanted,
    pub target: Target,
    pub required_intent: RequiredIntent,
    pins: Pins,
    pub table: Option<LocalTable>,
    /// A fault here fails a check, but takes no result away.
    pub pull_secret: Result<Option<AuthFile>, PullSecretError>,
    pub interval: Duration,
    pub minimum_age: Duration,
    /// A digest of what a result must have been made for to be valid. Statuses store it, so its recipe
    /// must not change.
    pub subject: String,
}

/// What an object's history says of the versions that it may move to. One without a history has
/// the default, which takes the newest at once.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Bounds {
    /// The version below which a range or a tag may not go.
    pub floor: Option<Version>,
    /// The version that a range is at. Newer ones wait for their minimum age.
    pub current_version: Option<Version>,
    /// Waiting versions that have come of age. They are tried however many newer ones there are.
    pub of_age: Vec<Version>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, thiserror::Error)]
pub enum PullSecretError {
    #[error("pullSecretRef {}: {cause}", quoted(name))]
    Missing { name: String, cause: Missing },
    #[error("pullSecretRef {}: {cause}", quoted(name))]
    Unreadable { name: String, cause: AuthError },
}

fn invalid(why: impl Display) -> Failure {
    Reason::InvalidSpec.because(why.to_string())
}

impl Request {
    pub fn new(
        spec: &NodeImageSpec,
        repository: &Repository,
        context: &Context,
    ) -> Result<Self, Failure> {
        let wanted = Wanted::of(spec)?;
        let pins = read_pins(spec).map_err(|error| invalid(format!("measurements: {error}")))?;
        let interval = read_interval(spec)?;
        let minimum_age = match spec
            .track
            .as_ref()
            .and_then(|track| track.minimum_age.as_ref())
        {
            Some(given) => parse_duration("minimumAge", given).map_err(invalid)?,
            None => Duration::ZERO,
        };
        let table = match (&spec.lookup_table_ref, &wanted) {
            (None, _) => None,
            (Some(reference), Wanted::Name(_)) => Some(local_table(reference, context.objects)?),
            (Some(_), Wanted::Oci(_) | Wanted::Track { .. }) => {
                return Err(invalid(
                    "a local lookup table needs an image name, not track or an OCI URL",
                ));
            }
        };
        let target = target::complete(
            &spec.target.clone().unwrap_or_default(),
            &context.flags,
            &context.facts,
        )?;
        let required_intent = repository.policy.required_intent(
            spec.signing_intent.as_deref(),
            context.intent,
            &context.parents,
        );
        // An intent may be unknown only because the repository is broken, and then that is the
        // thing to say.
        let required_intent =
            required_intent.map_err(|unknown| repository.source().err().unwrap_or(unknown))?;

        Ok(Self {
            subject: subject(&wanted, spec.repository(), &target, &pins, table.as_ref()),
            wanted,
            target,
            required_intent,
            pins,
            table,
            pull_secret: read_pull_secret(spec, context.objects),
            interval,
            minimum_age,
        })
    }

    /// The request for whichever version of the same stream, without what only suits the one that is wanted.
    pub fn for_any_version(self) -> Result<Self, Failure> {
        let stream = match self.wanted {
            Wanted::Name(name) => name.stream,
            Wanted::Track { stream, .. } => stream,
            Wanted::Oci(_) => Stream::new(None, None)?,
        };
        Ok(Self {
            wanted: Wanted::Track {
                stream,
                range: Range::any(),
            },
            pins: Pins::new(),
            minimum_age: Duration::ZERO,
            subject: String::new(),
            ..self
        })
    }

    /// Refuses signed values that differ from the pinned ones, naming each register.
    pub fn check_pins(&self, signed: &Registers) -> Result<(), Failure> {
        let mut differences = Vec::new();
        for (index, pin) in &self.pins {
            if let Some(difference) = pin.difference_to(signed.get(index)) {
                differences.push(format!("register {index} {difference}"));
            }
        }
        if differences.is_empty() {
            return Ok(());
        }
        Err(Reason::MeasurementMismatch.because(format!(
            "spec.measurements disagrees with the signed file: {}",
            differences.join("; ")
        )))
    }
}

/// The digest for [`Request::subject`].
fn subject(
    wanted: &Wanted,
    repository: &str,
    target: &Target,
    pins: &Pins,
    table: Option<&LocalTable>,
) -> String {
    let image = match wanted {
        Wanted::Name(name) => name.long(),
        Wanted::Oci(url) => url.to_string(),
        Wanted::Track { stream, range } => format!("{stream} {range}"),
    };
    let pins: BTreeMap<_, _> = pins
        .iter()
        .map(|(index, pin)| (index, (&pin.expected, pin.warn_only)))
        .collect();
    let mut table_digests = Vec::new();
    if let Some(table) = table {
        table_digests.push(Digest::sha256(&table.document));
        table_digests.extend(
            table
                .signatures
                .iter()
                .map(|signature| Digest::sha256(signature)),
        );
    }
    let subject = json!([
        image,
        repository,
        [
            target.platform.csp.as_str(),
            target.platform.variant.as_str()
        ],
        target.region,
        target.marketplace,
        target.disk_format.map(DiskFormat::as_str),
        pins,
        table_digests,
    ]);
    Digest::sha256(subject.to_string().as_bytes()).to_string()
}

fn read_interval(spec: &NodeImageSpec) -> Result<Duration, Failure> {
    let Some(given) = &spec.interval else {
        return Ok(DEFAULT_INTERVAL);
    };
    Ok(parse_positive_duration("interval", given)?.max(SHORTEST_INTERVAL))
}

fn read_pull_secret(
    spec: &NodeImageSpec,
    objects: &Objects,
) -> Result<Option<AuthFile>, PullSecretError> {
    let Some(secret) = &spec.pull_secret_ref else {
        return Ok(None);
    };
    let name = secret.name.clone();
    let reference = KeyRef {
        name: name.clone(),
        key: None,
    };
    let bytes = match objects.secret_value(&reference, ".dockerconfigjson") {
        Ok(bytes) => bytes,
        Err(cause) => return Err(PullSecretError::Missing { name, cause }),
    };
    match AuthFile::parse(bytes) {
        Ok(file) => Ok(Some(file)),
        Err(cause) => Err(PullSecretError::Unreadable { name, cause }),
    }
}

type Pins = BTreeMap<u32, Pin>;

/// What the spec demands of one register.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Pin {
    expected: String,
    warn_only: Option<bool>,
}

impl Pin {
    fn difference_to(&self, signed: Option<&Measurement>) -> Option<String> {
        let Some(signed) = signed else {
            return Some("is not in the signed file".into());
        };
        if signed.expected != self.expected {
            return Some(format!(
                "is {}, not {}",
                short(&signed.expected),
                short(&self.expected)
            ));
        }
        if self
            .warn_only
            .is_some_and(|pinned| pinned != signed.warn_only)
        {
            return Some(format!("has warnOnly: {}", signed.warn_only));
        }
        None
    }
}

/// Short enough that a message has room for every register.
fn short(hex: &str) -> String {
    format!("{}…{}", &hex[..8], &hex[hex.len() - 4..])
}

fn read_pins(spec: &NodeImageSpec) -> Result<Pins, DocumentError> {
    let mut pins = Pins::new();
    for (key, given) in &spec.measurements {
        let index = parse_index(key)?;
        let pin = Pin {
            expected: parse_value(&given.expected)?,
            warn_only: given.warn_only,
        };
        let is_repeated = pins.insert(index, pin).is_some();
        if is_repeated || pins.len() > limits::REGISTERS {
            return Err(malformed(format!(
                "register {} is repeated, or one too many",
                quoted(key)
            )));
        }
    }
    Ok(pins)
}

fn local_table(reference: &KeyRef, objects: &Objects) -> Result<LocalTable, Failure> {
    let document = objects
        .config_value(reference, TABLE_KEY)
        .map_err(|missing| invalid(format!("lookupTableRef: {missing}")))?;
    let signature = |suffix| {
        let key = format!(
            "{}{suffix}",
            reference.key.as_deref().unwrap_or(TABLE_KEY).trim()
        );
        objects
            .config_value(
                &KeyRef {
                    name: reference.name.clone(),
                    key: None,
                },
                &key,
            )
            .ok()
            .map(Bytes::copy_from_slice)
    };
    Ok(LocalTable {
        document: Bytes::copy_from_slice(document),
        signatures: SIGNATURE_SUFFIXES
            .into_iter()
            .filter_map(signature)
            .collect(),
    })
}
