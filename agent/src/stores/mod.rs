//! The stores that this process has open.
//!
//! A shard's driver is rebuilt whenever its spec is edited, and the store's clients must not notice that. So the store
//! and its server live here, and the `store` driver only borrows them to collect their garbage.

mod bucket;
mod metrics;
mod open_store;
mod peers;
mod secrets;
mod server;
mod settings;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_daemon::probes::ProbeState;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Handle, Runtime};

pub use metrics::StoreCollector;
pub use open_store::OpenStore;
pub use secrets::SecretOptions;
pub use server::ServerOptions;
pub use settings::StoreRequest;

use crate::config::AgentConfig;
use crate::host::lock;
use settings::Settings;

const READINESS_CHECK_INTERVAL: Duration = Duration::from_secs(2);
const MAX_SERVER_THREADS: usize = 16;
const MAX_BLOCKING_THREADS: usize = 64;

/// Opens, reconfigures and closes stores by the name of their shard.
/// The default opens stores without serving them, which is what `sweep` needs.
#[derive(Default)]
pub struct Stores {
    /// How the stores are served, if they are.
    pub server_options: Option<ServerOptions>,
    by_shard: Mutex<BTreeMap<String, Arc<OpenStore>>>,
    /// The stores' own Tokio runtime, so that no load of requests can delay the agent's reads of its Lease.
    /// It is started with the first store, and is `None` if that failed.
    runtime: OnceLock<Option<Runtime>>,
}

impl Stores {
    /// Stores that each get a server.
    pub fn served(server_options: ServerOptions) -> Self {
        Self { server_options: Some(server_options), by_shard: Mutex::default(), runtime: OnceLock::new() }
    }

    pub fn are_served(&self) -> bool {
        self.server_options.is_some()
    }

    /// Opens the store that `request` describes, unless it is open already, and applies the request's settings to it.
    pub fn open(&self, request: &StoreRequest<'_>, config: &AgentConfig) -> Result<Arc<OpenStore>, Problem> {
        let settings = Settings::new(request)?;
        let already_open = lock(&self.by_shard).get(request.name).cloned();
        let store = match already_open.filter(|store| store.location == settings.location) {
            Some(store) => store,
            None => {
                self.close(request.name);
                let store = OpenStore::open(request, &settings, config, self.runtime()?, self.are_served())?;
                lock(&self.by_shard).insert(request.name.into(), store.clone());
                store
            }
        };
        store.configure(&settings, self.server_options.as_ref())?;
        Ok(store)
    }

    /// Closes the store of `shard`, if it has one open.
    pub fn close(&self, shard: &str) {
        let removed = lock(&self.by_shard).remove(shard);
        if let Some(store) = removed {
            store.close();
        }
    }

    /// Fails the readiness probe while a pool that once had its quorum has lost it, which takes the pod out of its Service.
    /// A pool that is still forming does not fail the probe, or the first agents of a rollout would wait for the rest.
    pub async fn track_readiness(&self, probe_state: &ProbeState) {
        let mut once_had_quorum: BTreeSet<String> = BTreeSet::new();
        loop {
            tokio::time::sleep(READINESS_CHECK_INTERVAL).await;
            let stores = lock(&self.by_shard).clone();
            once_had_quorum.retain(|shard| stores.contains_key(shard));

            let mut has_lost_quorum = false;
            for (shard, store) in &stores {
                let Some(server) = store.server() else { continue };
                if server.pool.health().not_ready_cause.is_some() {
                    has_lost_quorum |= once_had_quorum.contains(shard);
                } else if once_had_quorum.insert(shard.clone()) {
                    tracing::info!(shard, "its pool has a quorum");
                }
            }
            probe_state.set_below_quorum(has_lost_quorum);
        }
    }

    fn all(&self) -> Vec<Arc<OpenStore>> {
        lock(&self.by_shard).values().cloned().collect()
    }

    fn runtime(&self) -> Result<&Handle, Problem> {
        match self.runtime.get_or_init(|| start_runtime().ok()) {
            Some(runtime) => Ok(runtime.handle()),
            None => Err(Problem::new(Reason::NoThreads, "cannot start the store's threads: raise the agent's limits")),
        }
    }
}

impl Drop for Stores {
    fn drop(&mut self) {
        if let Some(Some(runtime)) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

fn start_runtime() -> std::io::Result<Runtime> {
    // Each segment and each connection takes a file descriptor, so the soft limit is raised to the hard one.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });

    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Builder::new_multi_thread()
        .worker_threads(cores.min(MAX_SERVER_THREADS))
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .thread_name("store")
        .enable_all()
        .build()
}
