//! The leader's writes of Leases, CacheShards, statuses and scoreboards.
//!
//! Each method makes one attempt, which it counts in the metrics and logs if it fails. The caller decides whether to
//! try again, from the state at that time.

use std::time::Duration;

use gleaner_crds::policy::GcPolicyStatus;
use gleaner_crds::{CacheShard, GcPolicy, names};
use gleaner_daemon::cluster::{self, CallError, call, call_with_timeout};
use jiff::Timestamp;
use k8s_openapi::ByteString;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{DeleteParams, ObjectMeta, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::json;

use super::Context;
use super::ledger::{LeaseVersion, LeaseWrite, WriteResult};
use super::metrics::Metrics;
use super::shard_write::ShardWrite;
use crate::scoreboard;

const FIELD_MANAGER: &str = "gleaner";

/// Makes writes to the API server. Each call in flight has its own clone.
#[derive(Clone)]
pub struct Writer {
    leases: Api<Lease>,
    shards: Api<CacheShard>,
    policies: Api<GcPolicy>,
    config_maps: Api<ConfigMap>,
    lease_duration: Duration,
    metrics: Metrics,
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

    /// Stores a node's grant, on the condition that its Lease is still at the version that the ledger last saw.
    pub async fn write_lease(&self, write: LeaseWrite) -> WriteResult {
        let name = names::grant_lease_name(&write.node);
        let result = if write.grant.shards.is_empty() {
            let Some(stored) = write.replaces else { return WriteResult::Stored(None) };
            self.delete_lease(&name, stored).await.map(|()| None)
        } else {
            self.store_lease(&name, write).await.map(|stored| LeaseVersion::of(&stored))
        };

        match self.record("Lease", &name, result) {
            Ok(version) => WriteResult::Stored(version),
            Err(error) if error.is_conflict() || error.is_not_found() => {
                match call_with_timeout(self.lease_call_timeout(), self.leases.get_opt(&name)).await {
                    Ok(current) => WriteResult::Conflict(current.as_ref().and_then(LeaseVersion::of)),
                    Err(_) => WriteResult::Unknown,
                }
            }
            Err(_) => WriteResult::Unknown,
        }
    }

    async fn store_lease(&self, name: &str, write: LeaseWrite) -> Result<Lease, CallError> {
        let mut lease = write.grant.to_lease(&write.node, self.lease_duration, Timestamp::now());
        let params = PostParams::default();
        let Some(stored) = write.replaces else {
            return call_with_timeout(self.lease_call_timeout(), self.leases.create(&params, &lease)).await;
        };
        // Without the uid, replacing a Lease that is gone would create it.
        lease.metadata.uid = Some(stored.uid);
        lease.metadata.resource_version = Some(stored.resource_version);
        call_with_timeout(self.lease_call_timeout(), self.leases.replace(name, &params, &lease)).await
    }

    async fn delete_lease(&self, name: &str, stored: LeaseVersion) -> Result<(), CallError> {
        let preconditions = Preconditions { uid: Some(stored.uid), resource_version: Some(stored.resource_version) };
        let params = DeleteParams::default().preconditions(preconditions);
        call_with_timeout(self.lease_call_timeout(), self.leases.delete(name, &params)).await?;
        Ok(())
    }

    /// A call that hangs is given up in time for another attempt before the lease runs out.
    fn lease_call_timeout(&self) -> Duration {
        self.lease_duration / 3
    }

    /// Creates, changes or deletes the CacheShard called `name`.
    pub async fn write_shard(&self, name: &str, write: ShardWrite) -> Result<(), CallError> {
        match self.send_shard_write(name, write).await {
            // The leader's copy was behind. The watch will bring the change, and the shard is checked again then.
            Err(error) if error.is_conflict() || error.is_not_found() => Ok(()),
            result => self.record("CacheShard", name, result),
        }
    }

    async fn send_shard_write(&self, name: &str, write: ShardWrite) -> Result<(), CallError> {
        let field_manager = Some(FIELD_MANAGER.to_string());
        match write {
            ShardWrite::Create(shard) => {
                let params = PostParams { field_manager, dry_run: false };
                call(self.shards.create(&params, &shard)).await?;
            }
            ShardWrite::Update(shard) => {
                // The whole spec is replaced, so that a field that a user has added to it does not survive.
                let fields = [
                    ("/spec", json!(shard.spec)),
                    ("/metadata/labels", json!(shard.labels())),
                    ("/metadata/ownerReferences", json!(shard.owner_references())),
                ];
                let params = PatchParams { field_manager, ..PatchParams::default() };
                let patch = cluster::replace_fields_patch(&shard.uid().unwrap_or_default(), fields);
                call(self.shards.patch(name, &params, &patch)).await?;
            }
            ShardWrite::Annotate { uid, annotations } => {
                let params = PatchParams { field_manager, ..PatchParams::default() };
                let patch = Patch::Merge(json!({"metadata": {"uid": uid, "annotations": annotations}}));
                call(self.shards.patch(name, &params, &patch)).await?;
            }
            ShardWrite::Delete { uid } => {
                let preconditions = Preconditions { uid: Some(uid), resource_version: None };
                call(self.shards.delete(name, &DeleteParams::default().preconditions(preconditions))).await?;
            }
        }
        Ok(())
    }

    /// Replaces the status of the policy that has this name and `uid`.
    pub async fn write_status(&self, policy: &str, uid: &str, status: &GcPolicyStatus) -> Result<(), CallError> {
        let result = cluster::write_status(&self.policies, policy, uid, status).await;
        self.record("GcPolicy", policy, result)
    }

    /// Stores an encoded scoreboard in a ConfigMap that `policy` owns, so that it is deleted with the policy.
    pub async fn write_scoreboard(&self, policy: OwnerReference, encoded: Vec<u8>) -> Result<(), CallError> {
        let name = scoreboard::config_map_name(&policy.name);
        let config_map = ConfigMap {
            metadata: ObjectMeta {
                name: Some(name.clone()),
                labels: Some([(names::POLICY_LABEL.into(), policy.name.clone())].into()),
                owner_references: Some(vec![policy]),
                ..ObjectMeta::default()
            },
            binary_data: Some([(scoreboard::CONFIG_MAP_KEY.into(), ByteString(encoded))].into()),
            ..ConfigMap::default()
        };

        let params = PatchParams::apply(FIELD_MANAGER).force();
        let result = call(self.config_maps.patch(&name, &params, &Patch::Apply(config_map))).await;
        self.record("ConfigMap", &name, result)?;
        Ok(())
    }

    /// Counts a write, logs it if it failed, and passes its result on.
    fn record<T>(&self, kind: &'static str, name: &str, result: Result<T, CallError>) -> Result<T, CallError> {
        self.metrics.count_write(kind, result.is_ok());
        result.inspect_err(|error| tracing::warn!(kind, name, %error, "a write failed"))
    }
}
