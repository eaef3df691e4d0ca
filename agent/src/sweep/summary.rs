//! What a sweep did to one shard.

use std::collections::BTreeMap;
use std::path::PathBuf;

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, printable};
use gleaner_crds::shard::ShardConfig;
use serde::Serialize;

use crate::driver::listing::Verdict;
use crate::driver::{Report, WorkDone};
use crate::targets::DRY_RUN;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Count {
    pub entries: u64,
    pub bytes: u64,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub name: String,
    driver: &'static str,
    path: Option<String>,
    /// Why nothing was changed: a dry run, suspension or mode Observe.
    held_back: Option<&'static str>,
    used_bytes: u64,
    protected_bytes: u64,
    reclaimable_bytes: u64,
    unrecognized_bytes: u64,
    pub reclaimed_bytes: u64,
    removed_entries: u64,
    failed_entries: u64,
    evicted_while_protected: u64,
    /// In a dry run, the totals for each reason to remove or keep.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub reasons: BTreeMap<Verdict, Count>,
    guarantee: Option<String>,
    warnings: Vec<Problem>,
    error: Option<Problem>,
}

impl Summary {
    pub fn new(name: &str, config: &ShardConfig, held_back: Option<&'static str>) -> Self {
        let path = config.path.as_ref().map(|path| path.0.clone());
        Self { name: name.into(), driver: config.driver.name(), path, held_back, ..Self::default() }
    }

    pub fn is_held(&self) -> bool {
        self.held_back.is_some()
    }

    pub fn is_dry_run(&self) -> bool {
        self.held_back == Some(DRY_RUN)
    }

    pub fn root(&self) -> PathBuf {
        self.path.clone().unwrap_or_default().into()
    }

    pub fn fault(&self) -> Option<&Problem> {
        self.error.as_ref()
    }

    /// Entries that were passed over are reported, but are no failure of the sweep.
    pub fn succeeded(&self) -> bool {
        self.error.is_none()
    }

    pub fn fail(&mut self, fault: Problem) {
        self.error = Some(fault);
    }

    pub fn add(&mut self, done: WorkDone) {
        self.reclaimed_bytes += done.freed;
        self.removed_entries += done.removed;
        self.failed_entries += done.failed;
        self.evicted_while_protected += done.evicted_while_protected;
    }

    pub fn update(&mut self, report: &Report) {
        (self.used_bytes, self.protected_bytes) = (report.used.0, report.protected.0);
        (self.reclaimable_bytes, self.unrecognized_bytes) = (report.reclaimable.0, report.unrecognized.0);
        self.guarantee.clone_from(&report.guarantee);
        self.warnings.clone_from(&report.warnings);
    }

    pub fn render(&self) -> String {
        let [used, protected, reclaimable, reclaimed] =
            [self.used_bytes, self.protected_bytes, self.reclaimable_bytes, self.reclaimed_bytes].map(Bytes);
        let outcome = match (&self.error, self.held_back, self.driver) {
            (Some(error), ..) if self.reclaimed_bytes == 0 => format!("failed: {error}"),
            (Some(error), ..) => format!("reclaimed {reclaimed}, then failed: {error}"),
            (_, Some(why), "trim") => format!("would trim ({why})"),
            (_, Some(why), "directory") => format!("would reclaim {reclaimable} of {used} ({why})"),
            (_, Some(why), _) => format!("would reclaim {reclaimable} ({why})"),
            (.., "trim") => "trimmed".into(),
            (.., "directory") => {
                format!(
                    "reclaimed {reclaimed} from {} entries; {used} left, {protected} of it protected",
                    self.removed_entries
                )
            }
            _ => format!("reclaimed {reclaimed}"),
        };
        let reasons = self.reasons.iter().map(|(reason, count)| {
            format!(
                "  {:6} {:>9} entries {:>11}  {}",
                action(*reason),
                count.entries,
                Bytes(count.bytes),
                reason.explanation()
            )
        });
        let guarantee = self.guarantee.iter().filter(|_| self.is_held()).map(|text| format!("  note: {text}"));
        let warnings = self.warnings.iter().map(|warning| format!("  warning: {warning}"));
        let head = printable(&format!("{}: {outcome}", self.name));
        [head].into_iter().chain(reasons).chain(guarantee).chain(warnings).collect::<Vec<_>>().join("\n")
    }
}

pub fn action(reason: Verdict) -> &'static str {
    if reason.removes() { "remove" } else { "keep" }
}
