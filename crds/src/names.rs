//! The names of the objects that Gleaner creates, the labels and annotations that it reads, and the checks on names
//! that users give.

use kube::api::ObjectMeta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The label that names the policy from which the controller created a CacheShard.
pub const POLICY_LABEL: &str = "gleaner.dev/policy";
/// The label that names the shard template from which the controller created a CacheShard.
pub const TEMPLATE_LABEL: &str = "gleaner.dev/shard";
/// A label or annotation on a Node. The value `"true"` stops all work on the node.
pub const OPT_OUT: &str = "gleaner.dev/opt-out";
/// An annotation on a GcPolicy or CacheShard. Each new value requests one run.
pub const RUN_NOW: &str = "gleaner.dev/run-now";
/// The annotation in which the controller copies a policy's [`RUN_NOW`] to each CacheShard that it created.
pub const POLICY_RUN_NOW: &str = "gleaner.dev/policy-run-now";
/// The annotation in which the controller gives a store's CacheShard its node's value of the policy's `topologyKey`.
/// A blob's replicas go to stores with different values.
pub const FAILURE_DOMAIN: &str = "gleaner.dev/failure-domain";
/// The annotation in which the controller announces a CacheShard's retain filter.
pub const RETAIN_FILTER: &str = "gleaner.dev/retain-filter";
/// An annotation on a CacheShard that lets one sweep exceed `maxRemovePercent`. The shard's status gives the value.
pub const APPROVE_RETAIN: &str = "gleaner.dev/approve-retain";
/// An annotation on a CacheShard. Each new value makes the agent restore the shard's trash.
pub const RESTORE: &str = "gleaner.dev/restore";
/// The name of the Lease that the leading controller holds.
pub const LEADER_LEASE: &str = "gleaner-controller";

/// The length of the longest name that Kubernetes allows for an object.
const MAX_NAME_BYTES: usize = 253;
/// How many bytes of a SHA-256 go, in hex, at the end of a generated name.
const HASH_SUFFIX_BYTES: usize = 5;

/// The name of a shard template, a hook, a bucket or a retain source. It is valid as a label value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("maxLength" = 63, "x-kubernetes-validations" = [{
    "rule": "self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')",
    "message": "use lower-case letters, digits and '-', and start and end with a letter or digit",
}]))]
pub struct ShortName(pub String);

/// Whether the Node with this metadata has the label or annotation [`OPT_OUT`], with any value but `false`.
pub fn opts_out(node: &ObjectMeta) -> bool {
    let labels_and_annotations = node.labels.iter().chain(&node.annotations);
    labels_and_annotations.filter_map(|map| map.get(OPT_OUT)).any(|value| value != "false")
}

/// The name of the CacheShard that the controller creates on `node` for the shard template `template` of `policy`.
pub fn shard_name(policy: &str, template: &str, node: &str) -> String {
    // Joined with dashes alone, ("a-b", "c") and ("a", "b-c") would collide.
    with_hash_suffix(&format!("{policy}-{template}-{node}"), &format!("{policy}/{template}/{node}"))
}

/// The name of the Lease that carries `node`'s grant. A name that would be too long is abbreviated, and stays unique.
pub fn grant_lease_name(node: &str) -> String {
    let name = format!("grant-{node}");
    if name.len() <= MAX_NAME_BYTES { name } else { with_hash_suffix(&name, &name) }
}

/// A text that cannot be the name of a node.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("give the name as `kubectl get nodes` shows it")]
pub struct InvalidNodeName;

/// Checks a node's name that comes from outside the cluster, such as from a command line, and returns it.
///
/// The name goes into a field selector, where a comma would start another condition.
pub fn parse_node_name(text: &str) -> Result<String, InvalidNodeName> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '.' || c == '-';
    if text.is_empty() || !text.chars().all(is_allowed) {
        return Err(InvalidNodeName);
    }
    Ok(text.into())
}

/// Makes a valid object name from as much of `readable` as fits, a dash, and a hash of `identity`.
fn with_hash_suffix(readable: &str, identity: &str) -> String {
    let hash = hex::encode(&Sha256::digest(identity)[..HASH_SUFFIX_BYTES]);
    let max_prefix_bytes = MAX_NAME_BYTES - hash.len() - "-".len();
    let prefix = &readable[..readable.floor_char_boundary(max_prefix_bytes)];
    // The cut may fall just after a dot, and a valid name has no dash there.
    let prefix = prefix.trim_end_matches(['.', '-']);
    format!("{prefix}-{hash}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_never_change_between_releases() {
        assert_eq!(shard_name("ci", "bazel", "node-1"), "ci-bazel-node-1-7eb6649354");
        assert_eq!(grant_lease_name("node-1"), "grant-node-1");
    }

    #[test]
    fn dashes_do_not_make_two_shards_share_a_name() {
        assert_ne!(shard_name("a-b", "c", "n"), shard_name("a", "b-c", "n"));
    }

    #[test]
    fn the_longest_node_names_stay_valid_and_distinct() {
        let long = |last| format!("{}{last}", "a.".repeat(126));
        for name in [grant_lease_name as fn(&str) -> String, |node| shard_name("p", "s", node)] {
            let x = name(&long('x'));
            let y = name(&long('y'));
            assert!(x.len() <= 253 && !x.contains(".-"), "{x}");
            assert_ne!(x, y);
        }
    }
}
