//! The scoreboard: a policy's whole ranking, kept in a ConfigMap.
//!
//! Only the leader knows what Prometheus said and how long each shard has waited. Publishing that as one object lets
//! `gleaner status` and `gleaner explain` work wherever kubectl does. It costs one write for the fleet, where a field
//! in each shard's status would cost one for each node.

use std::io::{BufReader, BufWriter, Read};

use anyhow::Context;
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use gleaner_crds::policy::Skip;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::schedule::{Name, Terms, Tokens};

/// The key of the scoreboard in the ConfigMap's `binaryData`.
pub const CONFIG_MAP_KEY: &str = "scoreboard";
/// The stored value is this line, followed by gzipped JSON.
const VERSION_LINE: &[u8] = b"v1\n";
/// A ConfigMap holds at most 1 MiB.
const MAX_STORED_BYTES: usize = 1_000_000;
/// A reader decompresses no more than this, whatever has been put in the ConfigMap.
const MAX_JSON_BYTES: u64 = 256 << 20;

/// One policy's ranking at one moment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Scoreboard {
    /// When the leader took this copy of the ranking.
    pub time: Timestamp,
    /// The shards that have work, best first.
    pub rows: Vec<Row>,
}

/// One shard in the ranking.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Row {
    pub node: Name,
    /// The name of the CacheShard.
    pub shard: Name,
    /// The name of the shard's template in the policy's `shards`. A shard with no template has its own name here.
    pub entry: Name,
    /// The score, from 0 to 1000.
    pub score: i32,
    /// The terms that the score is made of.
    pub terms: Terms,
    pub reclaimable_bytes: i64,
    /// How busy the shard's disk is. `None` if there is no signal.
    pub pressure_percent: Option<i32>,
    /// The tokens that the node may hold under that pressure.
    pub node_tokens: Tokens,
    /// Whether the shard goes ahead of every score.
    pub urgent: bool,
    /// Why the shard holds no token. `None` while it holds one.
    pub skip: Option<Skip>,
}

/// The name of the ConfigMap that holds `policy`'s scoreboard.
pub fn config_map_name(policy: &str) -> String {
    format!("gleaner-scoreboard-{policy}")
}

impl Scoreboard {
    /// Produces the value to store under [`CONFIG_MAP_KEY`]. The lowest scores are dropped if the rows do not all fit.
    pub fn encode(mut self) -> anyhow::Result<Vec<u8>> {
        loop {
            let mut encoder = GzEncoder::new(VERSION_LINE.to_vec(), Compression::default());
            serde_json::to_writer(BufWriter::new(&mut encoder), &self)?;
            let bytes = encoder.finish()?;
            if bytes.len() <= MAX_STORED_BYTES {
                return Ok(bytes);
            }
            self.rows.truncate(self.rows.len() / 2);
        }
    }

    /// Reads a value that [`Self::encode`] produced, in this release or an earlier one.
    pub fn decode(bytes: &[u8]) -> anyhow::Result<Self> {
        let gzipped = bytes.strip_prefix(VERSION_LINE).context("it is in a newer format: upgrade this command")?;
        let json = GzDecoder::new(gzipped).take(MAX_JSON_BYTES);
        Ok(serde_json::from_reader(BufReader::new(json))?)
    }
}
