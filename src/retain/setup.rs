//! What retain's cycles need from the controller's process: the sources, the cluster, and a way to reach a worker.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use kube::Client;
use tokio::net::{TcpListener, UdpSocket, lookup_host};
use tokio::sync::OnceCell;

use super::options::Options;
use super::random::random_bytes;
use super::signing::SharedSecret;
use super::source::Source;
use super::worker::Worker;

/// The state that all cycles share. It is made once, and outlives a term of leadership.
pub struct Setup {
    pub(super) client: Client,
    /// The namespace of the workers' pods.
    pub(super) namespace: String,
    /// The sources, by name.
    pub(super) sources: BTreeMap<String, Arc<Source>>,
    /// The secret that deployed workers know. With none, the controller does not look for any.
    pub(super) worker_secret: Option<SharedSecret>,
    /// Where the local worker should listen, if the user has said.
    listen_address: Option<SocketAddr>,
    /// The API server's host and port.
    api_server: String,
    local_worker: OnceCell<LocalWorker>,
}

/// A worker that runs in the controller's own process. The manager calls it over gRPC like any other.
pub(super) struct LocalWorker {
    pub address: SocketAddr,
    pub secret: SharedSecret,
}

impl Setup {
    /// `sources` comes from [`Options::sources`], and `api_server` is the host and port that `client` connects to.
    pub fn new(
        options: &Options,
        sources: BTreeMap<String, Arc<Source>>,
        client: Client,
        api_server: String,
        namespace: &str,
    ) -> Self {
        Self {
            client,
            namespace: namespace.into(),
            sources,
            worker_secret: options.worker_secret(),
            listen_address: options.retain_listen,
            api_server,
            local_worker: OnceCell::new(),
        }
    }

    /// Returns the local worker, which the first call starts.
    pub(super) async fn local_worker(&self) -> io::Result<&LocalWorker> {
        self.local_worker.get_or_try_init(|| self.start_local_worker()).await
    }

    async fn start_local_worker(&self) -> io::Result<LocalWorker> {
        let listen_address = match self.listen_address {
            Some(address) => address,
            None => self.address_towards_api_server().await?,
        };
        let listener = TcpListener::bind(listen_address).await?;
        let address = listener.local_addr()?;
        let secret = SharedSecret::Fixed(hex::encode(random_bytes::<32>()));
        tokio::spawn(Worker::new(secret.clone(), std::env::temp_dir()).serve(listener));
        Ok(LocalWorker { address, secret })
    }

    /// The local address from which this process reaches the API server, with port zero.
    async fn address_towards_api_server(&self) -> io::Result<SocketAddr> {
        let api_server = lookup_host(&self.api_server).await?.next().ok_or(io::ErrorKind::NotFound)?;
        // Connecting a UDP socket sends nothing, and shows which address the kernel would send from.
        let socket = UdpSocket::bind(if api_server.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
        socket.connect(api_server).await?;
        Ok(SocketAddr::new(socket.local_addr()?.ip(), 0))
    }
}
