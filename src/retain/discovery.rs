//! Finds the retain workers at the start of a cycle, and connects to those that answer.

use std::net::SocketAddr;

use futures::future::join_all;
use gleaner_crds::manifest::secret::SecretError;
use gleaner_daemon::cluster::{CallError, call};
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::api::ListParams;

use super::connection::{ConnectionError, WorkerConnection};
use super::setup::Setup;
use super::signing::SharedSecret;

const WORKER_SELECTOR: &str = "app.kubernetes.io/name=gleaner,app.kubernetes.io/component=retain-worker";
const WORKER_PORT_NAME: &str = "retain";

/// Why a cycle has no worker.
#[derive(Debug, thiserror::Error)]
pub enum DiscoveryError {
    #[error("cannot list the workers: {0}")]
    ListPods(CallError),
    #[error("the controller's own worker cannot listen: {0}. Set --retain-listen")]
    StartLocalWorker(std::io::Error),
    #[error("--retain-token-file: {0}")]
    Secret(SecretError),
    #[error("no worker can be used: none has an address yet")]
    NoAddress,
    /// Every ping failed. This names the last worker, and the log has the others.
    #[error("no worker can be used: {address}: {cause}")]
    NoneUsable { address: SocketAddr, cause: ConnectionError },
}

/// The workers to try, and the secret that they know.
struct Candidates<'a> {
    addresses: Vec<SocketAddr>,
    secret: &'a SharedSecret,
}

/// Pings every worker, and returns a connection to each that answers. There is at least one.
pub async fn connect_to_workers(setup: &Setup) -> Result<Vec<WorkerConnection>, DiscoveryError> {
    let Candidates { addresses, secret } = find_candidates(setup).await?;
    let keys = secret.load_keys().map_err(DiscoveryError::Secret)?;
    let results = join_all(addresses.iter().map(|address| WorkerConnection::open(*address, keys.clone()))).await;

    let mut connections = Vec::new();
    let mut last_error = DiscoveryError::NoAddress;
    for (address, result) in addresses.into_iter().zip(results) {
        match result {
            Ok(connection) => connections.push(connection),
            Err(cause) => {
                let why = cause.to_string();
                tracing::warn!(worker = %address, why, "a retain worker takes no part in this cycle");
                last_error = DiscoveryError::NoneUsable { address, cause };
            }
        }
    }
    if connections.is_empty() {
        return Err(last_error);
    }
    Ok(connections)
}

/// The controller's own worker is used only if no worker is deployed. It does not replace workers that fail, because
/// the controller may not have the memory for their filters.
async fn find_candidates(setup: &Setup) -> Result<Candidates<'_>, DiscoveryError> {
    if let Some(secret) = &setup.worker_secret {
        let pods = list_worker_pods(setup).await.map_err(DiscoveryError::ListPods)?;
        if !pods.is_empty() {
            return Ok(Candidates { addresses: pods.iter().filter_map(worker_address).collect(), secret });
        }
    }
    let local = setup.local_worker().await.map_err(DiscoveryError::StartLocalWorker)?;
    Ok(Candidates { addresses: vec![local.address], secret: &local.secret })
}

/// The workers' pods, without those that are being deleted.
async fn list_worker_pods(setup: &Setup) -> Result<Vec<Pod>, CallError> {
    let api: Api<Pod> = Api::namespaced(setup.client.clone(), &setup.namespace);
    let mut pods = call(api.list(&ListParams::default().labels(WORKER_SELECTOR))).await?.items;
    pods.retain(|pod| pod.metadata.deletion_timestamp.is_none());
    Ok(pods)
}

fn worker_address(pod: &Pod) -> Option<SocketAddr> {
    let mut ports = pod.spec.as_ref()?.containers.iter().flat_map(|container| container.ports.iter().flatten());
    let port = ports.find(|port| port.name.as_deref() == Some(WORKER_PORT_NAME))?;
    let ip = pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?;
    Some(SocketAddr::new(ip, port.container_port.try_into().ok()?))
}
