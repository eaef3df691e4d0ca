//! One open store: its blobs, its housekeeping thread, and its server if it has one.
//!
//! Housekeeping is the periodic sync and checkpoint, and the eviction from the memory tier. It needs no token.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;

use gleaner_cache::{Bucket, DiskShard, Shard};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_store::{Dir, Error, Store, system_clock};
use tokio::runtime::Handle;

use super::bucket;
use super::server::{RunningServer, ServerHandle, ServerOptions};
use super::settings::{Location, Settings, StoreRequest};
use crate::config::AgentConfig;
use crate::host::{ShardDir, lock};

/// A store that stays open for as long as its shard exists and its location stays the same.
pub struct OpenStore {
    /// The blobs, on disk or in a bucket.
    pub blobs: Arc<dyn Shard>,
    /// The engine behind `blobs`, if the blobs are on disk.
    pub engine: Option<Arc<Store>>,
    /// The runtime on which the store's network calls run.
    pub runtime: Handle,
    pub(super) location: Location,
    server: Mutex<Option<RunningServer>>,
    /// The error from the last sync or checkpoint, if that failed.
    housekeeping_error: Mutex<Option<String>>,
    is_closed: AtomicBool,
}

impl OpenStore {
    pub(super) fn open(
        request: &StoreRequest<'_>,
        settings: &Settings,
        config: &AgentConfig,
        runtime: &Handle,
        is_served: bool,
    ) -> Result<Arc<Self>, Problem> {
        let mut engine = None;
        let blobs: Arc<dyn Shard> = match &settings.location {
            // Only the process that serves a bucket knows which blobs are protected, and nothing shows whether one is running.
            Location::Bucket(_) if !is_served => {
                let message = "a bucket is collected by the process that serves it: use `run` or `serve`";
                return Err(Problem::new(Reason::NotServed, message));
            }
            Location::Bucket(name) => {
                let endpoint = bucket::endpoint(config.bucket(name)?, request.name)?;
                let opened = runtime.block_on(Bucket::open(endpoint, settings.limits.clone(), system_clock()));
                Arc::new(opened.map_err(|error| Problem::new(Reason::BucketUnreachable, error.to_string()))?)
            }
            Location::Disk(_) => {
                let shard_dir = request.shard_dir.expect("a location on disk comes from a shard's directory");
                let opened = open_on_disk(shard_dir, settings)?;
                engine = Some(opened.clone());
                Arc::new(DiskShard::new(opened))
            }
        };
        let store = Arc::new(Self {
            blobs,
            engine,
            runtime: runtime.clone(),
            location: settings.location.clone(),
            server: Mutex::default(),
            housekeeping_error: Mutex::default(),
            is_closed: AtomicBool::new(false),
        });

        if is_served {
            let store = store.clone();
            thread::Builder::new()
                .name("housekeeping".into())
                .spawn(move || store.run_housekeeping())
                .map_err(|error| Problem::new(Reason::NoThreads, format!("cannot start a thread: {error}")))?;
        }
        Ok(store)
    }

    /// The store's server, if it is listening.
    pub fn server(&self) -> Option<ServerHandle> {
        lock(&self.server).as_ref().map(RunningServer::handle)
    }

    /// Why the last sync or checkpoint failed, if it did.
    pub fn housekeeping_error(&self) -> Option<String> {
        lock(&self.housekeeping_error).clone()
    }

    /// Tells the pool which failure domain this member is in.
    pub fn set_failure_domain(&self, domain: Option<&String>) {
        if let Some(server) = &mut *lock(&self.server) {
            server.set_failure_domain(domain);
        }
    }

    /// Applies `settings`. The server is restarted only if its port or its pool has changed.
    pub(super) fn configure(&self, settings: &Settings, options: Option<&ServerOptions>) -> Result<(), Problem> {
        self.blobs.set_limits(settings.limits.clone());
        let Some(options) = options else { return Ok(()) };

        let can_keep_server = lock(&self.server).as_ref().is_some_and(|server| server.can_serve(settings));
        if !can_keep_server {
            self.stop_server();
            let started = RunningServer::start(self.blobs.clone(), settings, options, &self.runtime)?;
            *lock(&self.server) = Some(started);
        }
        if let Some(server) = &mut *lock(&self.server) {
            server.reconfigure(settings);
        }
        Ok(())
    }

    pub(super) fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.stop_server();
        if let Err(error) = self.blobs.close() {
            tracing::warn!(%error, "the store was not closed cleanly, and will open as after a kill");
        }
    }

    fn stop_server(&self) {
        let server = lock(&self.server).take();
        if let Some(server) = server {
            self.runtime.block_on(server.stop());
        }
    }

    /// Each call of `wait_and_housekeep` first waits for up to a second, so this loop does not spin.
    fn run_housekeeping(&self) {
        while !self.is_closed.load(Relaxed) {
            let error = self.blobs.wait_and_housekeep().err().map(|error| error.to_string());
            let mut last_error = lock(&self.housekeeping_error);
            if let Some(error) = &error
                && last_error.is_none()
            {
                tracing::warn!(error, "cannot save the store's state");
            }
            *last_error = error;
        }
    }
}

fn open_on_disk(shard_dir: &ShardDir, settings: &Settings) -> Result<Arc<Store>, Problem> {
    let open = || {
        let dir = Dir::new(shard_dir.root.open_dir(Path::new(""))?)?;
        Store::open(dir, settings.limits.clone(), system_clock())
    };
    open().map_err(|error| {
        let reason = match error {
            Error::Held => Reason::StoreHeld,
            Error::TooNew(_) => Reason::StoreTooNew,
            _ => Reason::StoreUnreadable,
        };
        Problem::new(reason, format!("{}: {error}", shard_dir.root.path.display()))
    })
}
