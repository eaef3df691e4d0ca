//! What one cycle is to do: which source it reads, which filters it builds, and which shards get them.

use std::collections::BTreeMap;
use std::sync::Arc;

use gleaner_crds::CacheShard;
use gleaner_crds::retain::Audience;
use jiff::Timestamp;
use kube::ResourceExt;

use crate::retain::sample::ShardNodes;
use crate::retain::source::Source;

/// The work of one cycle. The manager fixes it before the cycle starts.
pub struct Assignment {
    pub source: Arc<Source>,
    /// The cycle's name.
    pub session: String,
    pub start_time: Timestamp,
    /// The sequence number of the cycle's filters, which is above that of any filter that their shards have.
    pub sequence: u64,
    /// The seed of the filters' hash.
    pub seed: u64,
    pub filters: BTreeMap<Audience, PlannedFilter>,
    pub shard_nodes: ShardNodes,
}

/// One filter to be built. The shards of a pool share one.
pub struct PlannedFilter {
    /// The node whose keys it holds. A pool's filter has none, and holds the keys of every node.
    pub node: Option<String>,
    pub false_positive_percent: u32,
    /// True if the shard has no `keyPattern`.
    pub keys_are_file_names: bool,
    pub recipients: Vec<Recipient>,
}

/// A shard that is to get a filter.
pub struct Recipient {
    /// The name of its CacheShard.
    pub name: String,
    pub uid: String,
    pub node: String,
    /// The identity of its directory, if its agent has reported one.
    pub directory_id: Option<String>,
    pub only_observes: bool,
    /// The shard's run request, which this cycle answers.
    pub run_request: Option<String>,
}

/// Groups shards by the filter that they need. Where shards share a filter, the first one's settings apply.
pub fn plan_filters<'a>(shards: impl Iterator<Item = &'a CacheShard>) -> BTreeMap<Audience, PlannedFilter> {
    let mut filters = BTreeMap::new();
    for shard in shards {
        let Some(audience) = shard.audience() else { continue };
        let Some(retain) = &shard.spec.config.retain else { continue };
        let filter = filters.entry(audience).or_insert_with(|| PlannedFilter {
            node: shard.retained_node().map(String::from),
            false_positive_percent: retain.false_positive_percent.unsigned_abs(),
            keys_are_file_names: retain.key_pattern.is_none(),
            recipients: Vec::new(),
        });
        filter.recipients.push(Recipient {
            name: shard.name_any(),
            uid: shard.uid().unwrap_or_default(),
            node: shard.spec.node_name.clone(),
            directory_id: ShardNodes::directory_id_of(shard).map(String::from),
            only_observes: shard.spec.only_observes(),
            run_request: shard.run_request(),
        });
    }
    filters
}
