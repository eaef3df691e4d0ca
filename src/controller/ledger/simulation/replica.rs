//! One controller process. It calls the real code as `election`, `leader` and `state` do, and decides nothing itself.

use gleaner_crds::grant::Stage;
use gleaner_crds::policy::{Scheduling, Skip};
use gleaner_crds::shard::NextJob;
use tokio::time::Instant;

use super::api_server::{Objects, Request, Response};
use super::network::{Call, Event, Input, Network, ProcessId, Timer};
use super::schedule::{Fault, Hindrance, LEASE, LEASE_DURATION, Millis, NODES, POLICIES};
use super::surroundings::Surroundings;
use crate::controller::election::{Contender, Term};
use crate::controller::ledger::{Ledger, ReleasedToken, WriteResult};
use crate::schedule::{Decision, Now, Planner, Rules, ShardReport};

const CALL_TIMEOUT: Millis = LEASE / 3;
const STANDBY_POLL_INTERVAL: Millis = LEASE / 8;
const LEADER_RENEWAL_INTERVAL: Millis = LEASE / 6;
/// The real loop wakes more often. No guarantee may depend on that.
const TURN_INTERVAL: Millis = 1000;

pub struct Replica {
    id: ProcessId,
    contender: Contender,
    term: Option<Term>,
    /// Set once the term's lists have arrived.
    leader: Option<Leader>,
    /// Rises when a term ends, which cancels its calls and timers.
    round: u64,
}

struct Leader {
    ledger: Ledger,
    planner: Planner,
    /// By node: whether the last write had an offer, so that the next is likely to confirm it.
    has_just_offered: [bool; NODES.len()],
}

impl Replica {
    pub fn start(network: &mut Network, delay: Millis) -> Self {
        let id = network.add_host();
        network.set_timer(id, delay, Timer::Election { round: 0 });
        let contender = Contender::new(format!("replica-{id}"), LEASE_DURATION);
        Self { id, contender, term: None, leader: None, round: 0 }
    }

    /// Whether it believes that it leads.
    pub fn has_term(&self) -> bool {
        self.term.is_some()
    }

    /// Whether it would write a grant if it were to take a turn now.
    pub fn may_lead(&self, network: &Network) -> bool {
        self.term.as_ref().is_some_and(|term| !term.has_ended(Instant::from_std(network.instant(self.id))))
    }

    pub fn resign(&self, network: &mut Network) {
        let request = Request::Resign { identity: self.contender.identity.clone() };
        network.call(self.id, request, self.round, CALL_TIMEOUT);
    }

    pub fn handle(&mut self, input: Input, around: &mut Surroundings) {
        let network = &mut around.network;
        match input {
            Input::Timer(Timer::Election { round }) if round == self.round => {
                network.call(self.id, Request::ReadLeaderLease, round, CALL_TIMEOUT);
            }
            Input::Timer(Timer::List { round }) if round == self.round => {
                network.call(self.id, Request::List, round, CALL_TIMEOUT);
            }
            Input::Timer(timer @ Timer::Turn { round }) if round == self.round => {
                network.set_timer(self.id, TURN_INTERVAL, timer);
                self.run_turn(around);
            }
            Input::Reply(call, response) if call.round == self.round => self.finish_call(&call, response, around),
            Input::StatusChanged { shard, status } => {
                let Some(leader) = &mut self.leader else { return };
                let now = now_of(self.id, network);
                let shard = &around.schedule.shards[shard];
                leader.ledger.observe_status(NODES[shard.node], &shard.name, &status, now.elapsed);
                leader.planner.mark_agent_alive(&NODES[shard.node].into(), now);
                self.run_turn(around);
            }
            Input::SuspensionChanged { shard } => {
                let Some(leader) = &mut self.leader else { return };
                leader.report_shard(shard, around, now_of(self.id, &around.network));
                self.run_turn(around);
            }
            Input::Timer(_) | Input::Reply(..) | Input::LeaseChanged => {}
        }
    }

    fn finish_call(&mut self, call: &Call, response: Response, around: &mut Surroundings) {
        let network = &mut around.network;
        let instant = Instant::from_std(network.instant(self.id));
        match (&call.request, response) {
            (Request::ReadLeaderLease, Response::LeaderLease(stored)) => {
                self.contender.observe(stored.as_deref(), instant);
                if self.contender.may_write(instant) {
                    let lease = self.contender.lease_to_write(stored.map(|lease| *lease), network.wall_time(self.id));
                    network.call(self.id, Request::WriteLeaderLease(Box::new(lease)), self.round, CALL_TIMEOUT);
                } else if self.has_term() {
                    self.stand_down(network);
                } else {
                    self.wait_for_next_election(network);
                }
            }
            (Request::WriteLeaderLease(_), Response::Done) => {
                self.take_term(Term::from_write(Instant::from_std(call.sent_at), LEASE_DURATION), instant, network);
            }
            (Request::ReadLeaderLease | Request::WriteLeaderLease(_), _) => self.wait_for_next_election(network),
            (Request::List, Response::Lists(objects)) => {
                network.set_timer(self.id, 0, Timer::Turn { round: self.round });
                self.leader = Some(Leader::new(self.id, *objects, around));
            }
            (Request::List, _) => network.set_timer(self.id, 1000, Timer::List { round: self.round }),
            (Request::WriteGrant { write, .. }, response) => {
                let Some(leader) = &mut self.leader else { return };
                let result = if let Response::GrantWritten(result) = response { result } else { WriteResult::Unknown };
                let now = now_of(self.id, network);
                for ReleasedToken { shard, why } in leader.ledger.finish_write(&write.node, result, now.elapsed) {
                    leader.planner.release(&shard, why, now);
                }
                self.run_turn(around);
            }
            (Request::Resign { .. } | Request::ReadGrant { .. } | Request::WriteStatus { .. }, _) => {}
        }
    }

