//! What a provisioner's objects say of one pool, in the same terms for every provisioner.

use std::collections::BTreeSet;

use crate::api::{Failure, Reason, Resolved};
use crate::format::text::listed;
use crate::image::target::{Architecture, Csp};
use crate::resolve::identify::BootImage;

pub struct Machine<'a> {
    pub name: &'a str,
    pub state: MachineState,
}

/// Times are in seconds since 1970.
pub enum MachineState {
    /// It may be booting any image that the pool has offered since it was created.
    Requested {
        created: i64,
    },
    Launching(BootImage),
    /// It is being updated in place to this image, and may still run the one before.
    Updating(BootImage),
    Running {
        image: BootImage,
        ready_since: Option<i64>,
    },
    /// It is being deleted, so its health says nothing of the image.
    Leaving(BootImage),
}

impl Machine<'_> {
    /// Since when it has been Ready, if it runs this image.
    pub fn ready_on(&self, wanted: &Resolved) -> Option<i64> {
        match &self.state {
            MachineState::Running { image, ready_since } if image.is(wanted) => *ready_since,
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct Census<'a> {
    pub machines: Vec<Machine<'a>>,
    /// The images that the owner's spec names.
    pub configured: Vec<BootImage>,
    /// Those that a new machine may be launched from.
    pub offered: BTreeSet<BootImage>,
    pub csp: Option<Csp>,
    pub regions: BTreeSet<&'a str>,
    pub architectures: BTreeSet<Architecture>,
    /// Why the provisioner replaces no machine, if it is paused.
    pub pause: Option<String>,
    /// Why it launches nothing from its present spec, if that is known.
    pub idle: Option<String>,
    /// Whether the owner asks for machines, and none is seen.
    pub lacks_machines: bool,
    /// Why the pool cannot be Ready whatever its machines run, such as a missing owner.
    pub fault: Option<Failure>,
}

impl Census<'_> {
    /// Whether the owner names this image and no other.
    pub fn names_only(&self, wanted: &Resolved) -> bool {
        !self.configured.is_empty() && self.configured.iter().all(|image| image.is(wanted))
    }

    pub fn offers_only(&self, wanted: &Resolved) -> bool {
        !self.offered.is_empty() && self.offered.iter().all(|image| image.is(wanted))
    }

    pub fn ready_on(&self, wanted: &Resolved) -> usize {
        self.machines
            .iter()
            .filter_map(|machine| machine.ready_on(wanted))
            .count()
    }

    /// Since when every machine has been Ready on this image. A pool with no machines proves nothing.
    pub fn all_ready_since(&self, wanted: &Resolved) -> Option<i64> {
        let mut latest = None;
        for machine in &self.machines {
            match &machine.state {
                MachineState::Leaving(image) if image.is(wanted) => {}
                _ => latest = latest.max(Some(machine.ready_on(wanted)?)),
            }
        }
        latest
    }

    /// Refuses an image of another cloud or region than the pool is seen to be in.
    pub fn check_place(&self, csp: Csp, region: Option<&str>) -> Result<(), Failure> {
        let (field, seen, wanted) = match (self.csp, region) {
            (Some(seen), _) if seen != csp => ("csp", seen.to_string(), csp.as_str()),
            (_, Some(region)) if self.regions.iter().any(|seen| *seen != region) => {
                ("region", listed(&self.regions), region)
            }
            _ => return Ok(()),
        };
        Err(Reason::TargetMismatch.because(format!(
            "the pool is in {seen}, and its NodeImage is for {wanted}. Set target.{field} in the NodeImage"
        )))
    }

    /// Refuses to put one image in the place of those for several architectures, or for another.
    pub fn check_architecture(&self, wanted: &Resolved) -> Result<(), Failure> {
        if self.architectures.len() > 1 {
            return Err(Reason::UnsupportedPool.because(format!(
                "the pool has images for {}, and one image would lose an architecture. Give each architecture a pool of its own",
                listed(&self.architectures)
            )));
        }
        let stated = wanted
            .target
            .architecture
            .as_ref()
            .or(wanted.metadata.get("architecture"));
        match (self.architectures.first(), stated.and_then(|word| word.parse::<Architecture>().ok())) {
            (Some(seen), Some(own)) if *seen != own => Err(Reason::TargetMismatch.because(format!(
                "the pool is for {seen}, and {} is for {own}. Set target.architecture in the NodeImage",
                wanted.title()
            ))),
            _ => Ok(()),
        }
    }
}
