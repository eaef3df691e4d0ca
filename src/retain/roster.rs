//! Finding the workers.

use std::net::SocketAddr;

use futures::future::join_all;
use gleaner_daemon::cluster::call;
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::api::ListParams;

use super::Setup;
use super::link::Link;
use super::wire::Token;

const LABELS: &str = "app.kubernetes.io/name=gleaner,app.kubernetes.io/component=retain-worker";
const PORT: &str = "retain";

/// The workers that answer. The controller's own serves only where none is deployed: it may not have the memory.
pub async fn muster(setup: &Setup) -> Result<Vec<Link>, String> {
    let pods = match &setup.token {
        Some(_) => {
            let api: Api<Pod> = Api::namespaced(setup.client.clone(), &setup.namespace);
            call(api.list(&ListParams::default().labels(LABELS)))
                .await
                .map_err(|error| format!("cannot list the workers: {error}"))?
                .items
        }
        None => Vec::new(),
    };
    let pods: Vec<&Pod> = pods.iter().filter(|pod| pod.metadata.deletion_timestamp.is_none()).collect();
    let (addresses, token): (Vec<SocketAddr>, &Token) = match setup.token.as_ref().filter(|_| !pods.is_empty()) {
        Some(token) => (pods.iter().copied().filter_map(address).collect(), token),
        None => setup.own_worker().await.map(|(address, token)| (vec![address], token))?,
    };
    let keys = token.keys().map_err(|error| format!("--retain-token-file: {error}"))?;
    let pings = join_all(addresses.iter().map(|address| Link::ping(*address, keys.clone()))).await;
    let (mut links, mut last_fault) = (Vec::new(), String::from("none has an address yet"));
    for (address, ping) in addresses.iter().zip(pings) {
        match ping {
            Ok(link) => links.push(link),
            Err(why) => {
                tracing::warn!(worker = %address, why, "a retain worker takes no part in this cycle");
                last_fault = format!("{address}: {why}");
            }
        }
    }
    if links.is_empty() { Err(format!("no worker can be used: {last_fault}")) } else { Ok(links) }
}

fn address(pod: &Pod) -> Option<SocketAddr> {
    let mut ports = pod.spec.as_ref()?.containers.iter().flat_map(|container| container.ports.iter().flatten());
    let port = ports.find(|port| port.name.as_deref() == Some(PORT))?.container_port.try_into().ok()?;
    Some(SocketAddr::new(pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?, port))
}
