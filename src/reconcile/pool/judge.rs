//! Whether each image of a pool is an approved one.
//!
//! A reference is searched for in the repository until it has been verified once. From then on it is
//! revalidated without the network, as a NodeImage's result is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::census::Census;
use super::inventory::Inventory;
use super::memory::{Findings, Searches, subscription};
use super::spec::Pool;
use crate::api::{Basis, Failure, PoolImage, Reason};
use crate::approve::{Approved, Refusal};
use crate::format::text::quoted;
use crate::image::name::ImageName;
use crate::reconcile::checks::{CheckPolicy, Runs};
use crate::reconcile::conditions::State;
use crate::reconcile::effects::{AtSource, Check, CheckKey, Effects};
use crate::reconcile::image::approval;
use crate::reconcile::image::stored::{check_inputs_are_read, request_of};
use crate::reconcile::object::Name;
use crate::reconcile::state::ClusterState;
use crate::reconcile::time::Now;
use crate::reconcile::timing;
use crate::resolve::identify::{BootImage, Identity, Search};
use crate::resolve::request::Request;
use crate::resolve::validity::{self, Invalidity};
use crate::resolve::{Repository, Resolution};

enum Verdict {
    Approved(Approved),
    Refused(Failure),
    /// Something cannot be read, or the search is still running.
    Open(Failure),
}

/// Where, and for which target, references are searched.
struct Grounds<'a> {
    repository: &'a Arc<Repository>,
    request: Request,
}

pub struct Judge<'a> {
    pub cluster: &'a ClusterState,
    pub pool: &'a Pool<'a>,
    /// In whose name searches are made.
    pub subscriber: &'a str,
    pub wanted: Option<&'a Approved>,
    /// The entries of the old status.
    pub recorded: &'a [PoolImage],
    pub findings: &'a mut Findings,
    pub searches: &'a mut Searches,
    pub runs: &'a mut Runs,
    pub effects: &'a mut Effects,
    pub now: Now,
}

impl<'a> Judge<'a> {
    /// An entry of the status for each image of the inventory, in its order.
    pub fn entries(mut self, census: &Census, inventory: &Inventory) -> Vec<PoolImage> {
        let verdicts = self.verdicts(census, inventory);
        let images = inventory.images.iter().zip(verdicts);
        images
            .map(|((image, usage), verdict)| PoolImage {
                machines: usage.machines.len(),
                bootable: usage.is_bootable,
                ..self.entry(image, verdict)
            })
            .collect()
    }

    /// The images of the inventory that are approved. It fails while any other may still turn out to be.
    pub fn approved(
        mut self,
        census: &Census,
        inventory: &Inventory,
    ) -> Result<BTreeMap<BootImage, (Approved, Basis)>, Failure> {
        let verdicts = self.verdicts(census, inventory);
        let mut all = BTreeMap::new();
        for (image, verdict) in inventory.images.keys().zip(verdicts) {
            match (verdict, self.findings.identities.get(image)) {
                (Verdict::Approved(approved), Some(Identity::Verified(found))) => {
                    all.insert(image.clone(), (approved, found.basis.clone()));
                }
                // The pool is in another place than its NodeImage, so even the wanted image has no finding.
                (Verdict::Approved(_), _) => {
                    return Err(self.grounds(census).err().unwrap_or_else(being_looked_up));
                }
                (Verdict::Open(failure), _)
                | (Verdict::Refused(failure), Some(Identity::Unreadable(_))) => {
                    return Err(failure);
                }
                (Verdict::Refused(_), _) => {}
            }
        }
        Ok(all)
    }

    fn verdicts(&mut self, census: &Census, inventory: &Inventory) -> Vec<Verdict> {
        let grounds = self.grounds(census);
        self.update_findings(grounds.as_ref().ok(), inventory);

        let mut subscriptions = BTreeSet::new();
        let images = inventory.images.keys();
        let verdicts = images
            .map(|image| self.verdict(image, &grounds, &mut subscriptions))
            .collect();
        for ended in self.findings.subscriptions.difference(&subscriptions) {
            self.searches.leave(ended, self.runs);
        }
        self.findings.subscriptions = subscriptions;
        verdicts
    }

