//! What the unit tests of `run` share.

use std::sync::{Arc, Mutex};

use gleaner_crds::CacheShard;
use gleaner_daemon::cluster::CallError;
use k8s_openapi::api::core::v1::ObjectReference;
use serde_json::{Value, json};

use super::api_server::{ApiServer, Event};
use super::assignment::Assignment;
use super::cluster_view::ClusterView;

/// A hand-written directory shard named `s`, at generation 1, with `edits` made to its spec.
pub fn shard(edits: Value) -> CacheShard {
    let mut spec = json!({"nodeName": "a", "path": "/cache", "directory": {}});
    gleaner_e2e::fleet::merge(&mut spec, edits);
    serde_json::from_value(json!({"metadata": {"name": "s", "uid": "1", "generation": 1}, "spec": spec})).unwrap()
}

/// An assignment that leaves `shard` to its own spec.
pub fn assignment(shard: CacheShard) -> Assignment {
    Assignment {
        shard: Arc::new(shard),
        no_jobs: None,
        overlap: None,
        overlapping_pins: Vec::new(),
        cluster: Arc::default(),
        mounts: Arc::default(),
    }
}

/// An API server that holds `cluster`, and that may be down.
#[derive(Default)]
pub struct FakeApiServer {
    pub cluster: ClusterView,
    pub is_down: bool,
    pub events: Arc<Mutex<Vec<Event>>>,
}

impl ApiServer for FakeApiServer {
    fn read_cluster(&self) -> Result<ClusterView, CallError> {
        if self.is_down { Err(CallError::TimedOut) } else { Ok(self.cluster.clone()) }
    }

    fn record_event(&self, _shard: &ObjectReference, event: &Event) {
        self.events.lock().unwrap().push(event.clone());
    }
}
