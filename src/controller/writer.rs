//! Every write that the leader makes to the API server.

use std::time::Duration;

use gleaner_crds::policy::GcPolicyStatus;
use gleaner_crds::{CacheShard, GcPolicy, names};
use gleaner_daemon::cluster::{CallError, call, call_within, overwrite, write_status};
use jiff::Timestamp;
use k8s_openapi::ByteString;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{DeleteParams, ObjectMeta, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::json;

use super::Context;
use super::ledger::{Version, Write, Written};
use super::metrics::Metrics;
use super::stamp::Stamp;
use crate::scoreboard::{self, Scoreboard};

const MANAGER: &str = "gleaner";

#[derive(Clone)]
pub struct Writer {
    leases: Api<Lease>,
    shards: Api<CacheShard>,
    policies: Api<GcPolicy>,
    config_maps: Api<ConfigMap>,
    lease_duration: Duration,
    metrics: Metrics,
}

pub fn version(lease: &Lease) -> Option<Version> {
    Some(Version { uid: lease.uid()?, resource_version: lease.resource_version()? })
}

impl Writer {
    pub fn new(context: &Context) -> Self {
        Self {
            leases: Api::namespaced(context.client.clone(), &context.namespace),
            shards: Api::all(context.client.clone()),
            policies: Api::all(context.client.clone()),
            config_maps: Api::namespaced(context.client.clone(), &context.namespace),
            lease_duration: context.lease_duration,
            metrics: context.metrics.clone(),
        }
    }

    /// One attempt, conditional on the version that the ledger last saw.
    pub async fn lease(&self, write: Write) -> Written {
        let (name, limit, post) = (names::lease(&write.node), self.lease_duration / 3, PostParams::default());
        let mut lease = write.grant.to_lease(&write.node, self.lease_duration, Timestamp::now());
        let (uid, resource_version) = write.replaces.map(|old| (old.uid, old.resource_version)).unzip();
        let result = match (write.grant.shards.is_empty(), uid.is_some()) {
            (true, false) => return Written::Stored(None),
            (true, true) => {
                let params = DeleteParams::default().preconditions(Preconditions { uid, resource_version });
                call_within(limit, self.leases.delete(&name, &params)).await.map(|_| None)
            }
            (false, false) => call_within(limit, self.leases.create(&post, &lease)).await.map(|new| version(&new)),
            (false, true) => {
                // Without the uid, replacing a Lease that is gone would create it.
                (lease.metadata.uid, lease.metadata.resource_version) = (uid, resource_version);
                call_within(limit, self.leases.replace(&name, &post, &lease)).await.map(|new| version(&new))
            }
        };
        match self.noted("Lease", &name, result) {
            Ok(version) => Written::Stored(version),
            Err(error) if error.is_conflict() || error.is_not_found() => {
                let found = call_within(limit, self.leases.get_opt(&name)).await;
                found.map_or(Written::Unknown, |found| Written::Outdated(found.as_ref().and_then(version)))
            }
            Err(_) => Written::Unknown,
        }
    }

    pub async fn shard(&self, name: &str, stamp: Stamp) -> Result<(), CallError> {
        let manager = Some(MANAGER.to_string());
        let result = match stamp {
            Stamp::Create(shard) => {
                call(self.shards.create(&PostParams { field_manager: manager, dry_run: false }, &shard)).await.map(drop)
            }
            Stamp::Update(shard) => {
                // The whole spec is replaced, so that a field added by hand does not outlive the next look.
                let fields = [
                    ("/spec", json!(shard.spec)),
                    ("/metadata/labels", json!(shard.labels())),
                    ("/metadata/ownerReferences", json!(shard.owner_references())),
                ];
                let params = PatchParams { field_manager: manager, ..PatchParams::default() };
                call(self.shards.patch(name, &params, &overwrite(&shard.uid().unwrap_or_default(), fields)))
                    .await
                    .map(drop)
            }
            Stamp::Annotate { uid, annotations } => {
                let params = PatchParams { field_manager: manager, ..PatchParams::default() };
                let patch = Patch::Merge(json!({"metadata": {"uid": uid, "annotations": annotations}}));
                call(self.shards.patch(name, &params, &patch)).await.map(drop)
            }
            Stamp::Delete { uid } => {
                let params =
                    DeleteParams::default().preconditions(Preconditions { uid: Some(uid), resource_version: None });
                call(self.shards.delete(name, &params)).await.map(drop)
            }
        };
        match result {
            // The cache was behind. The watch will bring the change, and the shard gets another look then.
            Err(error) if error.is_conflict() || error.is_not_found() => Ok(()),
            other => self.noted("CacheShard", name, other),
        }
    }

    pub async fn status(&self, policy: &str, uid: &str, status: &GcPolicyStatus) -> bool {
        self.noted("GcPolicy", policy, write_status(&self.policies, policy, uid, status).await).is_ok()
    }

    pub async fn scoreboard(&self, owner: OwnerReference, board: Scoreboard) -> anyhow::Result<bool> {
        let name = scoreboard::name(&owner.name);
        let bytes = tokio::task::spawn_blocking(|| board.encode()).await??;
        let object = ConfigMap {
            metadata: ObjectMeta {
                name: Some(name.clone()),
                labels: Some([(names::POLICY_LABEL.into(), owner.name.clone())].into()),
                owner_references: Some(vec![owner]),
                ..ObjectMeta::default()
            },
            binary_data: Some([(scoreboard::KEY.into(), ByteString(bytes))].into()),
            ..ConfigMap::default()
        };
        let result =
            call(self.config_maps.patch(&name, &PatchParams::apply(MANAGER).force(), &Patch::Apply(object))).await;
        Ok(self.noted("ConfigMap", &name, result).is_ok())
    }

    fn noted<T>(&self, kind: &'static str, name: &str, result: Result<T, CallError>) -> Result<T, CallError> {
        self.metrics.count_write(kind, result.is_ok());
        result.inspect_err(|error| tracing::warn!(kind, name, %error, "a write failed"))
    }
}
