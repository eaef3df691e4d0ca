//! Which driver a shard uses.
//!
//! A manifest has one optional field for each driver, and sets exactly one of them. Those fields become a
//! [`DriverConfig`] when the object is read, and no other module sees them. A `match` on a `DriverConfig` names every
//! variant and has no `_` arm, so that the compiler lists each decision that a new driver needs.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Directory, Hook, Store, Trim};

// A plain comment, because a doc comment here would become the description of the whole shard in the CRD.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
struct DriverFields {
    /// `directory` selects the driver that evicts from a cache directory which another program writes. The limits are
    /// in the shard's `eviction`. A shard sets exactly one of `directory`, `trim`, `hook` and `store`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    directory: Option<Directory>,
    /// `trim` selects the driver that tells the SSD under the shard's `path` which blocks are free. A shard sets
    /// exactly one of `directory`, `trim`, `hook` and `store`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trim: Option<Trim>,
    /// `hook` selects the driver that runs another program's own garbage collection under a token. A shard sets exactly
    /// one of `directory`, `trim`, `hook` and `store`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    hook: Option<Hook>,
    /// `store` selects the driver that serves Gleaner's own build cache over HTTP and gRPC, and collects the cache's
    /// garbage. The limits are in the shard's `eviction`. A shard sets exactly one of `directory`, `trim`, `hook` and
    /// `store`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    store: Option<Store>,
}

/// A shard's driver, with that driver's own settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "DriverFields", into = "DriverFields")]
pub enum DriverConfig {
    Directory(Directory),
    Trim(Trim),
    Hook(Hook),
    Store(Store),
    /// The manifest sets no field that this release knows, so it must name a driver from a later release.
    #[default]
    Unknown,
}

impl DriverConfig {
    /// The name of the driver's field in a manifest. Metrics and `sweep` report the driver by this name.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Directory(_) => "directory",
            Self::Trim(_) => "trim",
            Self::Hook(_) => "hook",
            Self::Store(_) => "store",
            Self::Unknown => "unknown",
        }
    }

    /// Whether the driver removes data by the shard's `eviction` limits.
    pub fn evicts(&self) -> bool {
        match self {
            Self::Directory(_) | Self::Store(_) => true,
            Self::Trim(_) | Self::Hook(_) | Self::Unknown => false,
        }
    }

    /// Whether the shard needs its path to itself. Two such shards on one node may not overlap.
    pub fn needs_exclusive_path(&self) -> bool {
        match self {
            Self::Directory(_) | Self::Store(_) => true,
            Self::Trim(_) | Self::Hook(_) | Self::Unknown => false,
        }
    }

    /// Whether the driver works on space that is already free. Its bytes may be the ones that another shard freed.
    pub fn works_on_free_space(&self) -> bool {
        match self {
            Self::Trim(_) => true,
            Self::Directory(_) | Self::Hook(_) | Self::Store(_) | Self::Unknown => false,
        }
    }

    /// The PromQL that says how many bytes each node could reclaim, if the shard has such a query.
    pub fn reclaimable_query(&self) -> Option<&str> {
        match self {
            Self::Hook(hook) => hook.reclaimable_query.as_deref(),
            Self::Directory(_) | Self::Trim(_) | Self::Store(_) | Self::Unknown => None,
        }
    }

    /// The store's settings, if the shard is a store.
    pub fn store(&self) -> Option<&Store> {
        if let Self::Store(store) = self { Some(store) } else { None }
    }
}

impl From<DriverFields> for DriverConfig {
    fn from(fields: DriverFields) -> Self {
        // The CRD refuses a manifest that sets more than one.
        let DriverFields { directory, trim, hook, store } = fields;
        directory
            .map(Self::Directory)
            .or(trim.map(Self::Trim))
            .or(hook.map(Self::Hook))
            .or(store.map(Self::Store))
            .unwrap_or(Self::Unknown)
    }
}

impl From<DriverConfig> for DriverFields {
    fn from(driver: DriverConfig) -> Self {
        let mut fields = Self::default();
        match driver {
            DriverConfig::Directory(directory) => fields.directory = Some(directory),
            DriverConfig::Trim(trim) => fields.trim = Some(trim),
            DriverConfig::Hook(hook) => fields.hook = Some(hook),
            DriverConfig::Store(store) => fields.store = Some(store),
            DriverConfig::Unknown => {}
        }
        fields
    }
}

impl JsonSchema for DriverConfig {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        DriverFields::schema_name()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        DriverFields::json_schema(generator)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::shard::ShardConfig;

    #[test]
    fn each_driver_is_read_from_its_field_and_written_back_to_it() {
        for (name, settings) in
            [("directory", json!({})), ("trim", json!({})), ("hook", json!({"name": "vacuum"})), ("store", json!({}))]
        {
            let config: ShardConfig = serde_json::from_value(json!({name: settings})).unwrap();
            assert_eq!(config.driver.name(), name);
            let written = serde_json::to_value(&config).unwrap();
            assert_eq!(written.as_object().unwrap().keys().collect::<Vec<_>>(), [name]);
            assert_eq!(serde_json::from_value::<ShardConfig>(written).unwrap(), config);
        }
    }

    #[test]
    fn a_driver_from_a_later_release_is_unknown() {
        let config: ShardConfig = serde_json::from_value(json!({"path": "/data", "tape": {}})).unwrap();
        assert_eq!(config.driver, DriverConfig::Unknown);
    }
}
