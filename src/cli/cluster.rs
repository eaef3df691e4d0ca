//! What `gleaner status` and `gleaner explain` read from the cluster, and the wording that they share.

use std::collections::HashMap;

use anyhow::{Context, anyhow};
use gleaner_crds::conditions::{Condition, READY, Reason, escape_control_chars, reason_of};
use gleaner_crds::{CacheShard, GcPolicy};
use gleaner_daemon::cluster::{CallError, call};
use k8s_openapi::api::core::v1::{ConfigMap, Node};
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use crate::scoreboard::{self, Scoreboard};

pub async fn list_policies(client: &Client) -> anyhow::Result<Vec<GcPolicy>> {
    let api = Api::<GcPolicy>::all(client.clone());
    let list = call(api.list(&ListParams::default())).await.map_err(explain_list_error)?;
    Ok(list.items)
}

pub async fn list_shards_on_node(client: &Client, node: &str) -> anyhow::Result<Vec<CacheShard>> {
    let api = Api::<CacheShard>::all(client.clone());
    let on_node = ListParams::default().fields(&format!("spec.nodeName={node}"));
    let list = call(api.list(&on_node)).await.map_err(explain_list_error)?;
    Ok(list.items)
}

/// The API server answers a list with 404 only if it does not know the resource.
fn explain_list_error(error: CallError) -> anyhow::Error {
    if error.is_not_found() {
        return anyhow!("Gleaner is not installed in this cluster: it has no GcPolicy resource");
    }
    error.into()
}

pub async fn node_exists(client: &Client, node: &str) -> anyhow::Result<bool> {
    let api = Api::<Node>::all(client.clone());
    Ok(call(api.get_opt(node)).await?.is_some())
}

/// Reads the scoreboard of each of `policies` that has one. The result is keyed by the policy's name.
pub async fn read_scoreboards(client: &Client, policies: &[&GcPolicy]) -> anyhow::Result<HashMap<String, Scoreboard>> {
    let mut scoreboards = HashMap::new();
    for policy in policies {
        let location = policy.status.as_ref().and_then(|status| status.scoreboard.as_deref());
        let Some((namespace, name)) = location.and_then(|location| location.split_once('/')) else { continue };
        let scoreboard = read_scoreboard(client, namespace, name)
            .await
            .with_context(|| format!("cannot read the scoreboard in ConfigMap {namespace}/{name}"))?;
        if let Some(scoreboard) = scoreboard {
            scoreboards.insert(policy.name_any(), scoreboard);
        }
    }
    Ok(scoreboards)
}

async fn read_scoreboard(client: &Client, namespace: &str, name: &str) -> anyhow::Result<Option<Scoreboard>> {
    let api = Api::<ConfigMap>::namespaced(client.clone(), namespace);
    let Some(config_map) = call(api.get_opt(name)).await? else { return Ok(None) };
    let Some(encoded) = config_map.binary_data.and_then(|mut data| data.remove(scoreboard::CONFIG_MAP_KEY)) else {
        return Ok(None);
    };
    Ok(Some(Scoreboard::decode(&encoded.0)?))
}

/// What an object's `Ready` condition says.
pub struct Readiness {
    /// This is `None` if the object has no `Ready` condition.
    pub reason: Option<Reason>,
    /// The message, made safe for a terminal.
    pub message: String,
}

impl Readiness {
    /// Finds `Ready` among `conditions`. If it is not there, the message is `message_if_absent`.
    pub fn of(conditions: &[Condition], message_if_absent: &str) -> Self {
        match conditions.iter().find(|condition| condition.type_ == READY) {
            Some(ready) => Self { reason: Some(reason_of(ready)), message: escape_control_chars(&ready.message) },
            None => Self { reason: None, message: message_if_absent.into() },
        }
    }

    /// The reason, made safe for a terminal.
    pub fn reason_text(&self) -> String {
        match &self.reason {
            Some(reason) => escape_control_chars(reason.as_str()),
            None => "NotReported".into(),
        }
    }
}

pub fn format_pressure(percent: Option<i32>) -> String {
    match percent {
        Some(percent) => format!("{percent}%"),
        None => "unknown".into(),
    }
}
