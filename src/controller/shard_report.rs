//! The planner's input: one [`ShardReport`] made from a shard, its node, its policy and the policy's latest signals.

use gleaner_crds::conditions::{self, STALLED};
use gleaner_crds::policy::{Cordoned, GcPolicySpec, Skip};
use gleaner_crds::shard::{CacheShardStatus, HOT_PERCENT, NextJob};
use gleaner_crds::{Bytes, CacheShard, names};
use kube::ResourceExt;

use super::fleet::{Node, scheduling_policy};
use super::policy::Policy;
use crate::schedule::ShardReport;
use crate::signals::Readings;

/// What Prometheus says about one shard. The default is for a policy that has no readings.
#[derive(Default)]
struct ShardSignals {
    /// Whether Prometheus was asked about load. If it was, the agent's reading does not make up for a missing one.
    covers_load: bool,
    pressure_percent: Option<f64>,
    p99_seconds: Option<f64>,
    /// The answer to the shard's `reclaimableQuery`, if it has one.
    reclaimable: Option<Bytes>,
}

impl ShardSignals {
    fn read(shard: &CacheShard, readings: &Readings) -> Self {
        let node = &shard.spec.node_name;
        let config = &shard.spec.config;
        let mut signals =
            Self { covers_load: readings.has_load_signals(), p99_seconds: readings.p99(node), ..Self::default() };

        if signals.covers_load {
            let devices = shard.current_status().map_or(&[][..], |status| &status.devices);
            let hot_when = config.hot_when.unwrap_or_default();
            signals.pressure_percent = readings.pressure(node, &shard.name_any(), devices, hot_when);
        }
        if config.driver.reclaimable_query().is_some()
            && let Some(template) = shard.labels().get(names::TEMPLATE_LABEL)
        {
            signals.reclaimable = readings.reclaimable(template, node);
        }
        signals
    }
}

/// Builds the report on `shard`. `node` is `None` if its Node does not exist, and `is_outdated` says that its spec has
/// yet to catch up with its policy.
pub fn build(shard: &CacheShard, node: Option<&Node>, policy: &Policy, is_outdated: bool) -> ShardReport {
    let signals = policy.readings().map(|readings| ShardSignals::read(shard, readings)).unwrap_or_default();
    combine(shard, node, &policy.object.spec, &signals, is_outdated)
}

fn combine(
    shard: &CacheShard,
    node: Option<&Node>,
    policy: &GcPolicySpec,
    signals: &ShardSignals,
    is_outdated: bool,
) -> ShardReport {
    let status = shard.current_status();
    let reported_reclaimable = Bytes::from_api(status.map_or(0, |status| status.reclaimable_bytes));
    let reclaimable = signals.reclaimable.unwrap_or(reported_reclaimable);
    let domain = node.and_then(|node| node.labels.get(&policy.scheduling.topology_key));

    ShardReport {
        node: shard.spec.node_name.as_str().into(),
        policy: scheduling_policy(shard).into(),
        domain: domain.map_or("", String::as_str).into(),
        held_back: held_back(shard, node, policy, is_outdated),
        next_job: next_job(shard, reclaimable),
        reclaimable,
        // This is a running total, so it is still true in a status that describes an older spec.
        reclaimed: Bytes::from_api(shard.status.as_ref().map_or(0, |status| status.reclaimed_bytes)),
        available: status.and_then(|status| status.filesystem).map(|disk| Bytes::from_api(disk.available_bytes)),
        pressure: pressure_percent(status, signals),
        p99: signals.p99_seconds,
        is_run_requested: is_run_requested(shard),
    }
}

/// The job that the agent reports. If the shard has a `reclaimableQuery`, that job would free all of `reclaimable`.
fn next_job(shard: &CacheShard, reclaimable: Bytes) -> Option<NextJob> {
    let job = shard.current_status()?.next_job?;
    if shard.spec.config.driver.reclaimable_query().is_none() {
        return Some(job);
    }
    (reclaimable.0 > 0).then_some(NextJob { free_bytes: reclaimable.to_api(), ..job })
}

fn pressure_percent(status: Option<&CacheShardStatus>, signals: &ShardSignals) -> Option<f64> {
    let from_agent = status.and_then(|status| status.pressure_percent).map(f64::from);
    if !signals.covers_load {
        return from_agent;
    }
    // An agent's report of a hot disk is newer than any scrape, and that agent would refuse the token.
    let at_least = from_agent.filter(|percent| *percent >= HOT_PERCENT).unwrap_or(0.0);
    signals.pressure_percent.map(|percent| percent.max(at_least))
}

