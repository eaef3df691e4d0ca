//! The names of the objects that Gleaner makes, and the labels and annotations that it reads.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Label on a stamped-out CacheShard: its policy.
pub const POLICY_LABEL: &str = "gleaner.dev/policy";
/// Label on a stamped-out CacheShard: its name in the policy's `shards`.
pub const SHARD_LABEL: &str = "gleaner.dev/shard";
/// Label or annotation on a Node: `"true"` stops all work there.
pub const OPT_OUT: &str = "gleaner.dev/opt-out";
/// Annotation on a GcPolicy or CacheShard: each new value asks for one run.
pub const RUN_NOW: &str = "gleaner.dev/run-now";
/// Annotation on a stamped-out CacheShard: the controller's copy of its policy's [`RUN_NOW`].
pub const POLICY_RUN_NOW: &str = "gleaner.dev/policy-run-now";
/// Annotation on a stamped-out store: its node's value of the policy's `topologyKey`. Replicas go to different ones.
pub const FAILURE_DOMAIN: &str = "gleaner.dev/failure-domain";
/// Annotation on a CacheShard: the retain filter that the controller has published for it.
pub const RETAIN_FILTER: &str = "gleaner.dev/retain-filter";
/// Annotation on a CacheShard: lets one sweep pass `maxRemovePercent`. The status gives its value.
pub const APPROVE_RETAIN: &str = "gleaner.dev/approve-retain";
/// Annotation on a CacheShard: each new value has its trash restored.
pub const RESTORE: &str = "gleaner.dev/restore";
/// The Lease that the leading controller holds.
pub const LEADER_LEASE: &str = "gleaner-controller";

const MAX_NAME: usize = 253;

/// A name that can serve as a label value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("maxLength" = 63, "x-kubernetes-validations" = [{
    "rule": "self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')",
    "message": "use lower-case letters, digits and '-', and start and end with a letter or digit",
}]))]
pub struct ShortName(pub String);

/// The CacheShard that `policy` stamps out for its entry `shard` on `node`.
pub fn shard(policy: &str, shard: &str, node: &str) -> String {
    // Joined with dashes alone, ("a-b", "c") and ("a", "b-c") would collide.
    hashed(&format!("{policy}-{shard}-{node}"), &format!("{policy}/{shard}/{node}"))
}

/// The Lease that carries `node`'s grant.
pub fn lease(node: &str) -> String {
    fitted(format!("grant-{node}"))
}

/// Checks a node's name from a command line. It goes into a field selector, where a comma would mean something.
pub fn node(text: &str) -> Result<String, &'static str> {
    let plain =
        !text.is_empty() && text.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || ".-".contains(c));
    plain.then(|| text.into()).ok_or("give the name as `kubectl get nodes` shows it")
}

/// `name` if it is short enough for an object, or else a unique abbreviation.
fn fitted(name: String) -> String {
    if name.len() <= MAX_NAME { name } else { hashed(&name, &name) }
}

fn hashed(readable: &str, identity: &str) -> String {
    let hash: String = Sha256::digest(identity)[..5].iter().map(|byte| format!("{byte:02x}")).collect();
    let head = &readable[..readable.floor_char_boundary(MAX_NAME - hash.len() - 1)];
    format!("{}-{hash}", head.trim_end_matches(['.', '-']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_never_change_between_releases() {
        assert_eq!(shard("ci", "bazel", "node-1"), "ci-bazel-node-1-7eb6649354");
        assert_eq!(lease("node-1"), "grant-node-1");
    }

    #[test]
    fn dashes_do_not_make_two_shards_share_a_name() {
        assert_ne!(shard("a-b", "c", "n"), shard("a", "b-c", "n"));
    }

    #[test]
    fn the_longest_node_names_stay_valid_and_distinct() {
        let long = |last| format!("{}{last}", "a.".repeat(126));
        for name in [lease as fn(&str) -> String, |node| shard("p", "s", node)] {
            let (x, y) = (name(&long('x')), name(&long('y')));
            assert!(x.len() <= 253 && !x.contains(".-"), "{x}");
            assert_ne!(x, y);
        }
    }
}
