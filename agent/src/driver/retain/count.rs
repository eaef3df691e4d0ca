//! Counts a whole shard against a filter, before that filter may move or delete anything.
//!
//! The count goes over the live items and then over the trash. If it meets symbolic links, it goes over the live items
//! twice, because a link may be found after the file that it keeps.

use std::collections::BTreeMap;

use gleaner_crds::conditions::Problem;
use gleaner_crds::retain::{Filter, ListingSample, hash_key};

use super::contents::{Item, ItemStream, LinkTargets, ShardContents, Zone, visit_items};
use super::evidence::Evidence;
use super::evidence::chance::Trials;
use super::evidence::distinct::SeenKeys;
use super::linked::LinkedPaths;
use super::relisting::RelistingHistory;
use super::verdict::{Classifier, Verdict, VerdictTotals};
use crate::driver::StepLimits;

/// How many orphans the status names.
const MAX_SAMPLED_ORPHANS: usize = 10;

/// What a count has found.
pub struct Findings {
    pub totals: VerdictTotals,
    pub evidence: Evidence,
    /// The paths of the orphans with the smallest hashes, which is an even sample.
    pub orphan_sample: BTreeMap<u64, String>,
    /// The items that were in the trash before the listing was made, and how many of them the filter has.
    pub relisted: Trials,
    tried_in_trash: SeenKeys,
    /// How many live items were examined. Moving the orphans takes a pass over about as many.
    pub items_examined: u64,
}

impl Findings {
    fn new(filter: &Filter, sample: &ListingSample) -> Self {
        Self {
            totals: VerdictTotals::default(),
            evidence: Evidence::new(filter, sample),
            orphan_sample: BTreeMap::new(),
            relisted: Trials::default(),
            tried_in_trash: SeenKeys::default(),
            items_examined: 0,
        }
    }

    fn add_live(&mut self, filter: &Filter, item: &Item, key: Option<&str>, verdict: Verdict) {
        self.items_examined += 1;
        if !item.is_link() {
            self.totals.add(item, verdict);
        }
        let Some(path) = item.path.to_str() else { return };
        let Some(key) = key else { return };
        match verdict {
            Verdict::Listed => self.evidence.add_listed(key),
            Verdict::Unknown => self.evidence.add_unknown(key),
            Verdict::Spared | Verdict::Orphan => self.evidence.add_unlisted(filter, key, path),
        }
        if verdict == Verdict::Orphan && !item.is_link() {
            self.orphan_sample.insert(hash_key(path.as_bytes(), 0), path.into());
            if self.orphan_sample.len() > MAX_SAMPLED_ORPHANS {
                self.orphan_sample.pop_last();
            }
        }
    }