    fn grounds(&self, census: &Census) -> Result<Grounds<'a>, Failure> {
        let name = self.pool.node_image();
        let Some(image) = self.cluster.images.get(name) else {
            return Err(Reason::ImageNotReady
                .because(format!("the NodeImage {} does not exist", quoted(name))));
        };
        check_inputs_are_read(self.cluster, name, image)?;
        let (repository, request) = request_of(self.cluster, name, image)?;
        // In the wrong region, every image would look foreign.
        census.check_place(
            request.target.platform.csp,
            request.target.region.as_deref(),
        )?;
        Ok(Grounds {
            repository,
            request: request.for_any_version()?,
        })
    }

    /// Drops what no longer applies. The wanted image needs no search, now or once it is an older one.
    fn update_findings(&mut self, grounds: Option<&Grounds>, inventory: &Inventory) {
        let identities = &mut self.findings.identities;
        identities.retain(|image, _| inventory.images.contains_key(image));
        let (Some(grounds), Some(stored)) =
            (grounds, self.cluster.images.get(self.pool.node_image()))
        else {
            return;
        };
        let scope = stored
            .known_spec()
            .map(|spec| (spec.repository().to_owned(), grounds.request.target.clone()));
        if scope != self.findings.scope {
            self.findings.scope = scope;
            identities.clear();
        }
        let (Some(wanted), Some(basis)) = (self.wanted, &stored.status.basis) else {
            return;
        };
        for image in inventory
            .images
            .keys()
            .filter(|image| image.is(wanted.resolved()))
        {
            let resolution = Resolution {
                resolved: wanted.resolved().clone(),
                basis: basis.clone(),
            };
            identities.insert(image.clone(), Identity::Verified(resolution.into()));
        }
    }

    fn verdict(
        &mut self,
        image: &BootImage,
        grounds: &Result<Grounds, Failure>,
        subscriptions: &mut BTreeSet<Name>,
    ) -> Verdict {
        if let Some(wanted) = self.wanted.filter(|wanted| image.is(wanted.resolved())) {
            return Verdict::Approved(wanted.clone());
        }
        if !image.is_pinned {
            return Verdict::Refused(
                Reason::UnverifiableImage.because("nothing says which image that is"),
            );
        }
        // A revocation must show while the repository is down, and after the image was withdrawn from it.
        if let (Some(name), Ok(repository)) = (
            self.name_of(image),
            self.cluster.repository(self.pool.repository()),
        ) && let Err(revoked) = repository.policy.revocations.check(&name)
        {
            return Verdict::Refused(revoked);
        }
        let grounds = match grounds {
            Ok(grounds) => grounds,
            Err(failure) if self.has_a_refused_ancestor() => {
                return Verdict::Refused(Reason::UnverifiableImage.because(&failure.message));
            }
            Err(failure) => return Verdict::Open(failure.clone()),
        };

        let mut why_open = being_looked_up();
        let is_settled = match self.findings.identities.get(image) {
            Some(Identity::Verified(found)) => revalidate(found, grounds).is_ok(),
            Some(_) | None => false,
        };
        if !is_settled {
            subscriptions.insert(subscription(self.subscriber, image));
            if let Err(outage) = self.search(image, grounds) {
                why_open = outage;
            }
        }
        match self.findings.identities.get(image) {
            Some(Identity::Verified(found)) => self.ask_the_gate(found, grounds),
            Some(Identity::Refused(name, failure)) => {
                unapproved(&name.to_string(), failure.clone())
            }
            Some(Identity::Unreadable(failure)) => {
                Verdict::Refused(Reason::UnverifiableImage.because(&failure.message))
            }
            Some(Identity::Unlisted) => Verdict::Refused(match self.name_of(image) {
                Some(name) => Reason::UnverifiableImage.because(format!(
                    "it was {name}, and no lookup table lists it any more"
                )),
                None => Reason::ForeignImage
                    .because("no lookup table of the repository lists it for this target"),
            }),
            None => Verdict::Open(why_open),
        }
    }

    fn has_a_refused_ancestor(&self) -> bool {
        let ancestors = self.cluster.ancestors(self.pool.node_image()).into_iter();
        ancestors
            .filter_map(|name| self.cluster.images.get(name))
            .any(|image| matches!(State::of(&image.status.conditions).0, State::Refused(_)))
    }

    /// Starts the search if it is due, and takes its result if there is one.
    fn search(&mut self, image: &BootImage, grounds: &Grounds) -> Result<(), Failure> {
        let key = AtSource {
            source_id: Some(grounds.repository.source()?.id()),
            subject: Search {
                image: image.clone(),
                request: grounds.request.clone(),
                likely: self.name_of(image),
            },
        };
        let policy = CheckPolicy {
            interval: grounds.request.interval,
            ttl: timing::MOVING_CHECK_TTL,
            fetched_after: self.findings.requested_at,
            retry_refusal_soon: false,
        };
        let polled = self.searches.poll(
            &subscription(self.subscriber, image),
            key,
            &policy,
            self.runs,
            self.now,
        );
        if let Some((key, run)) = polled.start {
            self.effects.checks.push(Check {
                repository: grounds.repository.clone(),
                key: CheckKey::Identity(key),
                run,
            });
        }
        if let Some(due) = polled.due {
            self.effects.wake_by(due);
        }
        if let Some(result) = polled.result {
            self.findings
                .identities
                .insert(image.clone(), result.outcome.clone()?);
        }
        Ok(())
    }

    fn ask_the_gate(&self, found: &Resolution, grounds: &Grounds) -> Verdict {
        let title = found.resolved.title();
        let resolved = match revalidate(found, grounds) {
            Ok(resolution) => resolution.resolved,
            Err(Invalidity::Revoked(failure)) => return Verdict::Refused(failure),
            // The keys may be missing only because the repository is broken.
            Err(invalid) => {
                return match grounds.repository.source() {
                    Ok(_) => unapproved(
                        &title,
                        Reason::UnverifiableImage.because(invalid.to_string()),
                    ),
                    Err(broken) => Verdict::Open(broken),
                };
            }
        };
        match approval::of_new(
            self.cluster,
            self.pool.node_image(),
            &resolved,
            self.pool.terms(),
        ) {
            Ok(approved) => Verdict::Approved(approved),
            Err(Refusal::Unfit(failure)) => unapproved(&title, failure),
            Err(ancestor @ Refusal::Invalid { .. }) => unapproved(&title, ancestor.into()),
            Err(Refusal::NoResult(failure) | Refusal::Unknown(failure)) => Verdict::Open(failure),
        }
    }

    fn recorded(&self, image: &BootImage) -> Option<&'a PoolImage> {
        self.recorded
            .iter()
            .find(|entry| *entry.reference == *image.reference)
    }

    /// The image that a reference was last found to be.
    fn name_of(&self, image: &BootImage) -> Option<ImageName> {
        match self.findings.identities.get(image) {
            Some(Identity::Verified(found)) => found.resolved.name(),
            Some(Identity::Refused(name, _)) => Some(name.clone()),
            Some(Identity::Unreadable(_) | Identity::Unlisted) | None => {
                self.recorded(image)?.image.as_ref()?.parse().ok()
            }
        }
    }

    fn entry(&self, image: &BootImage, verdict: Verdict) -> PoolImage {
        let mut entry = PoolImage {
            reference: image.reference.to_string(),
            image: self.name_of(image).map(|name| name.long()),
            ..PoolImage::default()
        };
        let failure = match (verdict, self.recorded(image)) {
            (Verdict::Approved(approved), _) => {
                let resolved = approved.resolved();
                entry.image = resolved.name().map(|name| name.long());
                entry.version = Some(resolved.version.clone());
                return entry;
            }
            // An outage lifts no refusal, and a restart rewrites no status.
            (Verdict::Open(failure), Some(recorded))
                if recorded.refusal().is_some() || failure.reason == Reason::Progressing =>
            {
                return recorded.clone();
            }
            (Verdict::Open(failure) | Verdict::Refused(failure), _) => failure,
        };
        entry.reason = Some(failure.reason.to_string());
        entry.message = Some(failure.message);
        entry
    }
}

fn revalidate(found: &Resolution, grounds: &Grounds) -> Result<Resolution, Invalidity> {
    validity::check_trust(
        &found.resolved,
        &found.basis,
        &grounds.request,
        &grounds.repository.policy,
    )
}

fn being_looked_up() -> Failure {
    Reason::Progressing.because("it is being looked up in the repository")
}

fn unapproved(title: &str, failure: Failure) -> Verdict {
    if failure.reason == Reason::ImageRevoked {
        return Verdict::Refused(failure);
    }
    Verdict::Refused(
        Reason::UnverifiableImage
            .because(format!("it is listed as {title}, but {}", failure.message)),
    )
}