    fn take_term(&mut self, won: Term, now: Instant, network: &mut Network) {
        match &self.term {
            None => {
                self.term = Some(won);
                network.totals.terms += 1;
                network.set_timer(self.id, 0, Timer::List { round: self.round });
            }
            Some(term) => {
                if !term.try_extend(won, now) {
                    self.stand_down(network);
                    return;
                }
            }
        }
        self.wait_for_next_election(network);
    }

    fn wait_for_next_election(&self, network: &mut Network) {
        let interval = if self.has_term() { LEADER_RENEWAL_INTERVAL } else { STANDBY_POLL_INTERVAL };
        network.set_timer(self.id, interval, Timer::Election { round: self.round });
    }

    fn stand_down(&mut self, network: &mut Network) {
        self.term = None;
        self.leader = None;
        self.round += 1;
        network.set_timer(self.id, 0, Timer::Election { round: self.round });
    }

    fn run_turn(&mut self, around: &mut Surroundings) {
        let Surroundings { network, schedule, .. } = around;
        let (Some(term), Some(leader)) = (&self.term, &mut self.leader) else { return };
        if term.has_ended(Instant::from_std(network.instant(self.id))) {
            self.stand_down(network);
            return;
        }

        let now = now_of(self.id, network);
        for decision in leader.planner.plan(now) {
            match decision {
                Decision::Grant { holding, .. } => leader.ledger.offer(&holding, 1, now.elapsed),
                Decision::Revoke(holding) => leader.ledger.revoke(&holding.node, &holding.shard, now.elapsed),
            }
        }
        for write in leader.ledger.take_due_writes(now.elapsed) {
            let node = NODES.iter().position(|node| **node == *write.node).unwrap();
            // A write that could start a job is the most dangerous one to hold up.
            let could_start_job = write.replaces.is_none() || leader.has_just_offered[node];
            leader.has_just_offered[node] = write.grant.shards.values().any(|token| token.stage == Stage::Offered);
            let request = Request::WriteGrant { node, write };
            if network.draw_fault(schedule.ambushed_writes * if could_start_job { 3 } else { 1 }) {
                let fault = schedule.fault_kinds[network.rng.usize(..schedule.fault_kinds.len())];
                let delay = match fault {
                    // The write then renews a token long after its revocation, and just before its agent would stop.
                    Fault::Suspend(Hindrance::WritesLost) => network.rng.u64(LEASE * 2 / 3..LEASE),
                    _ => network.draw_long_delay(),
                };
                network.call_with_delay(self.id, request, self.round, CALL_TIMEOUT, Some(delay));
                network.schedule(0, Event::Fault { fault, victim: Some(self.id) });
            } else {
                network.call(self.id, request, self.round, CALL_TIMEOUT);
            }
        }
    }
}

impl Leader {
    /// Learns the policies and the shards, and adopts the Leases of earlier leaders.
    fn new(id: ProcessId, objects: Objects, around: &mut Surroundings) -> Self {
        let now = now_of(id, &around.network);
        let ledger = Ledger::new(LEASE_DURATION, around.network.rng.i64(1..1 << 52));
        let mut leader = Self { ledger, planner: Planner::default(), has_just_offered: Default::default() };
        let schedule = &around.schedule;
        for (policy, fleet_tokens) in POLICIES.into_iter().zip(&schedule.fleet_tokens) {
            let mut scheduling = Scheduling { fleet_tokens: *fleet_tokens as i32, ..Scheduling::default() };
            scheduling.node_tokens.base = schedule.node_tokens as i32;
            leader.planner.set_rules(&policy.into(), Rules::new(&scheduling).ok(), now);
        }
        for shard in 0..schedule.shards.len() {
            leader.report_shard(shard, around, now);
        }

        for (node, stored) in NODES.into_iter().zip(objects.grants) {
            let Some((grant, version)) = stored else { continue };
            for holding in leader.ledger.adopt(node.into(), grant, LEASE_DURATION, version, now.elapsed) {
                let shard = schedule.shards.iter().position(|shard| shard.name == holding.shard).unwrap();
                if let Some(status) = &objects.statuses[shard] {
                    leader.ledger.observe_status(node, &holding.shard, status, now.elapsed);
                }
                let policy = holding.policy.clone();
                leader.planner.hold(holding, now);
                leader.planner.revoke_over_budget(&policy);
            }
        }
        leader
    }

    fn report_shard(&mut self, index: usize, around: &Surroundings, now: Now) {
        let shard = &around.schedule.shards[index];
        let job = NextJob { free_bytes: 1 << 30, work_milliseconds: 1000, size: shard.job_size, ..NextJob::default() };
        let report = ShardReport {
            node: NODES[shard.node].into(),
            policy: POLICIES[shard.policy].into(),
            held_back: around.is_suspended[index].then_some(Skip::Suspended),
            next_job: Some(job),
            pressure: Some(0.0),
            ..ShardReport::default()
        };
        self.planner.set_report(&shard.name, Some(report), now);
    }
}

fn now_of(process: ProcessId, network: &Network) -> Now {
    Now { elapsed: network.elapsed(process), wall: network.wall_time(process) }
}
