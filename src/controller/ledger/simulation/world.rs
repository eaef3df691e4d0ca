//! One run: it hands each event to its process, and inflicts the schedule's faults.

use std::rc::Rc;

use fastrand::Rng;

use super::Totals;
use super::agent::Agent;
use super::api_server::{ApiServer, Request, Response};
use super::checker::Violation;
use super::network::{Call, Event, Input, Network, ProcessId};
use super::replica::Replica;
use super::schedule::{FAULTS_END, Fault, Hindrance, LEASE, Millis, NODES, Schedule};
use super::surroundings::Surroundings;
use crate::controller::ledger::WriteResult;

const REPLICAS: usize = 2;
/// Every policy must start a job within this time of the last fault's end. A silent node's backoff is 80 s at most.
const MAX_RECOVERY_TIME: Millis = 20 * LEASE;

enum Process {
    Replica(Box<Replica>),
    Agent(Box<Agent>),
}

pub struct World {
    around: Surroundings,
    api_server: ApiServer,
    /// By [`ProcessId`], including the dead.
    processes: Vec<Process>,
    /// When the last fault so far ends.
    calm_from: Millis,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let schedule = Schedule::draw(&mut rng);
        let mut network = Network::new(rng, schedule.message_faults);

        let mut processes = Vec::new();
        for _ in 0..REPLICAS {
            processes.push(Process::Replica(Box::new(Replica::start(&mut network, 0))));
        }
        for node in 0..NODES.len() {
            processes.push(Process::Agent(Box::new(Agent::start(node, &schedule, &mut network, 0))));
        }
        for _ in 0..schedule.timed_faults {
            let fault = schedule.fault_kinds[network.rng.usize(..schedule.fault_kinds.len())];
            let delay = network.rng.u64(..FAULTS_END);
            network.schedule(delay, Event::Fault { fault, victim: None });
        }

