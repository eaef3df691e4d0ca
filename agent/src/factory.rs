//! Builds the driver that a shard's configuration names. This is the one module that knows every driver.

use std::path::PathBuf;
use std::sync::Arc;

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::retain::Retain;
use gleaner_crds::shard::DriverConfig;
use tokio::runtime::Handle;

use crate::config::AgentConfig;
use crate::driver::directory::DirectoryDriver;
use crate::driver::hook::HookDriver;
use crate::driver::store::StoreDriver;
use crate::driver::trim::TrimDriver;
use crate::driver::{Driver, DriverContext, retain};
use crate::host::{Host, ShardDir};
use crate::stores::{StoreRequest, Stores};

/// What all of a process's drivers share, and are built from.
pub struct DriverFactory {
    pub host: Arc<Host>,
    pub config: AgentConfig,
    pub stores: Arc<Stores>,
    /// The socket of the trim helper. With none, the agent trims by itself.
    pub trim_socket: Option<PathBuf>,
    pub runtime: Handle,
    /// How much memory each directory driver may use for its list of entries to evict.
    pub shortlist_bytes: usize,
}

/// A driver that is ready for its first survey.
pub struct OpenedDriver {
    pub driver: Box<dyn Driver>,
    /// The shard's directory. A hook, or a store in a bucket, may have none.
    pub shard_dir: Option<ShardDir>,
}

impl DriverFactory {
    /// Opens the shard's directory and builds its driver. Drop the shard's previous driver first.
    pub fn open(&self, context: &DriverContext<'_>) -> Result<OpenedDriver, Problem> {
        let is_store = context.config.driver.store().is_some();
        if is_store && (context.allows_changes || self.stores.are_served()) {
            self.host.create_shard_dir(context.config);
        }
        // The path is held before the driver checks its settings. A shard with a mistake in them must still hold
        // its path, or an overlapping shard could remove what this one was meant to pin.
        let shard_dir = self.open_and_hold_path(context);
        if !is_store || shard_dir.is_err() {
            self.stores.close(context.name);
        }
        let shard_dir = shard_dir?;
        let driver = self.build(context, shard_dir.as_ref())?;
        Ok(OpenedDriver { driver, shard_dir })
    }

    /// Closes the shard's store and releases its path. Both outlive a driver, which is rebuilt after every edit.
    pub fn close(&self, shard: &str) {
        self.stores.close(shard);
        self.host.held_paths.release(shard);
    }

    fn open_and_hold_path(&self, context: &DriverContext<'_>) -> Result<Option<ShardDir>, Problem> {
        let shard_dir = self.host.open_shard_dir(context.config);
        match &shard_dir {
            Ok(Some(dir)) if context.config.driver.needs_exclusive_path() => {
                self.host.held_paths.hold(context.name, &dir.root, &dir.mount)?;
            }
            _ => self.host.held_paths.release(context.name),
        }
        shard_dir
    }

    fn build(&self, context: &DriverContext<'_>, shard_dir: Option<&ShardDir>) -> Result<Box<dyn Driver>, Problem> {
        // The CRD demands a path for the drivers that call this, so only a later release can leave it out.
        let required_dir = || shard_dir.cloned().ok_or_else(unknown_driver);
        match &context.config.driver {
            DriverConfig::Directory(spec) => {
                let dir = required_dir()?;
                let driver = DirectoryDriver::new(spec, context, dir.clone(), self.host.clone(), self.shortlist_bytes)?;
                let Some(retain) = active_retain(context) else { return Ok(Box::new(driver)) };
                let files = retain::DirectoryFiles::open(context, dir.clone())?;
                self.with_retain(Box::new(driver), Box::new(files), retain, context, &dir)
            }
            DriverConfig::Trim(spec) => {
                Ok(Box::new(TrimDriver::new(*spec, context, required_dir()?, self.trim_socket.clone())?))
            }
            DriverConfig::Hook(spec) => {
                Ok(Box::new(HookDriver::new(spec, context, &self.config, self.runtime.clone())?))
            }
            DriverConfig::Store(spec) => {
                let eviction = context.config.eviction.clone().unwrap_or_default();
                let request = StoreRequest { name: context.name, spec, eviction, object: context.object, shard_dir };
                let store = self.stores.open(&request, &self.config)?;
                let blobs = retain::StoreBlobs::of(store.clone());
                let driver = StoreDriver::new(spec, context, shard_dir.cloned(), store, &self.stores);
                match (active_retain(context), shard_dir) {
                    (Some(retain), Some(dir)) => {
                        self.with_retain(Box::new(driver), Box::new(blobs), retain, context, dir)
                    }
                    _ => Ok(Box::new(driver)),
                }
            }
            DriverConfig::Unknown => Err(unknown_driver()),
        }
    }

    /// Wraps `driver` in one that also removes the `contents` that retain's source no longer lists.
    fn with_retain(
        &self,
        driver: Box<dyn Driver>,
        contents: Box<dyn retain::ShardContents>,
        spec: &Retain,
        context: &DriverContext<'_>,
        shard_dir: &ShardDir,
    ) -> Result<Box<dyn Driver>, Problem> {
        let sweeper = retain::Sweeper::new(spec, context, contents, shard_dir, &self.host, &self.runtime)?;
        Ok(Box::new(retain::RetainDriver::new(driver, sweeper)))
    }
}

/// The shard's `retain` settings, if they apply. Filters come from a controller, so they apply only in a cluster.
fn active_retain<'a>(context: &DriverContext<'a>) -> Option<&'a Retain> {
    context.object.and(context.config.retain.as_ref())
}

fn unknown_driver() -> Problem {
    Problem::new(Reason::UnknownDriver, "this agent has no driver for the shard: upgrade it")
}
