//! Whether the pool of the stage before has proved a version.

use jiff::Timestamp;

use super::census::Census;
use super::reader::{Halt, Reader};
use super::spec::Pool;
use super::wanted::wanted_by;
use crate::api::{Failure, Reason, Resolved, Soaking};
use crate::format::text::quoted;

use crate::reconcile::state::ClusterState;
use crate::reconcile::time::next_whole_second;

/// Brings a pool's record of its soak up to date. The machines' own times show a lapse that the operator
/// did not see, and the record shows a change of the image in place.
pub fn soaking(
    recorded: Option<&Soaking>,
    census: &Census,
    wanted: &Resolved,
    now: Timestamp,
) -> Option<Soaking> {
    let time = soak_began(recorded, census, wanted, next_whole_second(now))?;
    Some(Soaking {
        reference: wanted.reference.clone(),
        time: time.to_string(),
    })
}

/// `unrecorded` is the time for a soak of which there is no record.
fn soak_began(
    recorded: Option<&Soaking>,
    census: &Census,
    wanted: &Resolved,
    unrecorded: Timestamp,
) -> Option<Timestamp> {
    let all_ready = Timestamp::from_second(census.all_ready_since(wanted)?).ok()?;
    let first_seen = recorded
        .filter(|record| record.reference == wanted.reference)
        .and_then(|record| record.time.parse().ok());
    Some(first_seen.unwrap_or(unrecorded).max(all_ready))
}

/// When the earlier pool will have soaked, or has. It fails if that pool is not soaking the wanted version.
///
/// `trusted` has the pools, images and keys, and `cached` the machines. The earlier pool's status alone would not
/// do, since its operator may be down.
pub fn soaked_at(
    trusted: &ClusterState,
    cached: &ClusterState,
    pool: &Pool,
    name: &str,
    wanted: &Resolved,
    reader: &mut Reader,
) -> Result<Timestamp, Halt> {
    let waits = |why: &str| {
        Reason::AwaitingStage.because(format!(
            "{} must first run on the pool {}, {why}",
            wanted.title(),
            quoted(name)
        ))
    };
    let of_earlier =
        |failure: Failure| failure.within(format!("the earlier pool {}", quoted(name)));
    let Some(stored) = trusted.pools.objects.get(name) else {
        return Err(Reason::PoolNotFound
            .because(format!(
                "after names the NodeImagePool {}, which does not exist",
                quoted(name)
            ))
            .into());
    };
    let earlier = Pool::of_stored(name, stored).map_err(of_earlier)?;
    if earlier.repository() != pool.repository() {
        let why = Reason::RepositoryMismatch
            .because("it uses another repository, whose versions prove nothing here");
        return Err(of_earlier(why).into());
    }

    let approved = wanted_by(&earlier, trusted)
        .map_err(|refusal| waits(&format!("but {}", refusal.message)))?;
    let theirs = approved.resolved();
    if theirs.image != wanted.image {
        return Err(waits(&format!("which wants {}", theirs.title())).into());
    }
    let census = cached
        .pools
        .census(&earlier.owner, reader)
        .map_err(|halt| match halt {
            Halt::Failed(failure) => of_earlier(failure).into(),
            Halt::Reading => Halt::Reading,
        })?;
    if census.machines.is_empty() {
        return Err(waits("which has no machines, and so proves nothing").into());
    }

    let status = &stored.status;
    let recorded = status.soaking.as_ref().filter(|record| {
        status.observed_generation == stored.meta.generation && record.reference == theirs.reference
    });
    let since =
        recorded.and_then(|record| soak_began(Some(record), &census, theirs, Timestamp::MAX));
    match since {
        Some(since) => Ok(since.checked_add(pool.soak).unwrap_or(Timestamp::MAX)),
        None => Err(waits("whose machines are not all Ready on it").into()),
    }
}