    fn add_trashed(&mut self, classifier: &Classifier<'_>, item: &Item, history: &mut RelistingHistory) {
        let Some(path) = item.live_path().to_str() else { return };
        let Some(key) = classifier.key(item) else { return };
        let is_listed = classifier.is_listed(&key);
        if is_listed {
            self.evidence.add_listed(&key);
            history.record(item, classifier.filter, self.evidence.false_positive_rate());
        } else {
            self.evidence.add_unlisted(classifier.filter, &key, path);
        }
        // Only an item that the listing could have known to be swept is a fair trial. The trial is one lookup, whereas
        // `is_listed` makes several for a key with accents.
        if classifier.is_newer_than_trashing(item) && self.tried_in_trash.insert(&key) {
            self.relisted.add(classifier.filter.may_contain(&key));
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// The live items, with no link known in advance.
    Live,
    /// The live items again, with every link known.
    LiveWithLinks,
    Trash,
}

/// A count that is under way.
pub struct Count {
    pass: Pass,
    items: ItemStream,
    pub findings: Findings,
    /// What the links that have been met so far lead to.
    pub linked: LinkedPaths,
}

impl Count {
    pub fn new(contents: &dyn ShardContents, filter: &Filter, sample: &ListingSample) -> Self {
        Self {
            pass: Pass::Live,
            items: contents.list(Zone::Live),
            findings: Findings::new(filter, sample),
            linked: LinkedPaths::default(),
        }
    }

    /// Goes on for as long as `limits` allow. Returns true once the count is complete.
    pub fn advance(
        &mut self,
        contents: &dyn ShardContents,
        classifier: &Classifier<'_>,
        sample: &ListingSample,
        history: &mut RelistingHistory,
        limits: &StepLimits<'_>,
    ) -> Result<bool, Problem> {
        loop {
            let has_pass_ended = visit_items(&mut self.items, limits, |item| {
                if self.pass == Pass::Trash {
                    self.findings.add_trashed(classifier, item, history);
                    return;
                }
                let key = classifier.key(item);
                let verdict = classifier.verdict_by_key(item, key.as_deref(), &self.linked);
                if item.is_link() {
                    let LinkTargets { paths, name, may_be_root } = contents.link_targets(item);
                    if may_be_root {
                        self.linked.insert_link_to_root(&item.path);
                    }
                    if let Some(name) = name
                        && verdict != Verdict::Orphan
                    {
                        self.linked.insert_name(&name);
                    }
                    for target in paths {
                        // Files below a linked folder may be listed by way of the link, even if it is not listed itself.
                        if verdict != Verdict::Orphan || contents.is_folder(&target) {
                            self.linked.insert(&target);
                        }
                    }
                }
                self.findings.add_live(classifier.filter, item, key.as_deref(), verdict);
            })?;
            if !has_pass_ended {
                return Ok(false);
            }

            match self.pass {
                Pass::Live if !self.linked.is_empty() => {
                    self.pass = Pass::LiveWithLinks;
                    self.items = contents.list(Zone::Live);
                    self.findings = Findings::new(classifier.filter, sample);
                }
                Pass::Live | Pass::LiveWithLinks => {
                    self.pass = Pass::Trash;
                    self.items = contents.list(Zone::Trash);
                }
                Pass::Trash => return Ok(true),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;
    use std::time::{Duration, Instant};

    use gleaner_crds::retain::{Audience, FilterHeader, Retain};
    use gleaner_crds::shard::Pins;
    use gleaner_e2e::files;
    use serde_json::json;

    use super::*;
    use crate::driver::retain::DirectoryFiles;
    use crate::driver::retain::restore::open_shard_dir;
    use crate::driver::retain::verdict::GracePeriods;
    use crate::host::clock::{Clock, to_nanos};

    /// The orphans of a shard in a directory `data`, which holds some links and the files `a/live` and `a/dead`.
    /// The listing has only the path of `a/live` through the last link.
    fn orphans_with_links(links: &[&str], target: &str) -> Vec<String> {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().join("data");
        files::write(root.join("a/live"), 1, 0);
        files::write(root.join("a/dead"), 1, 0);
        for link in links {
            symlink(target, root.join(link)).unwrap();
        }
        let contents = DirectoryFiles::new(open_shard_dir(&root, "/".as_ref()).unwrap(), Pins::default());

        let header =
            FilterHeader { audience: Audience([0; 16]), sequence: 0, snapshot_micros: 0, seed: 0, key_count: 1000 };
        let mut filter = Filter::new(header, 1).unwrap();
        filter.insert(hash_key(format!("{}/a/live", links.last().unwrap()).as_bytes(), 0));
        let spec: Retain = serde_json::from_value(json!({"source": "s", "keyPattern": ".*"})).unwrap();
        let key_extractor = spec.key_extractor().unwrap();
        let mut later = Clock::system().now();
        later.wall += to_nanos(Duration::from_hours(1));
        let classifier = Classifier::new(&filter, &key_extractor, later.wall, GracePeriods::default(), &later);

        let sample = ListingSample::default();
        let deadline = Instant::now() + Duration::from_secs(60);
        let limits = StepLimits { deadline, threads: 1, winding_down: false, may_continue: &|| true };
        let mut count = Count::new(&contents, &filter, &sample);
        assert!(count.advance(&contents, &classifier, &sample, &mut RelistingHistory::default(), &limits).unwrap());
        count.findings.orphan_sample.into_values().collect()
    }

    #[test]
    fn a_file_that_is_listed_through_a_link_to_the_shard_s_root_is_no_orphan() {
        for (link, target) in [("cur", "."), ("a/up", ".."), ("cur", "../data"), ("cur", "/in/a/pod/data")] {
            assert_eq!(orphans_with_links(&[link], target), ["a/dead"], "{link} -> {target}");
        }
    }

    #[test]
    fn with_too_many_links_to_the_shard_s_root_no_file_is_an_orphan() {
        let names: Vec<String> = (0..17).map(|n| format!("link-{n}")).collect();
        let links: Vec<&str> = names.iter().map(String::as_str).collect();
        assert_eq!(orphans_with_links(&links[..16], "."), ["a/dead"]);
        assert!(orphans_with_links(&links, ".").is_empty());
    }
}
