//! Connects to the API server, and puts a timeout on every call to it.
//!
//! Every request except a watch should go through [`call`] or [`call_with_timeout`], because kube has no read timeout of its
//! own.

use std::error::Error;
use std::fmt::Debug;
use std::path::PathBuf;
use std::time::Duration;

use kube::api::{Patch, PatchParams};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::http::install_crypto;
use crate::process::error_chain;

/// How long [`call`] waits for an answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const HTTPS_PORT: u16 = 443;

/// The flags that say which cluster to use.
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

/// Why no client could be configured. It holds the cause as text.
#[derive(Debug, thiserror::Error)]
#[error("cannot find a cluster: {0}. Pass --kubeconfig or set KUBECONFIG")]
pub struct ConnectError(String);

impl ClusterOptions {
    /// Builds a client for the cluster that the flags, or else the environment, name. It sends no request yet.
    pub async fn connect(&self) -> Result<Client, ConnectError> {
        let (client, _server) = self.connect_with_address().await?;
        Ok(client)
    }

    /// Does what [`Self::connect`] does, and also returns the API server's address as `HOST:PORT`.
    pub async fn connect_with_address(&self) -> Result<(Client, String), ConnectError> {
        install_crypto();
        let mut config = self.load_config().await.map_err(|error| ConnectError(error_chain(&*error)))?;
        // Callers retry from fresh state. A hidden retry could deliver a write long after it was meant.
        config.default_retry = false;

        let host = config.cluster_url.host().unwrap_or_default();
        let port = config.cluster_url.port_u16().unwrap_or(HTTPS_PORT);
        let server = format!("{host}:{port}");

        let client = Client::try_from(config).map_err(|error| ConnectError(error_chain(&error)))?;
        Ok((client, server))
    }

    async fn load_config(&self) -> Result<Config, Box<dyn Error + Send + Sync>> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let config = if let Some(path) = &self.kubeconfig {
            Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?
        } else if self.context.is_some() {
            Config::from_kubeconfig(&options).await?
        } else {
            Config::infer().await?
        };
        Ok(config)
    }
}

/// Why a call to the API server failed. After any error but `Refused`, a write may or may not have happened.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// The API server answered with an error, whose HTTP status is `code`.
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

    /// Whether the object exists already, or is not at the version that the call named.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Refused { code: 409, .. })
    }
}

/// Runs one request to the API server, and gives up after ten seconds.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, CallError> {
    call_with_timeout(CALL_TIMEOUT, request).await
}

/// Runs one request to the API server, and gives up after `timeout`.
pub async fn call_with_timeout<T>(
    timeout: Duration,
    request: impl Future<Output = kube::Result<T>>,
) -> Result<T, CallError> {
    let response = tokio::time::timeout(timeout, request).await.map_err(|_| CallError::TimedOut)?;
    response.map_err(|error| match error {
        kube::Error::Api(status) => CallError::Refused { code: status.code, message: status.message },
        other => CallError::Unreachable(error_chain(&other)),
    })
}

/// Builds a JSON patch that replaces whole fields. Each of `fields` is a JSON pointer and its new value.
///
/// The patch fails unless the object has this `uid`, so it cannot land on a new object of the same name.
pub fn replace_fields_patch<const N: usize>(uid: &str, fields: [(&str, Value); N]) -> Patch<()> {
    let mut operations = vec![json!({"op": "test", "path": "/metadata/uid", "value": uid})];
    for (path, value) in fields {
        // `add` replaces a field that exists, whereas `replace` would fail on one that does not.
        operations.push(json!({"op": "add", "path": path, "value": value}));
    }
    Patch::Json(serde_json::from_value(Value::Array(operations)).expect("well-formed operations"))
}

/// Replaces the status of the object with this `name` and `uid`. Each status has one writer, so nothing is merged.
pub async fn write_status<K>(api: &Api<K>, name: &str, uid: &str, status: &impl Serialize) -> Result<(), CallError>
where
    K: Clone + DeserializeOwned + Debug,
{
    let params = PatchParams { field_manager: Some("gleaner".into()), ..PatchParams::default() };
    let patch = replace_fields_patch(uid, [("/status", json!(status))]);
    call(api.patch_status(name, &params, &patch)).await?;
    Ok(())
}
