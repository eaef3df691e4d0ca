//! Reaching the API server, with a deadline on every call.

use std::fmt::Debug;
use std::path::PathBuf;
use std::time::Duration;

use kube::api::{Patch, PatchParams};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::process::describe;

/// kube has no read timeout of its own.
const DEADLINE: Duration = Duration::from_secs(10);

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterOptions {
    /// Kubeconfig file [default: $KUBECONFIG, ~/.kube/config, or the pod's service account]
    #[arg(long, value_name = "FILE")]
    pub kubeconfig: Option<PathBuf>,
    /// Kubeconfig context [default: the current one]
    #[arg(long, value_name = "NAME")]
    pub context: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot find a cluster: {0}. Pass --kubeconfig or set KUBECONFIG")]
pub struct ConnectError(String);

impl ClusterOptions {
    pub async fn connect(&self) -> Result<Client, ConnectError> {
        self.locate().await.map(|(client, _)| client)
    }

    /// Also gives the API server's host and port.
    pub async fn locate(&self) -> Result<(Client, String), ConnectError> {
        crate::http::install_crypto();
        let mut config = self.config().await.map_err(|error| ConnectError(describe(&*error)))?;
        // Callers retry from fresh state. A hidden retry could deliver a write long after it was meant.
        config.default_retry = false;
        let server = format!(
            "{}:{}",
            config.cluster_url.host().unwrap_or_default(),
            config.cluster_url.port_u16().unwrap_or(443)
        );
        Ok((Client::try_from(config).map_err(|error| ConnectError(describe(&error)))?, server))
    }

    async fn config(&self) -> Result<Config, Box<dyn std::error::Error + Send + Sync>> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        Ok(match (&self.kubeconfig, &self.context) {
            (Some(path), _) => Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?,
            (None, Some(_)) => Config::from_kubeconfig(&options).await?,
            (None, None) => Config::infer().await?,
        })
    }
}

/// A failed call. After anything but `Refused`, a write may or may not have happened.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{message}")]
    Refused { code: u16, message: String },
    #[error("the API server cannot be reached: {0}")]
    Unreachable(String),
    #[error("the API server did not answer in time")]
    TimedOut,
}

impl CallError {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { code: 404, .. })
    }

    /// The object exists already, or is not at the version that the call named.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Refused { code: 409, .. })
    }
}

pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, CallError> {
    call_within(DEADLINE, request).await
}

pub async fn call_within<T>(limit: Duration, request: impl Future<Output = kube::Result<T>>) -> Result<T, CallError> {
    tokio::time::timeout(limit, request).await.map_err(|_| CallError::TimedOut)?.map_err(|error| match error {
        kube::Error::Api(status) => CallError::Refused { code: status.code, message: status.message },
        other => CallError::Unreachable(describe(&other)),
    })
}

/// A JSON patch that sets each path whole, and only on the object with this `uid`.
pub fn overwrite<const N: usize>(uid: &str, fields: [(&str, Value); N]) -> Patch<()> {
    let guard = json!({"op": "test", "path": "/metadata/uid", "value": uid});
    let sets = fields.map(|(path, value)| json!({"op": "add", "path": path, "value": value}));
    let operations = Value::from_iter([guard].into_iter().chain(sets));
    Patch::Json(serde_json::from_value(operations).expect("well-formed operations"))
}

/// Replaces an object's status. Each status has one writer, so there is nothing to merge.
pub async fn write_status<K>(api: &Api<K>, name: &str, uid: &str, status: &impl Serialize) -> Result<(), CallError>
where
    K: Clone + DeserializeOwned + Debug,
{
    let params = PatchParams { field_manager: Some("gleaner".into()), ..PatchParams::default() };
    call(api.patch_status(name, &params, &overwrite(uid, [("/status", json!(status))]))).await.map(drop)
}
