//! The images that a pool's machines run or may still boot.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::census::{Census, MachineState};
use crate::api::{NodeImagePoolStatus, Offered, Resolved};
use crate::reconcile::time::next_whole_second;
use crate::resolve::identify::BootImage;

#[derive(Default)]
pub struct Usage<'a> {
    /// The names of those that run it.
    pub machines: Vec<&'a str>,
    pub is_bootable: bool,
}

pub struct Inventory<'a> {
    pub images: BTreeMap<BootImage, Usage<'a>>,
    pub offered: Offered,
    /// Machines that may boot or run an image which their objects do not show.
    pub undecided: usize,
}

impl<'a> Inventory<'a> {
    /// The old status tells which images an undecided machine may have.
    pub fn of(census: &Census<'a>, old: &NodeImagePoolStatus, now: Timestamp) -> Self {
        let offered = offered(census, old, now);
        let offered_since = offered.time.parse::<Timestamp>().unwrap_or(now).as_second();
        let mut images = BTreeMap::<_, Usage>::new();
        let mut bootable = Vec::from_iter(&census.offered);
        let mut requested_earlier = 0;
        let mut updating = 0;
        for machine in &census.machines {
            match &machine.state {
                MachineState::Requested { created } if *created <= offered_since => {
                    requested_earlier += 1;
                }
                MachineState::Requested { .. } => {}
                MachineState::Launching(image) => bootable.push(image),
                MachineState::Updating(image) => {
                    updating += 1;
                    bootable.push(image);
                }
                MachineState::Running { image, .. } | MachineState::Leaving(image) => images
                    .entry(image.clone())
                    .or_default()
                    .machines
                    .push(machine.name),
            }
        }
        for image in bootable {
            images.entry(image.clone()).or_default().is_bootable = true;
        }

        for earlier in &old.images {
            if updating > 0 || (requested_earlier > 0 && earlier.bootable) {
                let known = images
                    .keys()
                    .find(|image| *image.reference == *earlier.reference)
                    .cloned();
                images
                    .entry(known.unwrap_or_else(|| BootImage::pinned(&earlier.reference)))
                    .or_default()
                    .is_bootable = true;
            }
        }
        Self {
            images,
            offered,
            undecided: requested_earlier + updating,
        }
    }

    pub fn machines_on(&self, wanted: &Resolved) -> usize {
        let of_wanted = self.images.iter().filter(|(image, _)| image.is(wanted));
        of_wanted.map(|(_, usage)| usage.machines.len()).sum()
    }

    /// The references of all images but the wanted one.
    pub fn other_than(&self, wanted: &Resolved) -> Vec<&str> {
        self.images
            .keys()
            .filter(|image| !image.is(wanted))
            .map(|image| &*image.reference)
            .collect()
    }
}

fn offered(census: &Census, old: &NodeImagePoolStatus, now: Timestamp) -> Offered {
    let references: Vec<_> = census
        .offered
        .iter()
        .map(|image| image.reference.to_string())
        .collect();
    match &old.offered {
        Some(recorded) if recorded.references == references => recorded.clone(),
        _ => Offered {
            references,
            time: next_whole_second(now).to_string(),
        },
    }
}
