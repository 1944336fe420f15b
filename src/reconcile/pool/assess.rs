//! Runs every check of a pool in order, and says whether a move is due.

use std::sync::Arc;

use jiff::Timestamp;

use super::census::Census;
use super::change::Move;
use super::inventory::Inventory;
use super::reader::{Halt, Reader};
use super::spec::Pool;
use super::stages;
use crate::api::{Failure, Reason, Resolved};
use crate::approve::Approved;
use crate::format::text::{listed, quoted};
use crate::image::reference::is_floating;
use crate::reconcile::state::ClusterState;
use crate::reconcile::verifier::gate::{self, Admission};

pub enum Phase {
    /// The pool launches the wanted image, whoever saw to that.
    Pointed(Arc<Resolved>),
    MoveDue(Box<Move>),
    /// The earlier stage soaks until then.
    Soaking(Failure, Timestamp),
}

pub struct Assessment<'a> {
    /// The pools, verifiers, images and keys. Before a write, these have just been read from the API server.
    pub trusted: &'a ClusterState,
    /// The provisioner's objects.
    pub cached: &'a ClusterState,
    pub pool: &'a Pool<'a>,
    pub census: &'a Census<'a>,
    pub now: Timestamp,
}

impl Assessment<'_> {
    /// Refusals come before waits, so that a mistake shows when it is made and not once a window opens.
    pub fn phase(
        &self,
        wanted: Result<&Approved, Failure>,
        reader: &mut Reader,
    ) -> Result<Phase, Halt> {
        let Self { pool, census, .. } = self;
        pool.check_among(&self.trusted.pools.neighbours())?;
        if let Some(fault) = &census.fault {
            return Err(fault.clone().into());
        }
        let image = wanted?.resolved();
        self.check_fit(image)?;

        if census.names_only(image) || (!pool.spec.applies() && census.offers_only(image)) {
            return Ok(Phase::Pointed(image.clone()));
        }
        if !pool.spec.applies() {
            gate::check(pool, image, Admission::InEffect, self.trusted, reader)?;
            return Err(Reason::AwaitingChange.because(format!(
                "{} does not launch {} ({}) alone. Point it at that image, or set mode to Apply",
                pool.owner,
                image.title(),
                image.reference
            )).into());
        }
        self.move_to(image, reader)
    }

    fn check_fit(&self, image: &Resolved) -> Result<(), Failure> {
        let Some(platform) = image.target.platform() else {
            return Err(Reason::TargetMismatch.because(format!(
                "{} is for a target that is not known",
                image.title()
            )));
        };
        self.census
            .check_place(platform.csp, image.target.region.as_deref())?;
        if is_floating(platform.csp, &image.reference) {
            return Err(Reason::ReferenceMismatch.because(format!(
                "the reference {} stands for whichever image is the newest, so no machine can be matched to it",
                quoted(&image.reference)
            )));
        }
        Ok(())
    }

    fn move_to(&self, image: &Arc<Resolved>, reader: &mut Reader) -> Result<Phase, Halt> {
        let Self { pool, census, .. } = self;
        census.check_architecture(image)?;
        let planned = self.cached.pools.plan(&pool.owner, image, reader)?;
        gate::check(pool, image, Admission::InEffect, self.trusted, reader)?;

        if let Some(earlier) = pool.spec.earlier_pool() {
            let end = stages::soaked_at(self.trusted, self.cached, pool, earlier, image, reader)?;
            if self.now < end {
                let why = format!(
                    "{} soaks on the pool {} until {end}",
                    image.title(),
                    quoted(earlier)
                );
                return Ok(Phase::Soaking(Reason::AwaitingStage.because(why), end));
            }
        }
        // A write to a paused pool would take effect whenever the pause ends, inside a window or not.
        let suspension = (pool.spec.suspend == Some(true)).then_some("spec.suspend is set");
        if let Some(why) = suspension.or(census.pause.as_deref()) {
            return Err(Reason::Suspended
                .because(format!(
                    "every check passes for {}, and {why}",
                    image.title()
                ))
                .into());
        }
        pool.windows.check_open(self.now)?;
        Ok(Phase::MoveDue(planned.into()))
    }
}

/// For a pool that is pointed at the image: the message of Ready, or what is still to happen. Once it has
/// finished, a machine that is added or fails is no news of the image.
pub fn check_finished(
    census: &Census,
    inventory: &Inventory,
    image: &Resolved,
    had_finished: bool,
) -> Result<String, Failure> {
    let (all, updated) = (census.machines.len(), inventory.machines_on(image));
    let count = format!("{updated} of {all} machines run {}", image.title());
    let others = inventory.other_than(image);
    let why = if let Some(idle) = &census.idle {
        idle.clone()
    } else if !others.is_empty() {
        format!("others run or may still boot {}", listed(others))
    } else if inventory.undecided > 0 {
        format!(
            "{} may still come up with an earlier image",
            inventory.undecided
        )
    } else if !had_finished && census.ready_on(image) < all {
        format!("only {} are Ready on it", census.ready_on(image))
    } else {
        return Ok(format!("{count}, and no other image can boot"));
    };
    Err(match &census.pause {
        Some(pause) => Reason::Suspended.because(format!("{count}, and {pause}")),
        None => Reason::RollingOut.because(format!("{count}; {why}")),
    })
}
