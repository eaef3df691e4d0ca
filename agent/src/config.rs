//! The agent's configuration file. It alone says what a hook runs and where a bucket is:
//! the right to write a policy is not the right to run a command or to reach a host.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::manifest::yaml;
use gleaner_crds::shard::JobSize;
use gleaner_crds::{Bytes, Span};
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::{Method, Url};
use serde::Deserialize;

use crate::stores::BucketConfig;

#[derive(Clone, Debug, Default)]
pub struct AgentConfig {
    pub hooks: Vec<HookConfig>,
    buckets: Vec<BucketConfig>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Document {
    #[serde(rename = "apiVersion")]
    _api_version: String,
    #[serde(rename = "kind")]
    _kind: String,
    #[serde(default)]
    hooks: Option<Vec<HookConfig>>,
    #[serde(default)]
    buckets: Option<Vec<BucketConfig>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct HookConfig {
    pub name: String,
    /// The garbage collection itself. It runs under a token.
    pub run: Action,
    /// Says what there is to reclaim. It runs without a token, also in a dry run, and must change nothing.
    pub survey: Option<Action>,
    /// Tells the engine to stop, where ending `run` does not.
    pub cancel: Option<Action>,
    #[serde(default = "minutes::<10>")]
    pub timeout: Span,
    /// The least time from one run to the next.
    #[serde(default = "minutes::<60>")]
    pub interval: Span,
    #[serde(default = "minutes::<1>")]
    pub survey_interval: Span,
    /// A survey that finds less than this makes no job.
    #[serde(default = "one_byte")]
    pub min_reclaimable: Bytes,
    #[serde(default)]
    pub size: JobSize,
    #[serde(default = "plain_cost")]
    pub cost_percent: u16,
}

fn minutes<const N: u64>() -> Span {
    Span::seconds(60 * N)
}

fn one_byte() -> Bytes {
    Bytes(1)
}

fn plain_cost() -> u16 {
    100
}

/// Exactly one of `command` and `http`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Action {
    pub command: Vec<String>,
    pub env: BTreeMap<String, String>,
    pub stop_signal: StopSignal,
    pub http: Option<Http>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum StopSignal {
    #[default]
    #[serde(rename = "SIGTERM")]
    Terminate,
    #[serde(rename = "SIGINT")]
    Interrupt,
}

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

impl Http {
    pub fn method(&self) -> Result<Method, String> {
        let name = self.method.as_deref().unwrap_or("GET");
        name.to_uppercase().parse().map_err(|_| format!("{name:?} is not an HTTP method"))
    }

    pub fn headers(&self) -> Result<HeaderMap, String> {
        let parse = |(name, value): (&String, &String)| {
            let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
            header.ok_or_else(|| format!("header {name:?} must be a plain name with a value on one line"))
        };
        self.headers.iter().map(parse).collect()
    }
}

impl AgentConfig {
    pub fn load(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let parsed = yaml::read_text(path, yaml::MAX_BYTES).map_err(Into::into).and_then(|text| Self::parse(&text));
        parsed.with_context(|| format!("--config {}", path.display()))
    }

    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let Self { mut hooks, mut buckets } = Self::default();
        for document in yaml::documents(text)? {
            let ours = document["apiVersion"] == "gleaner.dev/v1alpha1" && document["kind"] == "AgentConfig";
            ensure!(ours, "it must start with `apiVersion: gleaner.dev/v1alpha1` and `kind: AgentConfig`");
            let document: Document =
                serde_path_to_error::deserialize(document).map_err(|error| anyhow::anyhow!("{error}"))?;
            for hook in document.hooks.into_iter().flatten() {
                ensure!(
                    hooks.iter().all(|other| other.name != hook.name),
                    "hook {:?} is defined twice: rename one",
                    hook.name
                );
                for (field, action) in
                    [("run", Some(&hook.run)), ("survey", hook.survey.as_ref()), ("cancel", hook.cancel.as_ref())]
                {
                    action.map(Action::check).transpose().with_context(|| format!("hook {:?}: {field}", hook.name))?;
                }
                hooks.push(hook);
            }
            for bucket in document.buckets.into_iter().flatten() {
                let name = &bucket.name;
                ensure!(
                    buckets.iter().all(|other| other.name != *name),
                    "bucket {name:?} is defined twice: rename one"
                );
                bucket.check().with_context(|| format!("bucket {name:?}"))?;
                buckets.push(bucket);
            }
        }
        Ok(Self { hooks, buckets })
    }

    pub fn bucket(&self, name: &str) -> Result<&BucketConfig, Problem> {
        let unknown = || {
            Problem::new(
                Reason::UnknownBucket,
                format!("the agent has no bucket {name:?}: define it in the agent's --config"),
            )
        };
        self.buckets.iter().find(|bucket| bucket.name == name).ok_or_else(unknown)
    }
}

impl Action {
    fn check(&self) -> anyhow::Result<()> {
        match (&self.http, self.command.is_empty()) {
            (None, false) => Ok(()),
            (Some(http), true) => {
                let whole = Url::parse(&http.url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
                ensure!(whole, "url must be a whole URL, such as http://127.0.0.1:9333/vol/vacuum");
                http.method().and(http.headers()).map(drop).map_err(anyhow::Error::msg)
            }
            _ => bail!("set exactly one of command and http"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_v1alpha1_file_opens() {
        let hook =
            &AgentConfig::parse(include_str!("../../tests/fixtures/agent-config-v1alpha1.yaml")).unwrap().hooks[0];
        assert_eq!(
            (hook.run.stop_signal, hook.min_reclaimable, hook.cost_percent),
            (StopSignal::Interrupt, Bytes(1 << 30), 300)
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_place() {
        let head = "apiVersion: gleaner.dev/v1alpha1\nkind: AgentConfig\nhooks:\n";
        for (hooks, expected) in [
            ("- {name: a, run: {command: 'psql -c VACUUM'}}", "hooks[0].run.command: invalid type"),
            ("- {name: a, run: {}}", "hook \"a\": run: set exactly one of command and http"),
            ("- {name: a, run: {command: [x]}, timeout: 5 min}", "hooks[0].timeout: \"5 min\" is not a duration"),
            ("- {name: a, run: {command: [x]}, timout: 5m}", "unknown field `timout`"),
            ("- {name: a, run: {http: {url: 'localhost:80'}}}", "must be a whole URL"),
            ("- {name: a, run: {http: {url: 'http://h', headers: {X: \"a\\nb\"}}}}", "on one line"),
            ("- {name: a, run: {command: [x]}}\n- {name: a, run: {command: [z]}}", "defined twice"),
        ] {
            let message = format!("{:#}", AgentConfig::parse(&format!("{head}{hooks}")).unwrap_err());
            assert!(message.contains(expected), "{message}");
        }
        assert!(AgentConfig::parse("hooks: []").unwrap_err().to_string().contains("kind: AgentConfig"));
    }
}
