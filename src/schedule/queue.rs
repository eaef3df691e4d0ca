//! An ordered set of waiting shards that can pass over whole failure domains.

use std::collections::{BTreeSet, HashMap};

use super::Name;

/// Smaller goes first.
pub type Rank = (i64, i64);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub rank: Rank,
    pub shard: Name,
    pub domain: Name,
}

#[derive(Debug, Default)]
pub struct Queue {
    domains: HashMap<Name, BTreeSet<Place>>,
    /// The first of each domain.
    heads: BTreeSet<Place>,
    len: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn insert(&mut self, place: Place) {
        self.len += 1;
        self.edit(place.domain.clone(), |places| places.insert(place));
    }

    pub fn remove(&mut self, place: &Place) {
        self.len -= 1;
        self.edit(place.domain.clone(), |places| places.remove(place));
    }

    fn edit(&mut self, domain: Name, change: impl FnOnce(&mut BTreeSet<Place>) -> bool) {
        let places = self.domains.entry(domain.clone()).or_default();
        if let Some(head) = places.first() {
            self.heads.remove(head);
        }
        let changed = change(places);
        debug_assert!(changed, "each shard is queued once");
        match places.first() {
            Some(head) => drop(self.heads.insert(head.clone())),
            None => drop(self.domains.remove(&domain)),
        }
    }

    /// The first place in any domain that is `open`.
    pub fn first(&self, open: impl Fn(&Name) -> bool) -> Option<&Place> {
        self.heads.iter().find(|head| open(&head.domain))
    }

    /// The first `count` places in the domains that are `open`, in order.
    pub fn leaders(&self, count: usize, open: impl Fn(&Name) -> bool) -> Vec<&Place> {
        let mut leaders: Vec<&Place> = Vec::new();
        for head in self.heads.iter().filter(|head| open(&head.domain)) {
            let last = leaders.get(count - 1).copied();
            let ahead = |place: &&Place| last.is_none_or(|last| *place < last);
            if !ahead(&head) {
                break;
            }
            leaders.extend(self.domains[&head.domain].iter().take(count).take_while(ahead));
            // Merges the two sorted runs.
            leaders.sort();
            leaders.truncate(count);
        }
        leaders
    }
}
