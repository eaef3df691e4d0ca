//! The server of one store: its listening socket, its view of the pool, and the tasks that run them.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use gleaner_cache::{Access, Member, Peers, Pool, ReplicationRules, Server, Shard};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_daemon::metrics::Labels;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::peers::watch_peers;
use super::settings::Settings;

const LISTEN_BACKLOG: u32 = 4096;

/// How all the stores of one process are served.
pub struct ServerOptions {
    /// Where the stores listen, and where their peers reach them.
    pub address: IpAddr,
    /// The bearer tokens and the TLS certificate.
    pub access: Arc<Access>,
    /// The cluster in which a pool's other members are found. With none, each store is a cache by itself.
    pub cluster: Option<kube::Client>,
}

/// What the driver and the metrics need of a running server.
#[derive(Clone)]
pub struct ServerHandle {
    /// A store outside any pool is a pool of one member.
    pub pool: Arc<Pool>,
    pub server: Arc<Server>,
    /// The address that the server listens on.
    pub address: SocketAddr,
    pub metric_labels: Labels,
}

/// A server that is listening.
pub struct RunningServer {
    handle: ServerHandle,
    tasks: JoinSet<()>,
    /// This store, as a member of its pool.
    member: Member,
    replication: ReplicationRules,
    /// The port in the spec, which is 0 for any free port.
    configured_port: u16,
    pool_selector: Option<String>,
}

impl RunningServer {
    pub fn start(
        shard: Arc<dyn Shard>,
        settings: &Settings,
        options: &ServerOptions,
        runtime: &Handle,
    ) -> Result<Self, Problem> {
        let _runtime_context = runtime.enter();
        let wanted = SocketAddr::new(options.address, settings.port);
        let cannot_listen = |error: io::Error| {
            Problem::new(Reason::CannotListen, format!("cannot listen on {wanted}: {error}. Choose another store.port"))
        };
        let listener = listen(wanted).map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;

        let member = Member {
            name: settings.member_name.clone(),
            failure_domain: None,
            capacity: settings.limits.capacity,
            address,
            live_bytes: 0,
        };
        let pool_name = settings.pool_selector.as_deref().unwrap_or_default();
        let pool = Pool::new(pool_name, shard, member.clone(), options.access.clone());
        pool.configure(member.clone(), settings.replication.clone());
        let server = Server::new(pool.clone(), settings.connection_limits);

        let mut tasks = JoinSet::new();
        if let Some(client) = &options.cluster
            && let Some(selector) = &settings.pool_selector
        {
            tasks.spawn(watch_peers(client.clone(), selector.clone(), member.name.clone(), pool.clone()));
        } else {
            pool.set_peers(Peers::default());
        }
        tasks.spawn(server.clone().run(listener));

        let scheme = if options.access.get().tls.is_some() { "https" } else { "http" };
        tracing::info!(shard = settings.shard_name, url = %format_args!("{scheme}://{address}"), "serving the store");
        Ok(Self {
            handle: ServerHandle { pool, server, address, metric_labels: settings.metric_labels.clone() },
            tasks,
            member,
            replication: settings.replication.clone(),
            configured_port: settings.port,
            pool_selector: settings.pool_selector.clone(),
        })
    }

    pub fn handle(&self) -> ServerHandle {
        self.handle.clone()
    }

    /// Whether `settings` can be applied without a restart.
    pub fn can_serve(&self, settings: &Settings) -> bool {
        self.configured_port == settings.port && self.pool_selector == settings.pool_selector
    }

    pub fn reconfigure(&mut self, settings: &Settings) {
        self.handle.server.set_connection_limits(settings.connection_limits);
        self.member.capacity = settings.limits.capacity;
        self.replication = settings.replication.clone();
        self.update_pool();
    }

    pub fn set_failure_domain(&mut self, domain: Option<&String>) {
        if self.member.failure_domain.as_ref() != domain {
            self.member.failure_domain = domain.cloned();
            self.update_pool();
        }
    }

    /// The port is free again when this returns.
    pub async fn stop(mut self) {
        self.tasks.shutdown().await;
    }

    fn update_pool(&self) {
        self.handle.pool.configure(self.member.clone(), self.replication.clone());
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)
}
