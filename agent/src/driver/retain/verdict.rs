//! Decides whether an item is an orphan, and whether a shard has so many unlisted items that its sweep needs approval.

use std::time::Duration;

use gleaner_crds::retain::{Filter, KeyExtractor, Retain};
use unicode_normalization::UnicodeNormalization;

use super::contents::{Item, ItemTotal};
use super::linked::LinkedPaths;
use crate::host::clock::{ClockReading, Nanos, to_nanos};

/// The highest false positive rate that a filter is built with.
const MAX_FALSE_POSITIVE_PERCENT: u32 = 50;
/// If more than this share of a shard is truly unlisted, the listing matches little better than chance would.
const IMPLAUSIBLE_UNLISTED_PERCENT: u64 = 80;

/// What a filter means for one item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The filter has its key.
    Listed,
    /// The listing can say nothing about it, because its path gives no key, it came after the snapshot, or a
    /// symbolic link leads to it.
    Unknown,
    /// It is not listed, but it has been touched since the snapshot, or is younger than `minAge`, or is pinned.
    Spared,
    Orphan,
}

/// What a filter means for one item in the trash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrashVerdict {
    /// A symbolic link leads to where it was.
    Linked,
    /// The filter has its key, perhaps by a false positive.
    Listed,
    Pinned,
    /// Its path gives no key, because `keyPattern` has changed.
    NoKey,
    /// It is not listed, but the listing is no newer than its move to the trash.
    Unconfirmed,
    /// A listing that was made after its move to the trash does not have it either.
    Confirmed,
}

/// The settings that spare an item for being recent.
#[derive(Clone, Copy, Default)]
pub struct GracePeriods {
    /// What was touched up to this long before the snapshot is spared.
    pub skew_margin: Duration,
    /// What was touched up to this long before now is spared.
    pub min_age: Duration,
}

/// Gives verdicts by one filter, as of one moment.
pub struct Classifier<'a> {
    pub filter: &'a Filter,
    key_extractor: &'a KeyExtractor,
    /// The listing was made at this time or later.
    earliest_snapshot_time: Nanos,
    /// The listing is sure to have known of every item that was in use before this time.
    snapshot_cutoff: Nanos,
    /// What has been touched since this time is younger than `minAge`.
    min_age_cutoff: Nanos,
}

impl<'a> Classifier<'a> {
    pub fn new(
        filter: &'a Filter,
        key_extractor: &'a KeyExtractor,
        snapshot_time: Nanos,
        grace: GracePeriods,
        now: &ClockReading,
    ) -> Self {
        // If the clock has jumped forward, what was written just before the jump looks older than it is.
        let snapshot_age = Duration::from_nanos(now.wall.saturating_sub(snapshot_time).max(0).unsigned_abs());
        let clock_error = now.forward_jumps_within(snapshot_age + grace.skew_margin);
        let earliest_snapshot_time = snapshot_time.min(now.wall).saturating_sub(clock_error);
        Self {
            filter,
            key_extractor,
            earliest_snapshot_time,
            snapshot_cutoff: earliest_snapshot_time.saturating_sub(to_nanos(grace.skew_margin)),
            min_age_cutoff: now.cutoff_for_age(grace.min_age),
        }
    }

    /// The key under which a listing would have the item. A path that is not UTF-8 cannot be in a listing.
    pub fn key(&self, item: &Item) -> Option<String> {
        self.key_extractor.key(item.live_path().to_str()?)
    }

    /// Whether the listing was made after the item was moved to the trash.
    pub fn is_newer_than_trashing(&self, item: &Item) -> bool {
        item.touched < self.earliest_snapshot_time
    }

    pub fn trash_verdict(&self, item: &Item, linked: &LinkedPaths) -> TrashVerdict {
        if linked.covers(item.live_path()) {
            return TrashVerdict::Linked;
        }
        let key = self.key(item);
        if self.is_listed_by_alias(item, key.as_deref(), linked) {
            return TrashVerdict::Linked;
        }
        let Some(key) = key else { return TrashVerdict::NoKey };
        if self.is_listed(&key) {
            TrashVerdict::Listed
        } else if item.is_pinned() {
            TrashVerdict::Pinned
        } else if self.is_newer_than_trashing(item) {
            TrashVerdict::Confirmed
        } else {
            TrashVerdict::Unconfirmed
        }
    }

