//! A policy's `nodeSelector`.
//!
//! It has the shape and the meaning of Kubernetes' LabelSelector. That type is not used, because in a CRD it would have
//! no bounds and no validation rules.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A label selector for nodes. A node must meet every part of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-map-type" = "atomic"))]
pub struct NodeSelector {
    /// `matchLabels` maps label keys to values. A selected node must have every one of the labels, with the value
    /// given. When unset, no label value is required.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64, "additionalProperties" = {"type": "string", "maxLength": 63}))]
    pub match_labels: BTreeMap<String, String>,
    /// `matchExpressions` lists requirements on a node's labels. A selected node must meet every requirement. When
    /// unset, there are no such requirements.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub match_expressions: Vec<Requirement>,
}

/// A requirement tests one label of a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)",
    "message": "In and NotIn need values, and Exists and DoesNotExist take none",
}]))]
pub struct Requirement {
    /// `key` is the key of the node label that the requirement tests.
    #[schemars(length(min = 1, max = 317))]
    pub key: String,
    /// `operator` says how the node's label is tested. `In` needs the label to have one of the requirement's `values`.
    /// `NotIn` needs the label to be absent or to have some other value. `Exists` needs the label to be present, and
    /// `DoesNotExist` needs the label to be absent.
    pub operator: Operator,
    /// `values` lists the label values for the operators `In` and `NotIn`, which need at least one. The list must be
    /// empty or unset for `Exists` and `DoesNotExist`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 63)))]
    pub values: Vec<String>,
}

/// How a [`Requirement`] tests its label. [`Requirement::operator`] explains each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Operator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
}

impl NodeSelector {
    /// Whether a node that has `labels` is selected.
    pub fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        let has_all_labels = self.match_labels.iter().all(|(key, value)| labels.get(key) == Some(value));
        has_all_labels && self.match_expressions.iter().all(|requirement| requirement.is_met_by(labels))
    }
}

impl Requirement {
    fn is_met_by(&self, labels: &BTreeMap<String, String>) -> bool {
        let value = labels.get(&self.key);
        let is_listed = value.is_some_and(|value| self.values.contains(value));
        match self.operator {
            Operator::In => is_listed,
            Operator::NotIn => !is_listed,
            Operator::Exists => value.is_some(),
            Operator::DoesNotExist => value.is_none(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_selector_means_what_it_means_in_kubernetes() {
        let labels = BTreeMap::from([("pool".to_string(), "ci".to_string())]);
        let requiring =
            |key, operator, values| json!({"matchExpressions": [{"key": key, "operator": operator, "values": values}]});
        for (selector, matches) in [
            (json!({}), true),
            (json!({"matchLabels": {"pool": "ci"}}), true),
            (json!({"matchLabels": {"pool": "ci", "disk": "ssd"}}), false),
            (requiring("pool", "In", json!(["ci", "web"])), true),
            (requiring("pool", "NotIn", json!(["ci"])), false),
            (requiring("disk", "NotIn", json!(["hdd"])), true),
            (requiring("disk", "Exists", json!([])), false),
            (requiring("disk", "DoesNotExist", json!([])), true),
        ] {
            let parsed: NodeSelector = serde_json::from_value(selector.clone()).unwrap();
            assert_eq!(parsed.matches(&labels), matches, "{selector}");
        }
    }
}
