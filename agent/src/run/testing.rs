//! What the unit tests of `run` share.

use std::sync::{Arc, Mutex};

use gleaner_crds::{CacheShard, GcPolicy};
use gleaner_daemon::cluster::CallError;
use k8s_openapi::api::core::v1::ObjectReference;
use serde_json::{Value, json};

use super::api_server::{ApiServer, Event};

/// A hand-written directory shard named `s`, at generation 1, with `edits` made to its spec.
pub fn shard(edits: Value) -> CacheShard {
    let mut spec = json!({"nodeName": "a", "path": "/cache", "directory": {}});
    gleaner_e2e::fleet::merge(&mut spec, edits);
    serde_json::from_value(json!({"metadata": {"name": "s", "uid": "1", "generation": 1}, "spec": spec})).unwrap()
}

/// An API server that holds no policy, and that may be down.
#[derive(Default)]
pub struct FakeApiServer {
    pub is_down: bool,
    pub events: Arc<Mutex<Vec<Event>>>,
}

impl ApiServer for FakeApiServer {
    fn read_policy(&self, _name: &str) -> Result<Option<GcPolicy>, CallError> {
        if self.is_down { Err(CallError::TimedOut) } else { Ok(None) }
    }

    fn record_event(&self, _shard: &ObjectReference, event: &Event) {
        self.events.lock().unwrap().push(event.clone());
    }
}
