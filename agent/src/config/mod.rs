//! The agent's configuration file, which `--config` names.
//!
//! Only this file says what a hook runs and where a bucket is. A policy can do no more than name one, so the right to
//! write a policy is not the right to run a command or to reach a host.

mod bucket;
mod hook;

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::manifest::yaml;
use reqwest::Url;
use serde::Deserialize;

pub use bucket::BucketConfig;
pub use hook::{Action, HookConfig, Http, HttpError, StopSignal};

/// The hooks and buckets of all the documents in the file.
#[derive(Clone, Debug, Default)]
pub struct AgentConfig {
    pub hooks: Vec<HookConfig>,
    buckets: Vec<BucketConfig>,
}

/// One YAML document of the file.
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

impl AgentConfig {
    /// Reads and checks the file. With no file, there are no hooks and no buckets.
    pub fn load(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let read = || Self::parse(&yaml::read_text(path, yaml::MAX_BYTES)?);
        read().with_context(|| format!("--config {}", path.display()))
    }

    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let mut config = Self::default();
        for document in yaml::parse_documents(text)? {
            ensure!(
                document["apiVersion"] == "gleaner.dev/v1alpha1" && document["kind"] == "AgentConfig",
                "it must start with `apiVersion: gleaner.dev/v1alpha1` and `kind: AgentConfig`"
            );
            // Only the error's text is kept. It already quotes its source, which would otherwise be printed twice.
            let document: Document = serde_path_to_error::deserialize(document).map_err(|error| anyhow!("{error}"))?;
            for hook in document.hooks.unwrap_or_default() {
                config.add_hook(hook)?;
            }
            for bucket in document.buckets.unwrap_or_default() {
                config.add_bucket(bucket)?;
            }
        }
        Ok(config)
    }

    /// The bucket that a policy calls `name`.
    pub fn bucket(&self, name: &str) -> Result<&BucketConfig, Problem> {
        self.buckets.iter().find(|bucket| bucket.name == name).ok_or_else(|| {
            let message = format!("the agent has no bucket {name:?}: define it in the agent's --config");
            Problem::new(Reason::UnknownBucket, message)
        })
    }

    fn add_hook(&mut self, hook: HookConfig) -> anyhow::Result<()> {
        let name = &hook.name;
        ensure!(self.hooks.iter().all(|other| other.name != *name), "hook {name:?} is defined twice: rename one");
        hook.validate()?;
        self.hooks.push(hook);
        Ok(())
    }

    fn add_bucket(&mut self, bucket: BucketConfig) -> anyhow::Result<()> {
        let name = &bucket.name;
        ensure!(self.buckets.iter().all(|other| other.name != *name), "bucket {name:?} is defined twice: rename one");
        bucket.validate().with_context(|| format!("bucket {name:?}"))?;
        self.buckets.push(bucket);
        Ok(())
    }
}

fn is_http_url(text: &str) -> bool {
    Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
}

#[cfg(test)]
mod tests {
    use gleaner_crds::Bytes;

    use super::*;

    #[test]
    fn a_v1alpha1_file_opens() {
        let hook =
            &AgentConfig::parse(include_str!("../../../tests/fixtures/agent-config-v1alpha1.yaml")).unwrap().hooks[0];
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
