//! Signing intents: which one is asked for, which one a signer meets, and whether that is enough.

use super::key::PublicKey;
use super::revocations::Revocations;
use super::root::Root;
use super::signer::{Signatory, Signer};
use crate::api::{Failure, NodeImageRepositoryStatus, Reason};
use crate::format::text::{listed, quoted};

/// An intent by its place in the list: the greater, the less restrictive.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank(usize);

#[derive(Debug, Clone, Default)]
pub struct Intent {
    pub name: String,
    pub keys: Vec<Signer>,
    pub deprecated: Vec<Signer>,
    /// Whether it was declared with no keys. One whose keys failed to load is empty too, but
    /// accepts nothing.
    pub unsigned: bool,
}

/// All that a repository trusts.
#[derive(Clone, Default)]
pub struct Policy {
    pub intents: Vec<Intent>,
    pub default: Option<String>,
    /// `None` if lookup tables need no signature.
    pub table_signers: Option<Vec<Signer>>,
    pub log_required: bool,
    /// `None` if the supplied root cannot be read: then no proof holds.
    pub root: Option<Root>,
    pub revocations: Revocations,
    pub allows_unsigned_outputs: bool,
}

/// What one image asks of its signer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct RequiredIntent {
    /// The spec's intent, or the default.
    declared: Rank,
    asked: Rank,
    /// The least restrictive of the parents' intents.
    cap: Rank,
}

/// The intent that an accepted image has.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Acceptance {
    pub intent: String,
    pub overridden: bool,
    pub deprecated: bool,
}

/// Where a policy lists a signer. The smaller is the more trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listing {
    rank: Rank,
    is_deprecated: bool,
}

impl Policy {
    pub fn rank(&self, name: &str) -> Result<Rank, Failure> {
        let place = self
            .intents
            .iter()
            .position(|intent| intent.name.eq_ignore_ascii_case(name.trim()));
        place.map(Rank).ok_or_else(|| {
            let known = listed(self.intents.iter().map(|intent| &intent.name));
            Reason::UnknownIntent.because(format!(
                "the repository has no intent {}; it has {known}",
                quoted(name)
            ))
        })
    }

    /// The rank of the named intent, else of the first.
    pub fn rank_or_first(&self, name: Option<&str>) -> Result<Rank, Failure> {
        let first = self.intents.first().map_or("", |intent| &intent.name);
        self.rank(name.unwrap_or(first))
    }

    pub fn name(&self, rank: Rank) -> &str {
        self.intents.get(rank.0).map_or("", |intent| &intent.name)
    }

    /// `parameter` replaces `declared` for one call. Parents lower either, and never raise it.
    pub fn required_intent(
        &self,
        declared: Option<&str>,
        parameter: Option<&str>,
        parents: &[String],
    ) -> Result<RequiredIntent, Failure> {
        let declared = self.rank_or_first(declared.or(self.default.as_deref()))?;
        let asked = match parameter {
            Some(name) => self.rank(name)?,
            None => declared,
        };
        let mut cap = Rank(0);
        for intent in parents {
            cap = cap.max(self.rank(intent)?);
        }
        Ok(RequiredIntent {
            declared,
            asked: asked.max(cap),
            cap,
        })
    }

    /// The same policy with the keys that a repository's status lists, in place of Secrets that cannot
    /// be read.
    pub fn with_recorded_keys(&self, status: &NodeImageRepositoryStatus) -> Self {
        let recorded = |fingerprints: &[String]| -> Vec<_> {
            fingerprints.iter().cloned().map(Signer::Recorded).collect()
        };
        let mut policy = self.clone();
        for (intent, listed) in policy.intents.iter_mut().zip(&status.signing_intents) {
            intent.keys.extend(recorded(&listed.keys));
            intent.deprecated.extend(recorded(&listed.deprecated_keys));
        }
        if let Some(signers) = &mut policy.table_signers {
            signers.extend(recorded(&status.lookup_table_keys));
        }
        policy
    }

    /// Everyone who may sign measurements.
    pub fn signers(&self) -> Vec<&Signer> {
        self.intents
            .iter()
            .flat_map(|intent| intent.keys.iter().chain(&intent.deprecated))
            .collect()
    }

    /// Those of them that are keys.
    pub fn keys(&self) -> Vec<&PublicKey> {
        self.signers().into_iter().filter_map(Signer::key).collect()
    }

