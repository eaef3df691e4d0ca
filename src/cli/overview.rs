//! What `status` and `explain` read from the cluster.

use std::collections::HashMap;

use anyhow::Context;
use gleaner_crds::conditions::{Condition, READY, printable};
use gleaner_crds::{CacheShard, GcPolicy};
use gleaner_daemon::cluster::{CallError, call};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use crate::scoreboard::{self, Scoreboard};

pub async fn policies(client: &Client) -> anyhow::Result<Vec<GcPolicy>> {
    let list = call(Api::<GcPolicy>::all(client.clone()).list(&ListParams::default())).await;
    Ok(list.map_err(hint)?.items)
}

pub async fn shards_on(client: &Client, node: &str) -> anyhow::Result<Vec<CacheShard>> {
    let own = ListParams::default().fields(&format!("spec.nodeName={node}"));
    Ok(call(Api::<CacheShard>::all(client.clone()).list(&own)).await.map_err(hint)?.items)
}

fn hint(error: CallError) -> anyhow::Error {
    match error.is_not_found() {
        true => anyhow::anyhow!("Gleaner is not installed in this cluster: it has no GcPolicy resource"),
        false => error.into(),
    }
}

/// The scoreboard of each policy that has one, by the policy's name.
pub async fn scoreboards(client: &Client, policies: &[&GcPolicy]) -> anyhow::Result<HashMap<String, Scoreboard>> {
    let mut boards = HashMap::new();
    for policy in policies {
        let place = policy.status.as_ref().and_then(|status| status.scoreboard.as_deref());
        let Some((namespace, name)) = place.and_then(|place| place.split_once('/')) else { continue };
        let context = || format!("cannot read the scoreboard in ConfigMap {namespace}/{name}");
        let found =
            call(Api::<ConfigMap>::namespaced(client.clone(), namespace).get_opt(name)).await.with_context(context)?;
        if let Some(bytes) = found.and_then(|map| map.binary_data?.remove(scoreboard::KEY)) {
            boards.insert(policy.name_any(), Scoreboard::decode(&bytes.0).with_context(context)?);
        }
    }
    Ok(boards)
}

/// The Ready condition's reason and message.
pub fn readiness(conditions: Option<&Vec<Condition>>, silence: &str) -> (String, String) {
    match conditions.into_iter().flatten().find(|condition| condition.type_ == READY) {
        Some(ready) => (printable(&ready.reason), printable(&ready.message)),
        None => ("NotReported".into(), silence.into()),
    }
}

pub fn percent(pressure: Option<i32>) -> String {
    pressure.map_or_else(|| "unknown".into(), |percent| format!("{percent}%"))
}