        let api_server = ApiServer::new(schedule.shards.len());
        let around = Surroundings::new(network, schedule);
        let mut world = Self { around, api_server, processes, calm_from: FAULTS_END };
        if world.around.schedule.has_rival_agents {
            for agent in REPLICAS..REPLICAS + NODES.len() {
                world.replace(agent, Some(FAULTS_END));
            }
        }
        world
    }

    /// Runs until the faults have ended, and every policy has started a job since.
    pub fn run(mut self, prints_events: bool) -> Result<Totals, Violation> {
        if prints_events {
            println!("{:?}", self.around.schedule);
        }
        while let Some(event) = self.around.network.next_event() {
            let now = self.around.network.now;
            if prints_events {
                println!("{now} {event:?}");
            }
            self.handle(event);

            if let Some(violation) = self.around.violation.take() {
                return Err(violation);
            }
            if now > self.calm_from && self.around.last_job_starts.iter().all(|start| *start > self.calm_from) {
                return Ok(self.around.network.totals);
            }
            if now > self.calm_from + MAX_RECOVERY_TIME {
                break;
            }
        }
        Err(Violation::NoProgress)
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Input(id, input) => self.deliver(id, input),
            Event::Arrival { call, is_awaited } => self.serve(call, is_awaited),
            Event::Fault { fault, victim } => {
                let victim = victim.unwrap_or_else(|| self.pick_victim());
                self.inflict(fault, victim);
            }
            Event::Resume { shard } => self.set_suspended(shard, false),
        }
    }

    fn deliver(&mut self, id: ProcessId, input: Input) {
        if !self.is_alive(id) {
            return;
        }
        let network = &mut self.around.network;
        let frozen_for = network.hosts[id].frozen_until.saturating_sub(network.now);
        if frozen_for > 0 {
            // A process that thaws finds its timers and sockets ready in any order.
            let delay = frozen_for + network.rng.u64(..5);
            network.schedule(delay, Event::Input(id, input));
            return;
        }
        match &mut self.processes[id] {
            Process::Replica(replica) => replica.handle(input, &mut self.around),
            Process::Agent(agent) => agent.handle(input, &mut self.around),
        }
    }

    /// Serves a call, and tells the watchers of what it has changed.
    fn serve(&mut self, call: Rc<Call>, is_awaited: bool) {
        let response = self.api_server.serve(&call.request);
        let network = &mut self.around.network;
        match (&call.request, &response) {
            (Request::WriteGrant { node, write }, Response::GrantWritten(WriteResult::Stored(_))) => {
                self.around.checker.record_grant(&self.around.schedule, &write.grant, network.now);
                for (id, process) in self.processes.iter().enumerate() {
                    if matches!(process, Process::Agent(agent) if agent.node == *node) {
                        network.notify(id, || Input::LeaseChanged);
                    }
                }
            }
            (Request::WriteStatus { shard, status }, _) => {
                for (id, process) in self.processes.iter().enumerate() {
                    if matches!(process, Process::Replica(replica) if replica.has_term()) {
                        network.notify(id, || Input::StatusChanged { shard: *shard, status: status.clone() });
                    }
                }
            }
            (Request::WriteLeaderLease(_), Response::Done) => {
                for (id, process) in self.processes.iter().enumerate() {
                    let is_live_rival = id != call.from && network.now < network.hosts[id].dies_at;
                    if is_live_rival && matches!(process, Process::Replica(replica) if replica.may_lead(network)) {
                        self.around.violation = Some(Violation::TwoLeaders { at: network.now });
                    }
                }
            }
            _ => {}
        }
        if is_awaited {
            network.reply(call, response);
        }
    }

    fn is_alive(&self, id: ProcessId) -> bool {
        self.around.network.now < self.around.network.hosts[id].dies_at
    }

    /// Most faults strike a leader or an agent that has a token.
    fn pick_victim(&mut self) -> ProcessId {
        let is_busy = |id: &ProcessId| match &self.processes[*id] {
            Process::Replica(replica) => replica.has_term(),
            Process::Agent(agent) => agent.working_shards().next().is_some(),
        };
        let alive: Vec<ProcessId> = (0..self.processes.len()).filter(|id| self.is_alive(*id)).collect();
        let busy: Vec<ProcessId> = alive.iter().copied().filter(is_busy).collect();
        let rng = &mut self.around.network.rng;
        let candidates = if busy.is_empty() || rng.u8(..4) == 0 { alive } else { busy };
        candidates[rng.usize(..candidates.len())]
    }

    fn inflict(&mut self, fault: Fault, victim: ProcessId) {
        let network = &mut self.around.network;
        let length = network.rng.u64(100..5 * LEASE / 2);
        let end = network.now + length;
        network.totals.process_faults += 1;
        let host = &mut network.hosts[victim];
        match fault {
            Fault::Freeze => host.frozen_until = host.frozen_until.max(end),
            Fault::Partition => host.cut_off_until = host.cut_off_until.max(end),
            Fault::Crash => self.replace(victim, None),
            Fault::Replace => self.replace(victim, Some(end)),
            Fault::Suspend(hindrance) => self.suspend(hindrance, length),
        }
        self.calm_from = self.calm_from.max(end);
    }

    /// Suspends a shard for `length`, and hinders the revocation of its token for as long.
    fn suspend(&mut self, hindrance: Hindrance, length: Millis) {
        let shard = self.pick_shard();
        let Surroundings { network, schedule, .. } = &mut self.around;
        let end = network.now + length;
        match hindrance {
            Hindrance::None => {}
            Hindrance::AgentCutOff => {
                for (process, host) in self.processes.iter().zip(&mut network.hosts) {
                    if matches!(process, Process::Agent(agent) if agent.node == schedule.shards[shard].node) {
                        host.cut_off_until = host.cut_off_until.max(end);
                    }
                }
            }
            Hindrance::WritesLost => network.loses_writes_until = network.loses_writes_until.max(end),
        }
        network.schedule(length, Event::Resume { shard });
        self.set_suspended(shard, true);
    }

    /// Picks a shard that has a token, if there is one.
    fn pick_shard(&mut self) -> usize {
        let mut working = Vec::new();
        for (id, process) in self.processes.iter().enumerate() {
            if let Process::Agent(agent) = process
                && self.is_alive(id)
            {
                working.extend(agent.working_shards());
            }
        }
        let rng = &mut self.around.network.rng;
        rng.choice(working).unwrap_or_else(|| rng.usize(..self.around.is_suspended.len()))
    }

    /// Ends a process and starts its successor. With a `graceful_end`, a replica resigns, and an agent lasts until then.
    fn replace(&mut self, victim: ProcessId, graceful_end: Option<Millis>) {
        let Surroundings { network, schedule, .. } = &mut self.around;
        let is_replaced_already = network.hosts[victim].dies_at != Millis::MAX;
        if is_replaced_already {
            return;
        }
        let start_delay = network.rng.u64(..2000);
        network.hosts[victim].dies_at = network.now;
        let successor = match &self.processes[victim] {
            Process::Replica(replica) => {
                if graceful_end.is_some() {
                    replica.resign(network);
                }
                Process::Replica(Box::new(Replica::start(network, start_delay)))
            }
            Process::Agent(agent) => {
                network.hosts[victim].dies_at = graceful_end.unwrap_or(network.now);
                Process::Agent(Box::new(Agent::start(agent.node, schedule, network, start_delay)))
            }
        };
        self.processes.push(successor);
    }

    fn set_suspended(&mut self, shard: usize, is_suspended: bool) {
        self.around.is_suspended[shard] = is_suspended;
        for id in 0..self.processes.len() {
            self.deliver(id, Input::SuspensionChanged { shard });
        }
    }
}
