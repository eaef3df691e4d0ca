//! The stores that this process has open. A driver is rebuilt whenever its shard is edited,
//! and clients must not notice that, so the store and its server live here instead.

mod bucket;
mod members;
mod metrics;
mod secrets;
mod service;
mod settings;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use gleaner_cache::Access;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_daemon::probes::ProbeState;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Handle, Runtime};

pub use bucket::BucketConfig;
pub use metrics::Collector;
pub use secrets::SecretOptions;
pub use service::Service;
pub use settings::{Settings, StoreRequest};

use crate::config::AgentConfig;
use crate::host::lock;

/// How stores are served.
pub struct Hosting {
    pub address: IpAddr,
    pub access: Arc<Access>,
    /// Where the pool's other members are found. With none, each store is a cache by itself.
    pub cluster: Option<kube::Client>,
}

/// The default opens stores and serves none.
#[derive(Default)]
pub struct Stores {
    pub hosting: Option<Hosting>,
    open: Mutex<BTreeMap<String, Arc<Service>>>,
    /// Apart from the agent's own, so that no load of requests can make it miss a Lease's renewal.
    runtime: OnceLock<Option<Runtime>>,
}

impl Stores {
    pub fn new(hosting: Hosting) -> Self {
        Self { hosting: Some(hosting), open: Mutex::default(), runtime: OnceLock::new() }
    }

    /// The shard's store, opened unless it is open already, and set up as the order says.
    pub fn open(&self, context: &StoreRequest<'_>, config: &AgentConfig) -> Result<Arc<Service>, Problem> {
        let settings = Settings::new(context)?;
        let found = lock(&self.open).get(context.name).cloned();
        let service = match found.filter(|service| service.is_at(&settings.place)) {
            Some(service) => service,
            None => {
                self.close(context.name);
                let service = Service::open(
                    context.name,
                    &settings,
                    context.shard_dir,
                    config,
                    self.runtime()?,
                    self.hosting.is_some(),
                )?;
                lock(&self.open).insert(context.name.into(), service.clone());
                service
            }
        };
        service.configure(&settings, self.hosting.as_ref())?;
        Ok(service)
    }

    pub fn close(&self, shard: &str) {
        let service = lock(&self.open).remove(shard);
        service.inspect(|service| service.close());
    }

    /// Takes the pod out of its Service while a pool that had its quorum has lost it.
    /// One that is still forming does not, or the first agents of a rollout would wait for the rest.
    pub async fn show_readiness(&self, probe_state: &ProbeState) {
        let mut formed: BTreeSet<String> = BTreeSet::new();
        loop {
            tokio::time::sleep(Duration::from_secs(2)).await;
            let open = lock(&self.open).clone();
            let short =
                |service: &Service| service.serving().is_some_and(|serving| serving.pool.health().shortfall.is_some());
            formed.retain(|name| open.contains_key(name));
            for (shard, _) in open.iter().filter(|(_, service)| service.serving().is_some() && !short(service)) {
                if formed.insert(shard.clone()) {
                    tracing::info!(shard, "its pool has a quorum");
                }
            }
            probe_state.set_below_quorum(formed.iter().any(|name| short(&open[name])));
        }
    }

    fn runtime(&self) -> Result<&Handle, Problem> {
        let start = || {
            // Each segment and each connection takes a descriptor.
            let limit = getrlimit(Resource::Nofile);
            let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
            let threads = std::thread::available_parallelism().map_or(1, usize::from).min(16);
            Builder::new_multi_thread()
                .worker_threads(threads)
                .max_blocking_threads(64)
                .thread_name("store")
                .enable_all()
                .build()
                .ok()
        };
        let runtime = self.runtime.get_or_init(start).as_ref();
        runtime.map(Runtime::handle).ok_or_else(|| {
            Problem::new(Reason::NoThreads, "cannot start the store's threads: raise the agent's limits")
        })
    }
}

impl Drop for Stores {
    fn drop(&mut self) {
        self.runtime.take().flatten().into_iter().for_each(Runtime::shutdown_background);
    }
}
