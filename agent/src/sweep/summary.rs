//! What a sweep did to one shard, as JSON and as text.

use std::collections::BTreeMap;
use std::path::PathBuf;

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason, escape_control_chars};
use gleaner_crds::shard::DriverConfig;
use serde::{Serialize, Serializer};

use crate::driver::listing::{ListedEntry, Verdict};
use crate::driver::{Report, WorkDone};
use crate::manifest_shards::{HeldBack, ManifestShard};

/// One item of `shards` in the JSON output. Scripts depend on the names of these fields.
#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub name: String,
    #[serde(serialize_with = "driver_name")]
    driver: DriverConfig,
    path: Option<String>,
    held_back: Option<HeldBack>,
    #[serde(skip)]
    has_retain: bool,
    used_bytes: u64,
    protected_bytes: u64,
    reclaimable_bytes: u64,
    unrecognized_bytes: u64,
    pub reclaimed_bytes: u64,
    removed_entries: u64,
    failed_entries: u64,
    evicted_while_protected: u64,
    /// In a dry run, how much has each verdict.
    #[serde(rename = "reasons", skip_serializing_if = "BTreeMap::is_empty")]
    by_verdict: BTreeMap<Verdict, VerdictTotal>,
    guarantee: Option<String>,
    warnings: Vec<Problem>,
    error: Option<Problem>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
struct VerdictTotal {
    entries: u64,
    bytes: u64,
}

fn driver_name<S: Serializer>(driver: &DriverConfig, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(driver.name())
}

impl Summary {
    pub fn new(shard: &ManifestShard) -> Self {
        Self {
            name: shard.name.clone(),
            driver: shard.config.driver.clone(),
            path: shard.config.path.as_ref().map(|path| path.0.clone()),
            held_back: shard.held_back,
            has_retain: shard.config.retain.is_some(),
            ..Self::default()
        }
    }

    pub fn is_held_back(&self) -> bool {
        self.held_back.is_some()
    }

    pub fn is_dry_run(&self) -> bool {
        self.held_back == Some(HeldBack::DryRun)
    }

    /// The shard's path, which is empty if it has none.
    pub fn path(&self) -> PathBuf {
        self.path.clone().unwrap_or_default().into()
    }

    /// Why the shard failed, if it did.
    pub fn problem(&self) -> Option<&Problem> {
        self.error.as_ref()
    }

    pub fn fail(&mut self, problem: Problem) {
        self.error = Some(problem);
    }

    pub fn add(&mut self, done: WorkDone) {
        self.reclaimed_bytes += done.freed;
        self.removed_entries += done.removed;
        self.failed_entries += done.failed;
        self.evicted_while_protected += done.evicted_while_protected;
    }

    /// Counts one line of a dry run.
    pub fn count_listed(&mut self, entry: &ListedEntry<'_>) {
        let total = self.by_verdict.entry(entry.verdict).or_default();
        total.entries += 1;
        total.bytes += entry.bytes;
    }

    pub fn update(&mut self, report: &Report) {
        self.used_bytes = report.used.0;
        self.protected_bytes = report.protected.0;
        self.reclaimable_bytes = report.reclaimable.0;
        self.unrecognized_bytes = report.unrecognized.0;
        self.guarantee.clone_from(&report.guarantee);
        self.warnings.clone_from(&report.warnings);
        if self.has_retain {
            let message = "retain is left out, because it needs a controller: in a cluster, files that are kept here \
                           may be swept. To see which, apply the policy with dryRun: true and run `gleaner-agent orphans`";
            self.warnings.push(Problem::new(Reason::RetainSkipped, message));
        }
    }

    pub fn to_text(&self) -> String {
        let mut lines = vec![escape_control_chars(&format!("{}: {}", self.name, self.outcome()))];
        for (verdict, total) in &self.by_verdict {
            let action = verdict.action();
            let size = Bytes(total.bytes);
            lines.push(format!("  {action:6} {:>9} entries {size:>11}  {}", total.entries, verdict.explanation()));
        }
        if let Some(guarantee) = &self.guarantee
            && self.is_held_back()
        {
            lines.push(format!("  note: {guarantee}"));
        }
        for warning in &self.warnings {
            lines.push(format!("  warning: {warning}"));
        }
        lines.join("\n")
    }

    fn outcome(&self) -> String {
        let used = Bytes(self.used_bytes);
        let protected = Bytes(self.protected_bytes);
        let reclaimable = Bytes(self.reclaimable_bytes);
        let reclaimed = Bytes(self.reclaimed_bytes);

        if let Some(error) = &self.error {
            return if self.reclaimed_bytes == 0 {
                format!("failed: {error}")
            } else {
                format!("reclaimed {reclaimed}, then failed: {error}")
            };
        }
        match &self.driver {
            DriverConfig::Directory(_) => match self.held_back {
                Some(why) => format!("would reclaim {reclaimable} of {used} ({why})"),
                None => format!(
                    "reclaimed {reclaimed} from {} entries; {used} left, {protected} of it protected",
                    self.removed_entries
                ),
            },
            DriverConfig::Trim(_) => match self.held_back {
                Some(why) => format!("would trim ({why})"),
                None => "trimmed".into(),
            },
            DriverConfig::Hook(_) | DriverConfig::Store(_) | DriverConfig::Unknown => match self.held_back {
                Some(why) => format!("would reclaim {reclaimable} ({why})"),
                None => format!("reclaimed {reclaimed}"),
            },
        }
    }
}
