//! The objects of a provisioner, cut down to what a census needs, by name and by the owner that they belong to.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde::Deserialize;

use super::spec::Owner;
use crate::api::{Failure, Reason};
use crate::format::text::quoted;
use crate::reconcile::object::Name;
use crate::reconcile::watch::Watch;

/// An object as it is kept, with the owner that it says it belongs to.
pub type Decoded<T> = serde_json::Result<(Option<Owner>, T)>;

/// The pools whose census a change may alter.
pub enum Touched {
    Owners(Vec<Arc<Owner>>),
    All,
}

impl Touched {
    pub const NONE: Self = Self::Owners(Vec::new());

    pub fn is_none(&self) -> bool {
        matches!(self, Self::Owners(owners) if owners.is_empty())
    }
}

struct Kept<T> {
    owner: Option<Arc<Owner>>,
    object: T,
}

struct Objects<T> {
    by_name: HashMap<Name, Kept<T>>,
    by_owner: HashMap<Arc<Owner>, BTreeSet<Name>>,
    /// With the cause.
    unreadable: BTreeMap<Name, String>,
}

pub struct Index<T>(HashMap<Watch, Objects<T>>);

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: PartialEq> Index<T> {
    /// Stores or removes an object. A heartbeat changes nothing that is kept, and so touches no pool.
    pub fn put(&mut self, watch: Watch, name: &Name, decoded: Option<Decoded<T>>) -> Touched {
        let objects = self.0.entry(watch).or_insert_with(|| Objects {
            by_name: HashMap::new(),
            by_owner: HashMap::new(),
            unreadable: BTreeMap::new(),
        });
        if let (Some(Ok((owner, object))), Some(kept)) = (&decoded, objects.by_name.get(name))
            && kept.object == *object
            && kept.owner.as_deref() == owner.as_ref()
        {
            return Touched::NONE;
        }

        // An entry of `None` stands for an object that may belong to any pool.
        let mut touched = Vec::new();
        if objects.unreadable.remove(name).is_some() {
            touched.push(None);
        }
        touched.extend(objects.remove(name).map(|kept| kept.owner));
        match decoded {
            Some(Ok((owner, object))) => touched.push(objects.insert(name, owner, object)),
            Some(Err(error)) => {
                objects.unreadable.insert(name.clone(), error.to_string());
                touched.push(None);
            }
            None => {}
        }
        touched
            .into_iter()
            .collect::<Option<_>>()
            .map_or(Touched::All, Touched::Owners)
    }

    /// Fails while one of the watch's objects cannot be read, since that may be the one which matters.
    pub fn of(&self, watch: Watch) -> Result<Listing<'_, T>, Failure> {
        let objects = self.0.get(&watch);
        if let Some((name, cause)) =
            objects.and_then(|objects| objects.unreadable.first_key_value())
        {
            return Err(Reason::InvalidCluster.because(format!(
                "the {} {} cannot be read: {cause}",
                watch.name,
                quoted(name)
            )));
        }
        Ok(Listing(objects))
    }
}

impl<T> Objects<T> {
    fn remove(&mut self, name: &str) -> Option<Kept<T>> {
        let kept = self.by_name.remove(name)?;
        if let Some(owner) = &kept.owner
            && let Some(members) = self.by_owner.get_mut(owner)
        {
            members.remove(name);
            if members.is_empty() {
                self.by_owner.remove(owner);
            }
        }
        Some(kept)
    }

    /// Returns the owner, which all of its objects share.
    fn insert(&mut self, name: &Name, owner: Option<Owner>, object: T) -> Option<Arc<Owner>> {
        let owner = owner.map(|owner| {
            let entry = self.by_owner.entry(Arc::new(owner));
            let shared = entry.key().clone();
            entry.or_default().insert(name.clone());
            shared
        });
        self.by_name.insert(
            name.clone(),
            Kept {
                owner: owner.clone(),
                object,
            },
        );
        owner
    }
}

/// The objects of one watch, all of which could be read.
pub struct Listing<'a, T>(Option<&'a Objects<T>>);

impl<'a, T> Listing<'a, T> {
    pub fn get(&self, name: &str) -> Option<&'a T> {
        Some(&self.0?.by_name.get(name)?.object)
    }

    /// In no particular order.
    pub fn all(&self) -> impl Iterator<Item = &'a T> + use<'a, T> {
        self.0
            .into_iter()
            .flat_map(|objects| objects.by_name.values())
            .map(|kept| &kept.object)
    }

    /// In the order of their names.
    pub fn owned_by(&self, owner: &Owner) -> Vec<(&'a Name, &'a T)> {
        let names = self
            .0
            .and_then(|objects| objects.by_owner.get(owner))
            .into_iter()
            .flatten();
        names
            .filter_map(|name| Some((name, self.get(name)?)))
            .collect()
    }
}

/// A condition of a provisioner's object, or of a Node.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ForeignCondition {
    #[serde(rename = "type")]
    kind: String,
    status: String,
    last_transition_time: Option<String>,
    observed_generation: Option<i64>,
}

/// Since when a condition has been True, in seconds since 1970.
pub fn true_since(conditions: &[ForeignCondition], kind: &str) -> Option<i64> {
    let condition = conditions
        .iter()
        .find(|condition| condition.kind == kind && condition.status == "True")?;
    let time = condition
        .last_transition_time
        .as_ref()
        .and_then(|time| time.parse::<jiff::Timestamp>().ok());
    Some(time.map_or(0, jiff::Timestamp::as_second))
}

pub fn observed_generation(conditions: &[ForeignCondition], kind: &str) -> Option<i64> {
    conditions
        .iter()
        .find(|condition| condition.kind == kind)?
        .observed_generation
}