fn is_run_requested(shard: &CacheShard) -> bool {
    let Some(status) = shard.current_status() else { return false };
    shard.run_request().is_some_and(|request| status.handled_run_request != Some(request))
}

/// The first reason why the state of the shard or of its node rules out a token.
fn held_back(shard: &CacheShard, node: Option<&Node>, policy: &GcPolicySpec, is_outdated: bool) -> Option<Skip> {
    let Some(node) = node else { return Some(Skip::NodeNotReady) };
    let status = shard.current_status();
    let is_being_deleted = shard.metadata.deletion_timestamp.is_some();
    // A shard that a user wrote is not told of its policy's dry run, so it would use a token for real.
    let would_ignore_dry_run = policy.dry_run && !shard.spec.dry_run;
    let is_stalled = status.is_some_and(|status| conditions::find_true(&status.conditions, STALLED).is_some());

    if node.is_opted_out {
        Some(Skip::OptedOut)
    } else if is_outdated || is_being_deleted {
        Some(Skip::NotReported)
    } else if shard.spec.suspend {
        Some(Skip::Suspended)
    } else if shard.spec.observe || would_ignore_dry_run {
        Some(Skip::Observing)
    } else if is_stalled {
        Some(Skip::Stalled)
    } else if node.is_not_ready {
        Some(Skip::NodeNotReady)
    } else if node.is_cordoned && policy.scheduling.cordoned == Cordoned::Skip {
        Some(Skip::Cordoned)
    } else if !status.is_some_and(CacheShardStatus::is_surveyed) {
        Some(Skip::NotReported)
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use gleaner_crds::conditions::{Health, Problem, Reason};
    use gleaner_crds::shard::Filesystem;
    use serde_json::json;

    use super::*;
    use crate::controller::fixtures::*;

    /// The arguments of [`combine`]. They start as those for a healthy shard with work, and no Prometheus.
    struct Inputs {
        shard: CacheShard,
        node: Option<Node>,
        policy: GcPolicySpec,
        signals: ShardSignals,
        is_outdated: bool,
    }

    impl Inputs {
        fn status(&mut self) -> &mut CacheShardStatus {
            self.shard.status.as_mut().unwrap()
        }

        fn node(&mut self) -> &mut Node {
            self.node.as_mut().unwrap()
        }
    }

    fn report_after(edit: impl FnOnce(&mut Inputs)) -> ShardReport {
        let mut inputs = Inputs {
            shard: CacheShard { status: Some(status_with_work()), ..created_shard(&policy(), "a") },
            node: Some(node()),
            policy: policy().spec,
            signals: ShardSignals::default(),
            is_outdated: false,
        };
        edit(&mut inputs);
        combine(&inputs.shard, inputs.node.as_ref(), &inputs.policy, &inputs.signals, inputs.is_outdated)
    }

    fn skip_after(edit: impl FnOnce(&mut Inputs)) -> Option<Skip> {
        report_after(edit).held_back
    }

    #[test]
    fn a_healthy_shard_is_reported_with_its_agent_s_figures_and_its_node_s_domain() {
        let report = report_after(|inputs| {
            inputs.status().reclaimed_bytes = 7;
            inputs.status().filesystem = Some(Filesystem { capacity_bytes: 9000, available_bytes: 500 });
        });
        let expected = ShardReport {
            node: "a".into(),
            policy: POLICY.into(),
            domain: "east".into(),
            held_back: None,
            next_job: status_with_work().next_job,
            reclaimable: Bytes(100),
            reclaimed: Bytes(7),
            available: Some(Bytes(500)),
            pressure: Some(0.0),
            p99: None,
            is_run_requested: false,
        };
        assert_eq!(report, expected);
    }

    #[test]
    fn a_status_for_an_older_spec_gives_only_the_reclaimed_total() {
        let report = report_after(|inputs| {
            inputs.status().reclaimed_bytes = 7;
            inputs.shard.metadata.generation = Some(2);
        });
        assert_eq!(report.held_back, Some(Skip::NotReported));
        assert_eq!(report.next_job, None);
        assert_eq!(report.reclaimable, Bytes(0));
        assert_eq!(report.reclaimed, Bytes(7));
    }

    #[test]
    fn each_state_of_a_node_that_rules_out_a_token_has_its_reason() {
        assert_eq!(skip_after(|inputs| inputs.node = None), Some(Skip::NodeNotReady));
        assert_eq!(skip_after(|inputs| inputs.node().is_not_ready = true), Some(Skip::NodeNotReady));
        assert_eq!(skip_after(|inputs| inputs.node().is_cordoned = true), Some(Skip::Cordoned));
        assert_eq!(skip_after(|inputs| inputs.node().is_opted_out = true), Some(Skip::OptedOut));
    }

    #[test]
    fn each_state_of_a_shard_that_rules_out_a_token_has_its_reason() {
        let stalled = status_without_work(&Health::stalled(Problem::new(Reason::PathMissing, "")));
        let surveying = status_without_work(&Health::reconciling(Reason::Surveying, ""));
        assert_eq!(skip_after(|inputs| inputs.shard.spec.suspend = true), Some(Skip::Suspended));
        assert_eq!(skip_after(|inputs| inputs.shard.spec.observe = true), Some(Skip::Observing));
        assert_eq!(skip_after(|inputs| *inputs.status() = stalled), Some(Skip::Stalled));
        assert_eq!(skip_after(|inputs| *inputs.status() = surveying), Some(Skip::NotReported));
        assert_eq!(skip_after(|inputs| inputs.is_outdated = true), Some(Skip::NotReported));
        let being_deleted = |inputs: &mut Inputs| inputs.shard.metadata.deletion_timestamp = deletion_time();
        assert_eq!(skip_after(being_deleted), Some(Skip::NotReported));
    }

    #[test]
    fn an_opt_out_is_the_reason_given_although_it_also_suspends_the_shard() {
        let skip = skip_after(|inputs| {
            inputs.node().is_opted_out = true;
            inputs.shard.spec.suspend = true;
        });
        assert_eq!(skip, Some(Skip::OptedOut));
    }

    #[test]
    fn a_policy_may_allow_jobs_on_a_cordoned_node() {
        let skip = skip_after(|inputs| {
            inputs.node().is_cordoned = true;
            inputs.policy.scheduling.cordoned = Cordoned::Run;
        });
        assert_eq!(skip, None);
    }

    #[test]
    fn in_a_dry_run_only_a_shard_that_knows_of_it_gets_a_token() {
        assert_eq!(skip_after(|inputs| inputs.policy.dry_run = true), Some(Skip::Observing));
        let skip = skip_after(|inputs| {
            inputs.policy.dry_run = true;
            inputs.shard.spec.dry_run = true;
        });
        assert_eq!(skip, None);
    }

    #[test]
    fn prometheus_gives_the_pressure_unless_the_agent_reports_a_hot_disk() {
        let pressure = |from_agent: i32, from_prometheus: Option<f64>| {
            let report = report_after(|inputs| {
                inputs.status().pressure_percent = Some(from_agent);
                inputs.signals.covers_load = true;
                inputs.signals.pressure_percent = from_prometheus;
            });
            report.pressure
        };
        assert_eq!(pressure(79, Some(10.0)), Some(10.0));
        assert_eq!(pressure(80, Some(10.0)), Some(80.0));
        assert_eq!(pressure(80, Some(95.0)), Some(95.0));
        assert_eq!(pressure(0, None), None, "a node that Prometheus does not cover is unknown, and not idle");
    }

    #[test]
    fn a_reclaimable_query_sizes_the_hook_s_job_and_zero_cancels_it() {
        let hook = template(json!({"name": "cache", "hook": {"name": "vacuum", "reclaimableQuery": "garbage"}}));
        let job_bytes = |answer: Option<Bytes>| {
            let report = report_after(|inputs| {
                inputs.shard.spec.config = hook.config.clone();
                inputs.signals.reclaimable = answer;
            });
            report.next_job.map(|job| job.free_bytes)
        };
        assert_eq!(job_bytes(Some(Bytes(5000))), Some(5000));
        assert_eq!(job_bytes(Some(Bytes(0))), None);
        assert_eq!(job_bytes(None), Some(100), "with no answer, the agent's own figure is used");
    }

    #[test]
    fn a_run_is_requested_until_the_agent_has_handled_that_request() {
        let is_requested = |handled: Option<&str>| {
            let report = report_after(|inputs| {
                inputs.shard.annotations_mut().insert(names::RUN_NOW.into(), "2".into());
                inputs.status().handled_run_request = handled.map(String::from);
            });
            report.is_run_requested
        };
        assert!(is_requested(None));
        assert!(is_requested(Some("1")));
        assert!(!is_requested(Some("2")));
    }
}