    pub fn verdict(&self, item: &Item, linked: &LinkedPaths) -> Verdict {
        self.verdict_by_key(item, self.key(item).as_deref(), linked)
    }

    /// The same, for a caller that already has the item's [`Self::key`].
    pub fn verdict_by_key(&self, item: &Item, key: Option<&str>, linked: &LinkedPaths) -> Verdict {
        let Some(key) = key else { return Verdict::Unknown };
        if self.is_listed(key) {
            return Verdict::Listed;
        }
        if item.arrived >= self.snapshot_cutoff || linked.covers(&item.path) {
            return Verdict::Unknown;
        }
        if self.is_listed_by_alias(item, Some(key), linked) {
            return Verdict::Unknown;
        }
        let last_use = item.touched.max(item.spared_until);
        if last_use >= self.snapshot_cutoff || last_use >= self.min_age_cutoff {
            return Verdict::Spared;
        }
        Verdict::Orphan
    }

    /// Whether the item is listed under another key than `own_key`, by way of a link to the shard's own directory.
    fn is_listed_by_alias(&self, item: &Item, own_key: Option<&str>, linked: &LinkedPaths) -> bool {
        let mut keys = linked.aliases(item.live_path()).filter_map(|alias| self.key_extractor.key(alias.to_str()?));
        keys.any(|key| Some(key.as_str()) != own_key && self.is_listed(&key))
    }

    pub fn is_listed(&self, key: &str) -> bool {
        if self.filter.may_contain(key) {
            return true;
        }
        if key.is_ascii() {
            return false;
        }
        // Unicode has two ways to write an accent, and a database or an export may have changed one into the other.
        let composed: String = key.nfc().collect();
        let decomposed: String = key.nfd().collect();
        self.filter.may_contain(&composed) || self.filter.may_contain(&decomposed)
    }
}

/// The verdicts on a whole shard, added up. Items whose verdict is [`Verdict::Unknown`] are left out.
#[derive(Clone, Copy, Debug, Default)]
pub struct VerdictTotals {
    listed: ItemTotal,
    /// The orphans, and also the items that are spared for now. A wrong listing shows in both.
    unlisted: ItemTotal,
    pub orphans: ItemTotal,
}

impl VerdictTotals {
    pub fn add(&mut self, item: &Item, verdict: Verdict) {
        match verdict {
            Verdict::Listed => self.listed.add(item),
            Verdict::Unknown => {}
            Verdict::Spared => self.unlisted.add(item),
            Verdict::Orphan => {
                self.unlisted.add(item);
                self.orphans.add(item);
            }
        }
    }

    /// Whether so much of the shard is unlisted that the sweep must wait for an approval.
    pub fn needs_approval(&self, spec: &Retain) -> bool {
        let max_percent = u64::from(spec.max_remove_percent.unsigned_abs());
        let measured_percent = self.unlisted_percent();

        // False positives hide their share of the unlisted items. Correcting for them exposes a listing that has next
        // to nothing of the shard, whatever the rate of false positives.
        let detected_percent = 100 - spec.false_positive_percent.unsigned_abs().min(MAX_FALSE_POSITIVE_PERCENT);
        let corrected_percent = (measured_percent * 100 / u64::from(detected_percent)).min(100);

        measured_percent > max_percent || corrected_percent > max_percent.max(IMPLAUSIBLE_UNLISTED_PERCENT)
    }

    /// The share of the shard that is not listed, by count or by bytes, whichever is more. It is rounded up.
    pub fn unlisted_percent(&self) -> u64 {
        let by_count = percent_rounded_up(self.unlisted.count, self.unlisted.count + self.listed.count);
        let by_bytes = percent_rounded_up(self.unlisted.bytes, self.unlisted.bytes + self.listed.bytes);
        by_count.max(by_bytes)
    }
}

