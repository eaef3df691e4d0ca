//! Applies the stop switches of a shard's node and policy to the shard, whoever wrote it.

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::policy::{GcPolicySpec, Mode};
use gleaner_crds::{CacheShard, names};
use kube::ResourceExt;

use crate::run::cluster_view::ClusterView;

/// Sets in the spec of `shard` each switch that its node or its policy has on. It never clears one.
/// Returns any other cause for which the shard may run no job.
pub fn apply(shard: &mut CacheShard, cluster: &ClusterView) -> Option<Problem> {
    let node_problem = apply_node(shard, cluster).err();
    let policy_problem = apply_policy(shard, cluster).err();
    // Where a switch cannot be read, it counts as on.
    if let Some(problem) = node_problem.or(policy_problem) {
        shard.spec.suspend = true;
        return Some(problem);
    }
    awaited_update(shard, cluster)
}

fn apply_node(shard: &mut CacheShard, cluster: &ClusterView) -> Result<(), Problem> {
    let Some(node) = &cluster.node else {
        let message = format!("there is no Node {}, so no job runs: check its kubelet", shard.spec.node_name);
        return Err(Problem::new(Reason::NodeMissing, message));
    };
    shard.spec.suspend |= node.is_opted_out;
    Ok(())
}

fn apply_policy(shard: &mut CacheShard, cluster: &ClusterView) -> Result<(), Problem> {
    let Some(name) = shard.owning_policy().or(shard.spec.policy.as_deref()) else { return Ok(()) };
    let Some(policy) = cluster.policies.get(name) else {
        let message = format!("there is no policy {name}, so no job runs: create it, or delete this shard");
        return Err(Problem::new(Reason::PolicyMissing, message));
    };
    let Some(policy) = &policy.spec else {
        let message = format!("this agent cannot read the policy {name}, so no job runs: upgrade the agent");
        return Err(Problem::new(Reason::Unreadable, message));
    };
    shard.spec.suspend |= policy.suspend;
    shard.spec.observe |= policy.scheduling.mode == Mode::Observe;
    shard.spec.dry_run |= policy.dry_run;
    Ok(())
}

/// An edit of a policy that has not reached its shard may be the one that pins something, or that leaves out the node.
fn awaited_update(shard: &CacheShard, cluster: &ClusterView) -> Option<Problem> {
    let name = shard.owning_policy()?;
    let policy = cluster.policies.get(name)?.spec.as_ref()?;
    if cluster.is_selected_by(policy) && matches_its_template(shard, policy) {
        return None;
    }
    let message = format!(
        "this is no longer what the policy {name} asks for, so no job runs: check that the controller is running"
    );
    Some(Problem::new(Reason::Progressing, message))
}

fn matches_its_template(shard: &CacheShard, policy: &GcPolicySpec) -> bool {
    let template_name = shard.labels().get(names::TEMPLATE_LABEL);
    let template = policy.shards.iter().find(|template| Some(&template.name.0) == template_name);
    template.is_some_and(|template| template.config == shard.spec.config)
}
