//! What a filter says of one item, and of a whole shard.

use std::time::Duration;

use gleaner_crds::retain::{Filter, KeyMap, Retain};
use unicode_normalization::UnicodeNormalization;

use super::contents::Item;
use crate::host::clock::{Moment, Nanos, nanos};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    ListedBlob,
    /// Its path gives no key, or it came after the snapshot, so the listing says nothing about it.
    Unknown,
    /// It is not listed, but has been touched since the snapshot, or is young or pinned.
    Spared,
    Orphan,
}

pub struct Judge<'a> {
    filter: &'a Filter,
    keys: &'a KeyMap,
    /// Only what has been untouched since before this can be an orphan.
    cutoff: Nanos,
    young_after: Nanos,
}

impl<'a> Judge<'a> {
    pub fn new(
        filter: &'a Filter,
        keys: &'a KeyMap,
        snapshot: Nanos,
        [margin, min_age]: [Duration; 2],
        now: &Moment,
    ) -> Self {
        // A clock that has since jumped forward makes what was written just before the jump look older than it is.
        let since = Duration::from_nanos(now.wall.saturating_sub(snapshot).max(0).unsigned_abs()) + margin;
        let cutoff = snapshot.min(now.wall).saturating_sub(nanos(margin)).saturating_sub(now.error_within(since));
        Self { filter, keys, cutoff, young_after: now.ago(min_age) }
    }

    /// An accent can be written in two ways, and a database or an export may have changed the one for the other.
    fn is_listed(&self, key: &str) -> bool {
        let other_forms = || [key.nfc().collect::<String>(), key.nfd().collect()];
        self.filter.may_contain(key)
            || (!key.is_ascii() && other_forms().iter().any(|form| self.filter.may_contain(form)))
    }