fn percent_rounded_up(part: u64, whole: u64) -> u64 {
    (u128::from(part) * 100).div_ceil(u128::from(whole).max(1)) as u64
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::sync::Mutex;

    use gleaner_crds::retain::{Audience, FilterHeader, hash_key};
    use serde_json::json;

    use super::*;
    use crate::driver::retain::contents::ItemIdentity;
    use crate::host::clock::Clock;
    use crate::host::stat::Stat;

    const HOUR: Nanos = 3_600_000_000_000;

    fn empty_filter(key_count: u64, false_positive_percent: u32) -> Filter {
        let header = FilterHeader { audience: Audience([0; 16]), sequence: 0, snapshot_micros: 0, seed: 0, key_count };
        Filter::new(header, false_positive_percent).unwrap()
    }

    fn file_names_as_keys() -> KeyExtractor {
        serde_json::from_value::<Retain>(json!({"source": "s"})).unwrap().key_extractor().unwrap()
    }

    /// The latest hour at which an unlisted item can have been touched and be an orphan.
    /// The snapshot is at hour 100, and it is now hour 110 by a clock that has jumped forward by `jump_hours`.
    fn latest_orphan(margin_hours: u64, min_age_hours: u64, jump_hours: Nanos) -> Nanos {
        let readings = Mutex::new(vec![(110 * HOUR, HOUR), ((109 - jump_hours) * HOUR, 0)]);
        let now = Clock::new(Box::new(move || readings.lock().unwrap().pop().unwrap())).now();
        let grace = GracePeriods {
            skew_margin: Duration::from_hours(margin_hours),
            min_age: Duration::from_hours(min_age_hours),
        };
        let filter = empty_filter(0, 10);
        let key_extractor = file_names_as_keys();
        let classifier = Classifier::new(&filter, &key_extractor, 100 * HOUR, grace, &now);

        let identity = ItemIdentity::File(Stat::of(File::open("/").unwrap()).unwrap().id);
        let touched_at = |hour| Item {
            path: "key".into(),
            bytes: 1,
            arrived: 0,
            touched: hour * HOUR,
            spared_until: 0,
            identity: identity.clone(),
        };
        (0..120)
            .rev()
            .find(|hour| classifier.verdict(&touched_at(*hour), &LinkedPaths::default()) == Verdict::Orphan)
            .unwrap()
    }

    #[test]
    fn only_what_was_untouched_before_the_snapshot_less_the_margin_is_an_orphan() {
        assert_eq!(latest_orphan(0, 0, 0), 99);
        assert_eq!(latest_orphan(72, 3, 0), 27);
        assert_eq!(latest_orphan(1, 24, 0), 85);
        assert_eq!(latest_orphan(1, 0, 5), 93);
    }

    #[test]
    fn a_name_is_listed_whichever_way_its_accents_are_written() {
        let mut filter = empty_filter(1000, 1);
        for key in ["caf\u{e9}", "nai\u{308}ve"] {
            filter.insert(hash_key(key.as_bytes(), 0));
        }
        let key_extractor = file_names_as_keys();
        let classifier = Classifier::new(&filter, &key_extractor, 0, GracePeriods::default(), &ClockReading::default());
        assert!(classifier.is_listed("cafe\u{301}"));
        assert!(classifier.is_listed("na\u{ef}ve"));
        assert!(!classifier.is_listed("cafe"));
    }

    /// The totals of a shard of 100 items and 100 bytes, of which so many are unlisted.
    fn unlisted(count: u64, bytes: u64) -> VerdictTotals {
        VerdictTotals {
            listed: ItemTotal { count: 100 - count, bytes: 100 - bytes },
            unlisted: ItemTotal { count, bytes },
            ..VerdictTotals::default()
        }
    }

    fn spec(max_remove: i32, false_positive: i32) -> Retain {
        let spec = json!({"source": "s", "maxRemovePercent": max_remove, "falsePositivePercent": false_positive});
        serde_json::from_value(spec).unwrap()
    }

    #[test]
    fn the_guard_holds_by_files_by_bytes_and_at_any_rate_of_false_positives() {
        assert!(!unlisted(50, 50).needs_approval(&spec(50, 10)));
        assert!(unlisted(51, 1).needs_approval(&spec(50, 10)));
        assert!(unlisted(1, 51).needs_approval(&spec(50, 10)));

        assert!(unlisted(48, 48).needs_approval(&spec(50, 50)));
        assert!(unlisted(90, 90).needs_approval(&spec(95, 10)));
        assert!(!unlisted(100, 100).needs_approval(&spec(100, 10)));
    }
}
