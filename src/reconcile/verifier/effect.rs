//! Whether Trustee runs with the present revision of the value.

use std::time::Duration;

use jiff::Timestamp;

use super::objects::{StoredVerifier, Verifiers};
use super::record::Record;
use super::spec::Location;
use super::trustee::ReferenceValue;
use crate::api::{Failure, Reason, WrittenValue};
use crate::reconcile::effects::Effects;
use crate::reconcile::object::is_at_least;
use crate::reconcile::pool::reader::{Halt, Reader};
use crate::reconcile::time::{Now, next_whole_second};

/// The revision that the ConfigMap holds, and since when. Absent before the first write, and after an edit.
pub fn written(
    value: &ReferenceValue,
    record: &Record,
    verifier: &StoredVerifier,
    now: Now,
) -> Option<WrittenValue> {
    if record.revision == 0 || !value.is_intact(record) {
        return None;
    }
    let status = &verifier.status;
    match &status.written {
        Some(known)
            if known.revision == record.revision
                && status.observed_generation == verifier.meta.generation =>
        {
            Some(known.clone())
        }
        _ => Some(WrittenValue {
            revision: record.revision,
            resource_version: value.resource_version.into(),
            time: next_whole_second(now.date).to_string(),
            in_effect: false,
        }),
    }
}

/// Once a revision is in effect, it stays so through restarts that others cause.
pub fn await_rollout(
    written: &mut WrittenValue,
    name: &str,
    location: &Location,
    verifiers: &Verifiers,
    reader: &mut Reader,
) -> Result<(), Halt> {
    let watch = verifiers.watches_of(location)?.deployments;
    reader.follow(watch)?;
    let was_in_effect = std::mem::take(&mut written.in_effect);
    let waits = |why: &str| {
        Reason::AwaitingTrustee.because(format!(
            "the Deployment {name} does not run with revision {} yet: {why}",
            written.revision
        ))
    };

    let deployment = verifiers.deployment(watch, name)?;
    let mounted = deployment
        .mounted_version(&location.config_map)
        .map_err(|why| waits(&why))?;
    if !is_at_least(mounted, &written.resource_version) {
        return Err(waits("trustee-operator has not begun to replace its pods").into());
    }
    if !deployment.has_rolled_out && !was_in_effect {
        return Err(waits("its new pods are not all available, or old ones are left").into());
    }
    written.in_effect = true;
    Ok(())
}

pub fn await_settling(
    written: &mut WrittenValue,
    settle: Duration,
    effects: &mut Effects,
    now: Now,
) -> Result<(), Failure> {
    let seen = written.time.parse().unwrap_or(now.date);
    let end = seen.checked_add(settle).unwrap_or(Timestamp::MAX);
    written.in_effect |= end <= now.date;
    if written.in_effect {
        return Ok(());
    }
    effects.wake_by(now.wake_for(end));
    Err(Reason::AwaitingTrustee.because(format!(
        "revision {} is written, and counts from {end}",
        written.revision
    )))
}