    /// The most restrictive intent that has the signatory among its keys, else among its deprecated
    /// keys.
    pub fn listing(&self, signatory: &Signatory) -> Option<Listing> {
        let is_among = |signers: &[Signer]| signers.iter().any(|signer| signer.is(signatory));
        if let Some(place) = self
            .intents
            .iter()
            .position(|intent| is_among(&intent.keys))
        {
            return Some(Listing {
                rank: Rank(place),
                is_deprecated: false,
            });
        }
        let place = self
            .intents
            .iter()
            .position(|intent| is_among(&intent.deprecated))?;
        Some(Listing {
            rank: Rank(place),
            is_deprecated: true,
        })
    }

    /// Whether no other signature could give a better result. The signers of tables are all equal.
    pub fn trusts_nobody_more(&self, signatory: &Signatory) -> bool {
        self.listing(signatory)
            .is_none_or(|listing| listing.rank == Rank(0) && !listing.is_deprecated)
    }

    pub fn signs_tables(&self, signatory: &Signatory) -> bool {
        self.table_signers
            .iter()
            .flatten()
            .any(|signer| signer.is(signatory))
    }

    /// Patterns can overlap in ways that show only in a real signatory.
    pub fn check_one_role(&self, signatory: &Signatory) -> Result<(), Failure> {
        if self.listing(signatory).is_some() && self.signs_tables(signatory) {
            return Err(Reason::InvalidRepository.because(format!(
                "{signatory} matches both an intent and lookupTableKeys"
            )));
        }
        Ok(())
    }

    pub fn accepts_unsigned(&self, required_intent: RequiredIntent) -> bool {
        self.intents
            .get(required_intent.asked.0)
            .is_some_and(|intent| intent.unsigned)
    }

    /// Judges a verified signatory, or the lack of one.
    pub fn judge(
        &self,
        required_intent: RequiredIntent,
        signatory: Option<&Signatory>,
    ) -> Result<Acceptance, Failure> {
        let asked = self.name(required_intent.asked);
        let listing = match signatory {
            Some(signatory) => self.listing_for_measurements(signatory)?,
            None if self.accepts_unsigned(required_intent) => Listing {
                rank: required_intent.asked,
                is_deprecated: false,
            },
            None => {
                let message = format!("it is unsigned, and the intent {asked} needs a signature");
                return Err(Reason::SignatureMissing.because(message));
            }
        };
        if listing.rank > required_intent.asked {
            let message = format!(
                "its signer meets the intent {}, but {asked} is asked for",
                self.name(listing.rank)
            );
            return Err(Reason::IntentNotMet.because(message));
        }
        let intent = listing.rank.max(required_intent.cap);
        Ok(Acceptance {
            intent: self.name(intent).into(),
            overridden: intent != required_intent.declared,
            deprecated: listing.is_deprecated,
        })
    }

