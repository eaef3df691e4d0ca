//! The scoreboard: a policy's whole ranking, kept in a ConfigMap.
//!
//! Only the leader knows what Prometheus said and who has waited how long.
//! Publishing that as one object lets `gleaner explain` work wherever kubectl
//! does, at the cost of one write for the fleet rather than one for each node.

use std::io::Read;

use anyhow::Context;
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use gleaner_crds::policy::Skip;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::schedule::{Name, Terms, Tokens};

/// The key in the ConfigMap's `binaryData`.
pub const KEY: &str = "scoreboard";
/// The value is this line, then gzipped JSON.
const VERSION: &[u8] = b"v1\n";
/// A ConfigMap holds 1 MiB.
const MAX_STORED: usize = 1_000_000;
const MAX_JSON: u64 = 256 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Scoreboard {
    pub time: Timestamp,
    /// The shards that have work, best first.
    pub rows: Vec<Row>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Row {
    pub node: Name,
    pub shard: Name,
    /// Its name in the policy's `shards`, or else the CacheShard's.
    pub entry: Name,
    /// From 0 to 1000.
    pub score: i32,
    pub terms: Terms,
    pub reclaimable_bytes: i64,
    pub pressure_percent: Option<i32>,
    pub node_tokens: Tokens,
    pub urgent: bool,
    /// `None` while it holds a token.
    pub skip: Option<Skip>,
}

/// The ConfigMap that holds `policy`'s scoreboard.
pub fn name(policy: &str) -> String {
    format!("gleaner-scoreboard-{policy}")
}

impl Scoreboard {
    /// Drops the lowest scores if they do not all fit.
    pub fn encode(mut self) -> anyhow::Result<Vec<u8>> {
        loop {
            let mut encoder = GzEncoder::new(VERSION.to_vec(), Compression::default());
            serde_json::to_writer(std::io::BufWriter::new(&mut encoder), &self)?;
            let bytes = encoder.finish()?;
            if bytes.len() <= MAX_STORED {
                return Ok(bytes);
            }
            self.rows.truncate(self.rows.len() / 2);
        }
    }

    pub fn decode(bytes: &[u8]) -> anyhow::Result<Self> {
        let packed = bytes.strip_prefix(VERSION).context("it is in a newer format: upgrade this command")?;
        Ok(serde_json::from_reader(std::io::BufReader::new(GzDecoder::new(packed).take(MAX_JSON)))?)
    }
}
