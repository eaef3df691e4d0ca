//! The policy that the fleet works under, and the kinds of job that it gives rise to.

use serde_json::{Value, json};

use crate::cache::store;
use crate::fleet::{directory, never_hot, policy};
use crate::prometheus::load_only;

/// The policy's budget for the whole fleet.
pub const FLEET_TOKENS: u64 = 3;
/// The policy's budget for each node.
pub const NODE_TOKENS: u64 = 2;

/// One kind of job. Each is the work of one shard template.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Work {
    Eviction,
    Trim,
    /// The compaction of a store that is in no pool.
    Compaction,
    /// The compaction and hinted handoff of a pool's member.
    Pool,
    /// Sweeping orphans, and emptying the trash.
    Retain,
}

impl Work {
    pub const ALL: [Self; 5] = [Self::Eviction, Self::Trim, Self::Compaction, Self::Pool, Self::Retain];

    /// The name of the shard template, which is also the name of its directory in `/cache`.
    pub fn template(self) -> &'static str {
        match self {
            Self::Eviction => "files",
            Self::Trim => "ssd",
            Self::Compaction => "local",
            Self::Pool => "pool",
            Self::Retain => "pieces",
        }
    }

    /// How the names of the template's CacheShards start.
    pub fn shard_prefix(self) -> String {
        format!("p-{}-", self.template())
    }
}

/// The policy `p`.
pub fn manifest() -> Value {
    let shards = [
        directory("files", "/cache/files", json!({"eviction": {"pinned": ["pinned-*"]}})),
        directory("young", "/cache/young", json!({"eviction": {"minAge": "1d", "maxSize": 1}})),
        json!({"name": "ssd", "path": "/cache", "trim": {"minInterval": "2s"}, "hotWhen": never_hot()}),
        compacting_store("local", json!({"scope": "Node"})),
        compacting_store("pool", json!({"replicas": 3, "writeQuorum": 2, "hintedHandoff": true})),
        json!({
            "name": "pieces",
            "path": "/cache/pieces",
            "directory": {},
            // Each new filter starts the wait for a token again, so the interval must be longer than that wait.
            "retain": {"source": "catalog", "interval": "15s", "skewMargin": "1s", "trashFor": "1s"},
            "eviction": {"minAge": "0s", "emergencyPercent": 100, "pinned": ["pinned-*"]},
            "hotWhen": never_hot(),
        }),
    ];
    // The short `maxWait` keeps the stores, which always have much to free, from taking every token.
    let scheduling = json!({
        "fleetTokens": FLEET_TOKENS,
        "nodeTokens": {"base": NODE_TOKENS},
        "rescoreInterval": "5s",
        "maxWait": "2s",
    });
    policy("p", &shards, json!({"signals": load_only(), "scheduling": scheduling}))
}

/// A store that the writer makes compact every few seconds. Its live blobs are above `fillPercent`, so only `minAge`
/// keeps them from eviction. `maxRate` makes its jobs long enough to compete for tokens.
fn compacting_store(name: &str, mut settings: Value) -> Value {
    settings["memory"] = json!(0);
    settings["gc"] = json!({"fillPercent": 10, "compactPercent": 22, "maxRate": "4Mi"});
    let eviction = json!({"maxSize": "16Mi", "minAge": "1d"});
    store(json!({"name": name, "path": format!("/cache/{name}"), "store": settings, "eviction": eviction}))
}