    fn listing_for_measurements(&self, signatory: &Signatory) -> Result<Listing, Failure> {
        self.check_one_role(signatory)?;
        self.listing(signatory).ok_or_else(|| {
            Reason::SignatureInvalid.because(format!(
                "its signer {signatory} is not among the repository's keys"
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn signatory(name: &str) -> Signatory {
        Signatory::Identity {
            issuer: "ci".into(),
            subject: name.into(),
        }
    }

    fn policy(default: &str) -> Policy {
        let signers = |names: &[&str]| {
            let identities = names
                .iter()
                .map(|name| signatory(name).identity().unwrap_or_default());
            identities
                .map(|identity| Signer::identity(&identity).unwrap())
                .collect()
        };
        let intent = |name: &str, keys: &[&str], deprecated| Intent {
            name: name.into(),
            keys: signers(keys),
            deprecated: signers(deprecated),
            unsigned: keys.is_empty(),
        };
        let intents = vec![
            intent("release", &["release"], &["old", "beta"]),
            intent("beta", &["beta", "release"], &[]),
            intent("unsigned", &[], &[]),
        ];
        Policy {
            intents,
            default: Some(default.into()),
            ..Policy::default()
        }
    }

    #[test]
    fn default_declared_parameter_and_parent_give_the_intent_asked_for() {
        for (row, asked, overridden) in [
            (["release", "-", "-", "-"], "release", false),
            (["release", "-", "-", "beta"], "beta", true),
            (["release", "beta", "-", "release"], "beta", false),
            (["release", "beta", "-", "unsigned"], "unsigned", true),
            (["release", "release", "beta", "release"], "beta", true),
            (["release", "beta", "release", "-"], "release", true),
            (["beta", "beta", "release", "beta"], "beta", false),
            (["beta", "beta", "release", "unsigned"], "unsigned", true),
            (["unsigned", "release", "-", "-"], "release", false),
        ] {
            let [_, declared, parameter, parent] =
                row.map(|name| Some(name).filter(|name| *name != "-"));
            let policy = policy(row[0]);
            let required_intent = policy
                .required_intent(
                    declared,
                    parameter,
                    &Vec::from_iter(parent.map(String::from)),
                )
                .unwrap();
            let acceptance = policy
                .judge(
                    required_intent,
                    (asked != "unsigned").then(|| signatory(asked)).as_ref(),
                )
                .unwrap();
            assert_eq!(
                (
                    policy.name(required_intent.asked),
                    acceptance.intent.as_str(),
                    acceptance.overridden
                ),
                (asked, asked, overridden),
                "{row:?}"
            );
        }
    }

    fn judge(declared: &str, parents: &[&str], signer: &str) -> Result<Acceptance, Failure> {
        let policy = policy("release");
        let parents: Vec<_> = parents.iter().map(ToString::to_string).collect();
        policy.judge(
            policy.required_intent(Some(declared), None, &parents)?,
            Some(&signatory(signer)),
        )
    }

    #[test]
    fn a_signer_gives_its_own_intent_although_less_is_asked_for() {
        let acceptance = judge("unsigned", &[], "release").unwrap();
        assert_eq!(acceptance.intent, "release");
        assert!(!acceptance.deprecated);
    }

    #[test]
    fn the_least_restrictive_parent_lowers_the_intent() {
        let acceptance = judge("release", &["release", "unsigned", "beta"], "release");
        assert_eq!(acceptance.unwrap().intent, "unsigned");
    }

    #[test]
    fn a_deprecated_key_still_meets_its_intent() {
        let acceptance = judge("release", &[], "old").unwrap();
        assert_eq!(acceptance.intent, "release");
        assert!(acceptance.deprecated);
    }

    #[test]
    fn a_key_that_was_moved_to_a_lesser_intent_does_not_meet_the_one_that_deprecates_it() {
        assert_eq!(
            judge("release", &[], "beta").unwrap_err().to_string(),
            "IntentNotMet: its signer meets the intent beta, but release is asked for"
        );
    }

    #[test]
    fn an_unknown_intent_or_signer_is_refused() {
        assert_eq!(
            judge("gold", &[], "release").unwrap_err().reason,
            Reason::UnknownIntent
        );
        assert_eq!(
            judge("unsigned", &[], "stranger").unwrap_err().reason,
            Reason::SignatureInvalid
        );
    }

    #[test]
    fn only_a_present_key_of_the_first_intent_cannot_be_bettered() {
        for (signer, is_the_best) in [("release", true), ("old", false), ("beta", false)] {
            assert_eq!(
                policy("release").trusts_nobody_more(&signatory(signer)),
                is_the_best,
                "{signer}"
            );
        }
    }

    #[test]
    fn deprecated_keys_are_among_those_that_may_sign() {
        let key = PublicKey::from_der(nodeimage_testkit::Key::default().der()).unwrap();
        let mut policy = policy("release");
        policy.intents[1].deprecated.push(Signer::Key(key.clone()));
        assert_eq!(policy.signers().len(), 6);
        assert_eq!(policy.keys(), [&key]);
    }

    #[test]
    fn an_intent_whose_keys_failed_to_load_is_not_unsigned() {
        let policy = Policy {
            intents: vec![Intent {
                name: "release".into(),
                ..Intent::default()
            }],
            ..Policy::default()
        };
        assert!(
            policy
                .judge(policy.required_intent(None, None, &[]).unwrap(), None)
                .is_err()
        );
    }

    #[test]
    fn a_signatory_that_matches_a_table_signer_too_is_refused() {
        let mut policy = policy("release");
        policy.table_signers = Some(policy.intents[0].keys.clone());
        let judged = policy.judge(
            policy.required_intent(None, None, &[]).unwrap(),
            Some(&signatory("release")),
        );
        assert_eq!(judged.unwrap_err().reason, Reason::InvalidRepository);
    }
}
