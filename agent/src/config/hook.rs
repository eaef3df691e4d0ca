//! A hook in the agent's configuration: the commands or HTTP calls that run an engine's own garbage collection.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use gleaner_crds::shard::JobSize;
use gleaner_crds::{Bytes, HumanDuration};
use reqwest::Method;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;

use super::is_http_url;

/// One item of the file's `hooks`.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct HookConfig {
    /// The name by which policies refer to the hook.
    pub name: String,
    /// The garbage collection itself. It runs only with a token.
    pub run: Action,
    /// Prints how much there is to reclaim. It runs without a token, also in a dry run, and must change nothing.
    pub survey: Option<Action>,
    /// Tells the engine to stop, for an engine that goes on when `run` is ended.
    pub cancel: Option<Action>,
    /// The longest that one run may take.
    #[serde(default = "minutes::<10>")]
    pub timeout: HumanDuration,
    /// The shortest time from one run to the next.
    #[serde(default = "minutes::<60>")]
    pub interval: HumanDuration,
    /// The shortest time from one run of `survey` to the next.
    #[serde(default = "minutes::<1>")]
    pub survey_interval: HumanDuration,
    /// A survey that finds less than this asks for no job.
    #[serde(default = "default_min_reclaimable")]
    pub min_reclaimable: Bytes,
    #[serde(default)]
    pub size: JobSize,
    /// What a run costs the fleet, where plain local work costs 100.
    #[serde(default = "default_cost_percent")]
    pub cost_percent: u16,
}

fn minutes<const N: u64>() -> HumanDuration {
    HumanDuration::from_secs(60 * N)
}

fn default_min_reclaimable() -> Bytes {
    Bytes(1)
}

fn default_cost_percent() -> u16 {
    100
}

/// A command or an HTTP call. Exactly one of `command` and `http` is set.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Action {
    /// The program and its arguments. No shell reads them.
    pub command: Vec<String>,
    pub env: BTreeMap<String, String>,
    pub stop_signal: StopSignal,
    pub http: Option<Http>,
}

/// The signal that asks a command to stop, before it is killed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum StopSignal {
    #[default]
    #[serde(rename = "SIGTERM")]
    Terminate,
    #[serde(rename = "SIGINT")]
    Interrupt,
}

/// An HTTP call to an engine.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Http {
    pub url: String,
    method: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    #[serde(default)]
    pub body: String,
    pub bearer_token_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
}

/// Why an [`Http`] cannot be turned into a request.
#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    #[error("{0:?} is not an HTTP method")]
    Method(String),
    #[error("header {0:?} must be a plain name with a value on one line")]
    Header(String),
}

impl HookConfig {
    pub(super) fn validate(&self) -> anyhow::Result<()> {
        let actions = [("run", Some(&self.run)), ("survey", self.survey.as_ref()), ("cancel", self.cancel.as_ref())];
        for (field, action) in actions {
            if let Some(action) = action {
                action.validate().with_context(|| format!("hook {:?}: {field}", self.name))?;
            }
        }
        Ok(())
    }
}

impl Action {
    fn validate(&self) -> anyhow::Result<()> {
        let has_command = !self.command.is_empty();
        if has_command == self.http.is_some() {
            bail!("set exactly one of command and http");
        }
        if let Some(http) = &self.http {
            ensure!(is_http_url(&http.url), "url must be a whole URL, such as http://127.0.0.1:9333/vol/vacuum");
            http.method()?;
            http.headers()?;
        }
        Ok(())
    }
}

impl Http {
    pub fn method(&self) -> Result<Method, HttpError> {
        let name = self.method.as_deref().unwrap_or("GET");
        name.to_uppercase().parse().map_err(|_| HttpError::Method(name.into()))
    }

    pub fn headers(&self) -> Result<HeaderMap, HttpError> {
        let mut headers = HeaderMap::new();
        for (name, value) in &self.headers {
            let header_name = HeaderName::try_from(name).map_err(|_| HttpError::Header(name.clone()))?;
            let header_value = HeaderValue::try_from(value).map_err(|_| HttpError::Header(name.clone()))?;
            headers.append(header_name, header_value);
        }
        Ok(headers)
    }
}
