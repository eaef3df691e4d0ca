//! Reads the shards out of a manifest, for `sweep` and `serve`, which have no cluster to get them from.

use std::fmt;
use std::path::Path;

use anyhow::bail;
use gleaner_crds::manifest::{self, Content};
use gleaner_crds::policy::Mode;
use gleaner_crds::shard::ShardConfig;
use gleaner_crds::{CacheShard, GcPolicy};
use kube::ResourceExt;
use serde::{Serialize, Serializer};

use crate::driver::DriverContext;

/// A CacheShard, or one shard template of a GcPolicy.
pub struct ManifestShard {
    /// The CacheShard's name, or `POLICY/TEMPLATE`.
    pub name: String,
    pub config: ShardConfig,
    /// Why the shard is only surveyed, if it is.
    pub held_back: Option<HeldBack>,
}

/// Why nothing is changed in a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeldBack {
    Suspended,
    Observing,
    DryRun,
}

impl fmt::Display for HeldBack {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Suspended => "suspended",
            Self::Observing => "mode Observe",
            Self::DryRun => "dry run",
        })
    }
}

impl Serialize for HeldBack {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The three settings that stop a shard from being changed.
struct StopSwitches {
    suspend: bool,
    observe: bool,
    dry_run: bool,
}

impl StopSwitches {
    fn held_back(&self) -> Option<HeldBack> {
        if self.suspend {
            Some(HeldBack::Suspended)
        } else if self.observe {
            Some(HeldBack::Observing)
        } else if self.dry_run {
            Some(HeldBack::DryRun)
        } else {
            None
        }
    }
}

impl ManifestShard {
    pub fn driver_context(&self) -> DriverContext<'_> {
        DriverContext {
            name: &self.name,
            config: &self.config,
            allows_changes: self.held_back.is_none(),
            lists_entries: self.held_back.is_some(),
            died_during_job: false,
            previous_status: None,
            object: None,
            overlapping_pins: &[],
        }
    }

    fn from_policy(policy: &GcPolicy) -> impl Iterator<Item = Self> {
        let spec = &policy.spec;
        let switches = StopSwitches {
            suspend: spec.suspend,
            observe: spec.scheduling.mode == Mode::Observe,
            dry_run: spec.dry_run,
        };
        spec.shards.iter().map(move |template| Self {
            name: format!("{}/{}", policy.name_any(), template.name.0),
            config: template.config.clone(),
            held_back: switches.held_back(),
        })
    }

    fn from_cache_shard(shard: &CacheShard) -> Self {
        let spec = &shard.spec;
        let switches = StopSwitches { suspend: spec.suspend, observe: spec.observe, dry_run: spec.dry_run };
        Self { name: shard.name_any(), config: spec.config.clone(), held_back: switches.held_back() }
    }
}

/// Returns the shards in the order in which to work on them. It fails unless the whole manifest is valid.
pub fn read(file: &Path) -> anyhow::Result<Vec<ManifestShard>> {
    let mut shards: Vec<ManifestShard> = Vec::new();
    for document in manifest::read(file)? {
        match document.content {
            Content::Policy(policy) => shards.extend(ManifestShard::from_policy(&policy)),
            Content::Shard(shard) => shards.push(ManifestShard::from_cache_shard(&shard)),
            Content::Invalid(errors) => {
                let lines: String = errors.iter().map(|error| format!("\n  {error}")).collect();
                bail!("{} is invalid:{lines}", document.title);
            }
            Content::Foreign => {}
        }
    }
    if shards.is_empty() {
        bail!("holds no GcPolicy or CacheShard");
    }
    for shard in &shards {
        if shards.iter().filter(|other| other.name == shard.name).count() > 1 {
            bail!("{} is defined twice: rename or remove one", shard.name);
        }
    }
    // A trim goes last, so that it covers the space that the other shards have freed.
    shards.sort_by_key(|shard| shard.config.driver.works_on_free_space());
    Ok(shards)
}