    pub fn verdict(&self, item: &Item) -> Verdict {
        // A name that is not UTF-8 cannot be in a listing, whether or not it is live.
        match item.path.to_str().and_then(|path| self.keys.key(path)) {
            Some(key) if self.is_listed(&key) => Verdict::ListedBlob,
            None => Verdict::Unknown,
            Some(_) if item.arrived >= self.cutoff => Verdict::Unknown,
            Some(_) if item.touched.max(item.spared_until) >= self.cutoff.min(self.young_after) => Verdict::Spared,
            Some(_) => Verdict::Orphan,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum {
    pub files: u64,
    pub bytes: u64,
}

impl Sum {
    pub fn add(&mut self, item: &Item) {
        (self.files, self.bytes) = (self.files + 1, self.bytes + item.bytes);
    }

    pub fn take(&mut self, item: &Item) {
        (self.files, self.bytes) = (self.files.saturating_sub(1), self.bytes.saturating_sub(item.bytes));
    }
}

/// A whole shard, counted against one filter.
#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    listed: Sum,
    /// The orphans, and what is spared for now. A wrong listing shows in both.
    unlisted: Sum,
    pub orphans: Sum,
}

impl Census {
    pub fn add(&mut self, item: &Item, verdict: Verdict) {
        match verdict {
            Verdict::ListedBlob => self.listed.add(item),
            Verdict::Unknown => {}
            Verdict::Spared => self.unlisted.add(item),
            Verdict::Orphan => [&mut self.unlisted, &mut self.orphans].into_iter().for_each(|sum| sum.add(item)),
        }
    }

    /// False positives hide that share of what is not listed. So a listing that has next
    /// to nothing of the shard is told by what is left of it, whatever the rate.
    pub fn exceeds(&self, spec: &Retain) -> bool {
        let (limit, found) = (u64::from(spec.max_remove_percent.unsigned_abs()), self.unlisted_percent());
        let really = (found * 100 / u64::from(100 - spec.false_positive_percent.unsigned_abs().min(50))).min(100);
        found > limit || really > limit.max(80)
    }

    /// The share that is not listed, by files or by bytes, whichever is more, rounded up.
    pub fn unlisted_percent(&self) -> u64 {
        let percent = |unlisted: u64, listed: u64| {
            (u128::from(unlisted) * 100).div_ceil(u128::from(unlisted + listed).max(1)) as u64
        };
        percent(self.unlisted.files, self.listed.files).max(percent(self.unlisted.bytes, self.listed.bytes))
    }
}

#[cfg(test)]
mod tests {
    use gleaner_crds::retain::{Audience, Heading, hash};
    use serde_json::json;

    use super::*;
    use crate::driver::retain::contents::Handle;
    use crate::host::clock::Clock;
    use crate::host::stat::Stat;

    const HOUR: Nanos = 3_600_000_000_000;

    #[test]
    fn only_what_was_untouched_before_the_snapshot_less_the_margin_is_an_orphan() {
        let heading = Heading { audience: Audience([0; 16]), sequence: 0, snapshot: 0, seed: 0, keys: 0 };
        let (filter, handle) =
            (Filter::new(heading, 10).unwrap(), Handle::File(Stat::of(std::fs::File::open("/").unwrap()).unwrap().id));
        let keys = serde_json::from_value::<Retain>(json!({"source": "s"})).unwrap().key_map().unwrap();
        // The snapshot is at hour 100, and it is now 110 by a clock that has jumped `jump` hours.
        let latest_orphan = |margin: u64, min_age: u64, jump: Nanos| {
            let readings = std::sync::Mutex::new(vec![(110 * HOUR, HOUR), ((109 - jump) * HOUR, 0)]);
            let now = Clock::new(Box::new(move || readings.lock().unwrap().pop().unwrap())).now();
            let judge = Judge::new(&filter, &keys, 100 * HOUR, [margin, min_age].map(Duration::from_hours), &now);
            let item = |hour| Item {
                path: "key".into(),
                bytes: 1,
                arrived: 0,
                touched: hour * HOUR,
                spared_until: 0,
                handle: handle.clone(),
            };
            (0..120).rev().find(|hour| judge.verdict(&item(*hour)) == Verdict::Orphan).unwrap()
        };
        assert_eq!(
            [latest_orphan(0, 0, 0), latest_orphan(72, 3, 0), latest_orphan(1, 24, 0), latest_orphan(1, 0, 5)],
            [99, 27, 85, 93]
        );
    }

    #[test]
    fn a_name_is_listed_whichever_way_its_accents_are_written() {
        let mut filter =
            Filter::new(Heading { audience: Audience([0; 16]), sequence: 0, snapshot: 0, seed: 0, keys: 1000 }, 1)
                .unwrap();
        ["caf\u{e9}", "nai\u{308}ve"].into_iter().for_each(|key| filter.insert(hash(key.as_bytes(), 0)));
        let keys = serde_json::from_value::<Retain>(json!({"source": "s"})).unwrap().key_map().unwrap();
        let judge = Judge::new(&filter, &keys, 0, Default::default(), &Moment::default());
        assert_eq!(["cafe\u{301}", "na\u{ef}ve", "cafe"].map(|key| judge.is_listed(key)), [true, true, false]);
    }

    #[test]
    fn the_guard_holds_by_files_by_bytes_and_at_any_rate_of_false_positives() {
        let exceeds = |(files, bytes), max: i32, rate: i32| {
            let census = Census {
                listed: Sum { files: 100 - files, bytes: 100 - bytes },
                unlisted: Sum { files, bytes },
                ..Census::default()
            };
            census.exceeds(
                &serde_json::from_value(json!({"source": "s", "maxRemovePercent": max, "falsePositivePercent": rate}))
                    .unwrap(),
            )
        };
        assert_eq!([(50, 50), (51, 1), (1, 51)].map(|unlisted| exceeds(unlisted, 50, 10)), [false, true, true]);
        assert_eq!(
            [exceeds((48, 48), 50, 50), exceeds((90, 90), 95, 10), exceeds((100, 100), 100, 10)],
            [true, true, false]
        );
    }
}
