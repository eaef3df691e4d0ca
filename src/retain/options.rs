//! The controller's retain flags, and what is made from them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use gleaner_crds::manifest::yaml;
use gleaner_daemon::probes;
use kube::Client;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::OnceCell;

use super::source::Source;
use super::wire::{Token, random};
use super::worker::Worker;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Retain")]
#[group(id = "retain")]
pub struct Options {
    /// A source of live keys that policies may name: an http(s):// listing or a postgres:// database; may be repeated
    #[arg(long, value_name = "NAME=URL")]
    retain_source: Vec<String>,
    /// The query for a database. It gives the columns `node` and `key`
    #[arg(long, value_name = "NAME=SQL")]
    retain_query: Vec<String>,
    /// File with a database's password, or a listing's bearer token
    #[arg(long, value_name = "NAME=FILE")]
    retain_secret_file: Vec<String>,
    /// More certificate authorities to trust for the sources, in PEM
    #[arg(long, value_name = "FILE")]
    retain_ca_file: Option<PathBuf>,
    /// File with the token that the workers have [default: look for no workers]
    #[arg(long, value_name = "FILE")]
    retain_token_file: Option<PathBuf>,
    /// Where agents fetch filters from the controller's own worker [default: any port of the address that reaches the API server]
    #[arg(long, value_name = "ADDR", value_parser = probes::address)]
    retain_listen: Option<SocketAddr>,
}

/// A URL may hold a password.
impl std::fmt::Debug for Options {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Options").finish_non_exhaustive()
    }
}

pub struct Setup {
    pub(super) client: Client,
    pub(super) namespace: String,
    pub(super) sources: BTreeMap<String, Arc<Source>>,
    pub(super) token: Option<Token>,
    listen: Option<SocketAddr>,
    /// The API server's host and port.
    cluster: String,
    own_worker: OnceCell<(SocketAddr, Token)>,
}

fn by_name<'a>(flag: &str, values: &'a [String]) -> anyhow::Result<BTreeMap<&'a str, &'a str>> {
    let mut all = BTreeMap::new();
    for value in values {
        let is_name = |name: &str| gleaner_crds::names::node(name).is_ok() && !name.contains('.');
        let pair = value.split_once('=').filter(|(name, _)| is_name(name));
        let (name, value) =
            pair.with_context(|| format!("{flag} starts with the source's name in lower case, as in catalog=..."))?;
        ensure!(all.insert(name, value).is_none(), "{flag} is given twice for {name}");
    }
    Ok(all)
}

impl Options {
    /// Checks the flags. It reaches no source.
    pub fn sources(&self) -> anyhow::Result<BTreeMap<String, Arc<Source>>> {
        let mut queries = by_name("--retain-query", &self.retain_query)?;
        let mut secrets = by_name("--retain-secret-file", &self.retain_secret_file)?;
        let mut roots = Vec::new();
        if let Some(file) = &self.retain_ca_file {
            let text = yaml::read_text(file, yaml::MAX_BYTES)
                .with_context(|| format!("--retain-ca-file {}", file.display()))?;
            roots.extend(CertificateDer::pem_slice_iter(text.as_bytes()).flatten());
            ensure!(!roots.is_empty(), "--retain-ca-file {} holds no certificate in PEM form", file.display());
        }
        let mut sources = BTreeMap::new();
        for (name, url) in by_name("--retain-source", &self.retain_source)? {
            let source = Source::new(name, url, queries.remove(name), secrets.remove(name).map(PathBuf::from), &roots);
            sources.insert(name.into(), Arc::new(source.with_context(|| format!("--retain-source {name}"))?));
        }
        let stray = queries.keys().chain(secrets.keys()).next();
        ensure!(stray.is_none(), "there is no --retain-source {}", stray.unwrap_or(&""));
        ensure!(
            self.retain_listen.is_none_or(|address| !address.ip().is_unspecified()),
            "--retain-listen needs an address that agents can reach, such as the pod's"
        );
        self.token()
            .map(|token| token.keys())
            .transpose()
            .map_err(anyhow::Error::msg)
            .context("--retain-token-file")?;
        Ok(sources)
    }

    fn token(&self) -> Option<Token> {
        self.retain_token_file.clone().map(Token::File)
    }
}

impl Setup {
    pub fn new(
        options: &Options,
        sources: BTreeMap<String, Arc<Source>>,
        client: Client,
        cluster: String,
        namespace: &str,
    ) -> Self {
        let (token, listen, own_worker) = (options.token(), options.retain_listen, OnceCell::new());
        Self { client, namespace: namespace.into(), sources, token, listen, cluster, own_worker }
    }

    /// Starts a worker in this process, unless that has been done. It is spoken to like any other.
    pub(super) async fn own_worker(&self) -> Result<(SocketAddr, &Token), String> {
        let start = async || {
            let listener = TcpListener::bind(match self.listen {
                Some(address) => address,
                None => self.address_towards_cluster().await?,
            })
            .await?;
            let (address, token) = (listener.local_addr()?, Token::Fixed(hex::encode(random::<32>())));
            tokio::spawn(Worker::new(token.clone(), std::env::temp_dir()).serve(listener));
            Ok::<_, std::io::Error>((address, token))
        };
        let started = self.own_worker.get_or_try_init(start).await;
        started
            .map(|(address, token)| (*address, token))
            .map_err(|error| format!("the controller's own worker cannot listen: {error}. Set --retain-listen"))
    }

    /// Connecting a UDP socket sends nothing, and shows which address the kernel would send from.
    async fn address_towards_cluster(&self) -> std::io::Result<SocketAddr> {
        let far = tokio::net::lookup_host(&self.cluster).await?.next().ok_or(std::io::ErrorKind::NotFound)?;
        let socket = UdpSocket::bind(if far.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
        socket.connect(far).await?;
        Ok(SocketAddr::new(socket.local_addr()?.ip(), 0))
    }
}
