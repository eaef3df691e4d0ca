//! One open store, with its server if it has one.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use gleaner_cache::{Bucket, DiskShard, Member, Peers, Pool, ReplicationRules, Server, Shard};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_store::{Dir, Error, Store, system_clock};
use tokio::net::TcpSocket;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::settings::{Place, Settings};
use super::{Hosting, members};
use crate::config::AgentConfig;
use crate::host::{ShardDir, lock};

pub struct Service {
    pub shard: Arc<dyn Shard>,
    /// The same shard, if it is on disk.
    pub disk: Option<Arc<Store>>,
    pub runtime: Handle,
    /// The last failure of a sync or a checkpoint, until the next that works.
    pub fault: Mutex<Option<String>>,
    place: Place,
    serving: Mutex<Option<(Serving, JoinSet<()>)>>,
    closed: AtomicBool,
}

#[derive(Clone)]
pub struct Serving {
    pub pool: Arc<Pool>,
    pub server: Arc<Server>,
    pub labels: Vec<(&'static str, String)>,
    own: Member,
    rules: ReplicationRules,
    /// The port as asked for, and the pool. The server is restarted if either changes.
    asked: (u16, Option<String>),
}

impl Serving {
    pub fn address(&self) -> SocketAddr {
        self.own.address
    }
}

fn open_disk(shard_dir: &ShardDir, settings: &Settings) -> Result<Arc<Store>, Problem> {
    let open = || Store::open(Dir::new(shard_dir.root.dir(Path::new(""))?)?, settings.limits.clone(), system_clock());
    open().map_err(|error| {
        let reason = match error {
            Error::Held => Reason::StoreHeld,
            Error::TooNew(_) => Reason::StoreTooNew,
            _ => Reason::StoreUnreadable,
        };
        Problem::new(reason, format!("{}: {error}", shard_dir.root.path.display()))
    })
}

impl Service {
    pub(super) fn open(
        name: &str,
        settings: &Settings,
        shard_dir: Option<&ShardDir>,
        config: &AgentConfig,
        runtime: &Handle,
        hosted: bool,
    ) -> Result<Arc<Self>, Problem> {
        let (shard, disk): (Arc<dyn Shard>, _) = match (&settings.place, shard_dir) {
            // Nothing would show that a server has the bucket, and only that server knows what is leased.
            (Place::Bucket(_), _) if !hosted => {
                return Err(Problem::new(
                    Reason::NotServed,
                    "a bucket is collected by the process that serves it: use `run` or `serve`",
                ));
            }
            (Place::Bucket(bucket), _) => {
                let opening =
                    Bucket::open(config.bucket(bucket)?.endpoint(name)?, settings.limits.clone(), system_clock());
                let opened = runtime
                    .block_on(opening)
                    .map_err(|error| Problem::new(Reason::BucketUnreachable, error.to_string()))?;
                (Arc::new(opened), None)
            }
            (Place::Disk(_), shard_dir) => {
                let store = open_disk(shard_dir.expect("a place on disk comes from a site"), settings)?;
                (Arc::new(DiskShard::new(store.clone())), Some(store))
            }
        };
        let (runtime, place, (fault, serving, closed)) = (runtime.clone(), settings.place.clone(), Default::default());
        let service = Arc::new(Self { shard, disk, runtime, place, fault, serving, closed });
        if hosted {
            let tended = service.clone();
            let started = std::thread::Builder::new().name("store-chores".into()).spawn(move || tended.housekeep());
            started.map_err(|error| Problem::new(Reason::NoThreads, format!("cannot start a thread: {error}")))?;
        }
        Ok(service)
    }

    fn housekeep(&self) {
        while !self.closed.load(Relaxed) {
            let error = self.shard.housekeep().err().map(|error| error.to_string());
            if let (Some(error), None) = (&error, &*lock(&self.fault)) {
                tracing::warn!(error, "cannot save the store's state");
            }
            *lock(&self.fault) = error;
        }
    }

    pub(super) fn is_at(&self, place: &Place) -> bool {
        self.place == *place
    }

    pub fn serving(&self) -> Option<Serving> {
        lock(&self.serving).as_ref().map(|(serving, _)| serving.clone())
    }

    pub(super) fn configure(&self, settings: &Settings, hosting: Option<&Hosting>) -> Result<(), Problem> {
        self.shard.set_limits(settings.limits.clone());
        let Some(hosting) = hosting else { return Ok(()) };
        if self.serving().is_none_or(|serving| serving.asked != (settings.port, settings.pool.clone())) {
            self.stop_serving();
            let started = self.start_serving(settings, hosting)?;
            *lock(&self.serving) = Some(started);
        }
        self.update(|serving| {
            serving.server.set_connection_limits(settings.bounds);
            (serving.own.capacity, serving.rules) = (settings.limits.capacity, settings.rules.clone());
        });
        Ok(())
    }

    pub fn set_failure_domain(&self, domain: Option<&String>) {
        if lock(&self.serving).as_ref().is_some_and(|(serving, _)| serving.own.domain.as_ref() != domain) {
            self.update(|serving| serving.own.domain = domain.cloned());
        }
    }

    fn update(&self, change: impl FnOnce(&mut Serving)) {
        if let Some((serving, _)) = &mut *lock(&self.serving) {
            change(serving);
            serving.pool.configure(serving.own.clone(), serving.rules.clone());
        }
    }

    fn start_serving(&self, settings: &Settings, hosting: &Hosting) -> Result<(Serving, JoinSet<()>), Problem> {
        let (_entered, asked) = (self.runtime.enter(), SocketAddr::new(hosting.address, settings.port));
        let listen = || {
            let socket = if asked.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(asked)?;
            Ok::<_, std::io::Error>((socket.local_addr()?, socket.listen(4096)?))
        };
        let (address, listener) = listen().map_err(|error| {
            Problem::new(Reason::CannotListen, format!("cannot listen on {asked}: {error}. Choose another store.port"))
        })?;
        let own = Member {
            name: settings.node.clone(),
            domain: None,
            capacity: settings.limits.capacity,
            address,
            live_bytes: 0,
        };
        let pool = Pool::new(
            settings.pool.as_deref().unwrap_or_default(),
            self.shard.clone(),
            own.clone(),
            hosting.access.clone(),
        );
        pool.configure(own.clone(), settings.rules.clone());
        let (server, mut tasks) = (Server::new(pool.clone(), settings.bounds), JoinSet::new());
        match hosting.cluster.clone().zip(settings.pool.clone()) {
            Some((client, selector)) => {
                _ = tasks.spawn(members::follow(client, selector, own.name.clone(), pool.clone()))
            }
            None => pool.set_peers(Peers::default()),
        }
        tasks.spawn(server.clone().run(listener));
        let scheme = if hosting.access.get().tls.is_some() { "https" } else { "http" };
        tracing::info!(shard = settings.labels[0].1, url = %format_args!("{scheme}://{address}"), "serving the store");
        let (labels, rules, asked) =
            (settings.labels.clone(), settings.rules.clone(), (settings.port, settings.pool.clone()));
        Ok((Serving { pool, server, labels, own, rules, asked }, tasks))
    }

    fn stop_serving(&self) {
        let serving = lock(&self.serving).take();
        serving.into_iter().for_each(|(_, mut tasks)| self.runtime.block_on(tasks.shutdown()));
    }

    pub(super) fn close(&self) {
        self.closed.store(true, Relaxed);
        self.stop_serving();
        if let Err(error) = self.shard.close() {
            tracing::warn!(%error, "the store was not closed cleanly, and will open as after a kill");
        }
    }
}
