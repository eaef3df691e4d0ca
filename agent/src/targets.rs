//! The shards in a manifest, for the commands that need no cluster.

use std::path::Path;

use anyhow::bail;
use gleaner_crds::manifest::{self, Content};
use gleaner_crds::policy::Mode;
use gleaner_crds::shard::ShardConfig;
use kube::ResourceExt;

use crate::driver::DriverContext;

pub const DRY_RUN: &str = "dry run";

/// One shard of the manifest.
pub struct Target {
    pub name: String,
    pub config: ShardConfig,
    /// Why it is only looked at, if so.
    pub held: Option<&'static str>,
}

impl Target {
    pub fn context(&self) -> DriverContext<'_> {
        let allows_changes = self.held.is_none();
        DriverContext {
            name: &self.name,
            config: &self.config,
            allows_changes,
            lists_entries: !allows_changes,
            died_during_job: false,
            previous_status: None,
            object: None,
        }
    }
}

/// Nothing is done unless the whole manifest is valid.
pub fn read(file: &Path, rehearse: bool) -> anyhow::Result<Vec<Target>> {
    let held = |suspend, observe, dry_run| {
        let reasons = [(rehearse, DRY_RUN), (suspend, "suspended"), (observe, "mode Observe"), (dry_run, DRY_RUN)];
        reasons.into_iter().find_map(|(applies, reason)| bool::then_some(applies, reason))
    };
    let mut targets: Vec<Target> = Vec::new();
    for document in manifest::read(file)? {
        match document.content {
            Content::Policy(policy) => targets.extend(policy.spec.shards.iter().map(|shard| Target {
                name: format!("{}/{}", policy.name_any(), shard.name.0),
                config: shard.config.clone(),
                held: held(policy.spec.suspend, policy.spec.scheduling.mode == Mode::Observe, policy.spec.dry_run),
            })),
            Content::Shard(shard) => {
                let held = held(shard.spec.suspend, shard.spec.observe, shard.spec.dry_run);
                targets.push(Target { name: shard.name_any(), config: shard.spec.config, held });
            }
            Content::Invalid(problems) => {
                bail!(
                    "{} is invalid:{}",
                    document.title,
                    problems.iter().map(|problem| format!("\n  {problem}")).collect::<String>()
                )
            }
            Content::Foreign => {}
        }
    }
    if targets.is_empty() {
        bail!("holds no GcPolicy or CacheShard");
    }
    if let Some(twice) =
        targets.iter().find(|target| targets.iter().filter(|other| other.name == target.name).count() > 1)
    {
        bail!("{} is defined twice: rename or remove one", twice.name);
    }
    // A trim comes after whatever frees space.
    targets.sort_by_key(|target| target.config.driver.works_on_free_space());
    Ok(targets)
}
