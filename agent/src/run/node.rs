//! What all the workers of one agent share.

use std::time::Duration;

use super::api_server::ApiServer;
use super::emergency::EmergencySlot;
use super::grant_watcher::GrantWatcher;
use super::metrics::Metrics;
use crate::factory::DriverFactory;

/// The parts of the agent that exist once on a node, however many shards it has.
pub struct NodeContext {
    /// Names this process. A token is confirmed to one process, so a restarted agent cannot use an old one.
    pub identity: String,
    pub factory: DriverFactory,
    pub grants: GrantWatcher,
    pub emergency_slot: EmergencySlot,
    pub api_server: Box<dyn ApiServer>,
    pub metrics: Metrics,
    /// The shortest time between routine surveys of a shard.
    pub survey_interval: Duration,
}
