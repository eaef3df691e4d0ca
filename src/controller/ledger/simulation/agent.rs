//! One agent process. It calls the rules in [`grant`] as the agent's grant watcher, workers and status writers do.

use std::rc::Rc;

use gleaner_crds::grant::{self, ClaimState, LeaseReading};
use gleaner_crds::shard::{CacheShardStatus, Claim, Outcome};

use super::api_server::{Request, Response};
use super::checker::Step;
use super::network::{Call, Input, Network, ProcessId, Timer};
use super::schedule::{LEASE, LEASE_DURATION, Millis, Schedule};
use super::surroundings::Surroundings;

const READ_TIMEOUT: Millis = 3000;
const WRITE_TIMEOUT: Millis = 10_000;
const RETRY_INTERVAL: Millis = 1000;
const HEARTBEAT_INTERVAL: Millis = LEASE / 4;

pub struct Agent {
    id: ProcessId,
    pub node: usize,
    reading: LeaseReading,
    reads: OneAtATime,
    /// Rises with each read, which cancels the timer for the next.
    round: u64,
    workers: Vec<Worker>,
}

/// Keeps a task to one call at a time, and remembers if it has been asked for another.
#[derive(Default)]
struct OneAtATime {
    is_in_flight: bool,
    is_wanted_again: bool,
}

impl OneAtATime {
    fn try_start(&mut self) -> bool {
        self.is_wanted_again = self.is_in_flight;
        self.is_in_flight = true;
        !self.is_wanted_again
    }

    /// Returns whether the next call is due at once.
    fn finish(&mut self) -> bool {
        self.is_in_flight = false;
        self.is_wanted_again
    }
}

/// The worker and the status writer of one shard.
struct Worker {
    process: ProcessId,
    identity: String,
    shard: usize,
    activity: Activity,
    claim: Option<Claim>,
    heartbeats: i32,
    writes: OneAtATime,
}

#[derive(Clone, Copy)]
enum Activity {
    Idle,
    AwaitingConfirmation { token: i64, tokens: u32, until: Millis },
    Running { token: i64, tokens: u32, until: Millis },
}

impl Agent {
    pub fn start(node: usize, schedule: &Schedule, network: &mut Network, delay: Millis) -> Self {
        let id = network.add_host();
        network.set_timer(id, delay, Timer::ReadLease { round: 0 });
        let mut workers = Vec::new();
        for shard in (0..schedule.shards.len()).filter(|shard| schedule.shards[*shard].node == node) {
            network.set_timer(id, delay, Timer::RetryStatus { shard });
            workers.push(Worker {
                process: id,
                identity: format!("agent-{id}"),
                shard,
                activity: Activity::Idle,
                claim: None,
                heartbeats: 0,
                writes: OneAtATime::default(),
            });
        }
        Self { id, node, reading: LeaseReading::default(), reads: OneAtATime::default(), round: 0, workers }
    }

    /// The shards for which it has claimed a token, and not yet returned it.
    pub fn working_shards(&self) -> impl Iterator<Item = usize> {
        self.workers.iter().filter(|worker| !matches!(worker.activity, Activity::Idle)).map(|worker| worker.shard)
    }

    pub fn handle(&mut self, input: Input, around: &mut Surroundings) {
        let network = &mut around.network;
        match input {
            Input::LeaseChanged => self.read_lease(network),
            Input::Timer(Timer::ReadLease { round }) if round == self.round => self.read_lease(network),
            Input::Timer(Timer::ClaimTimeout { shard }) => {
                worker_of(&mut self.workers, shard).wake(&self.reading, around)
            }
            Input::Timer(Timer::StepEnd { shard }) => worker_of(&mut self.workers, shard).step(&self.reading, around),
            Input::Timer(Timer::Heartbeat { shard, token }) => worker_of(&mut self.workers, shard).beat(token, network),
            Input::Timer(Timer::RetryStatus { shard }) => worker_of(&mut self.workers, shard).write_status(network),
            Input::Reply(call, response) => match call.request {
                Request::WriteStatus { shard, .. } => {
                    worker_of(&mut self.workers, shard).finish_write(&response, network)
                }
                _ => self.finish_read(&call, response, around),
            },
            Input::Timer(_) | Input::StatusChanged { .. } | Input::SuspensionChanged { .. } => {}
        }
    }

    fn read_lease(&mut self, network: &mut Network) {
        if self.reads.try_start() {
            self.round += 1;
            network.call(self.id, Request::ReadGrant { node: self.node }, self.round, READ_TIMEOUT);
        }
    }

    fn finish_read(&mut self, call: &Call, response: Response, around: &mut Surroundings) {
        let mut read_again_in = Some(RETRY_INTERVAL);
        if let Response::Grant(grant) = response {
            let lease_duration = if grant.is_some() { LEASE_DURATION } else { Default::default() };
            self.reading = self.reading.followed_by(grant.unwrap_or_default(), lease_duration, call.sent_at);
            let interval = self.reading.poll_interval(around.network.instant(self.id));
            read_again_in = interval.map(|interval| interval.as_millis() as Millis);
            for worker in &mut self.workers {
                worker.wake(&self.reading, around);
            }
        }

        if self.reads.finish() {
            self.read_lease(&mut around.network);
        } else if let Some(delay) = read_again_in {
            around.network.set_timer(self.id, delay, Timer::ReadLease { round: self.round });
        }
    }
}

fn worker_of(workers: &mut [Worker], shard: usize) -> &mut Worker {
    workers.iter_mut().find(|worker| worker.shard == shard).unwrap()
}

impl Worker {
    /// Answers an offer, or sees what has become of its claim. A worker that is in a step notices nothing.
    fn wake(&mut self, reading: &LeaseReading, around: &mut Surroundings) {
        match self.activity {
            Activity::Idle => self.answer_offer(reading, around),
            Activity::AwaitingConfirmation { token, tokens, until } => match self.claim_state(token, reading, around) {
                ClaimState::AwaitingConfirmation if around.network.now < until => {}
                ClaimState::Confirmed => {
                    let until = around.network.now + around.network.rng.u64(around.schedule.job_time.clone());
                    self.activity = Activity::Running { token, tokens, until };
                    around.job_started(self.shard);
                    self.step(reading, around);
                }
                _ => self.return_token(token, Outcome::Interrupted, &mut around.network),
            },
            Activity::Running { .. } => {}
        }
    }

    fn answer_offer(&mut self, reading: &LeaseReading, around: &mut Surroundings) {
        let network = &mut around.network;
        let name = &around.schedule.shards[self.shard].name;
        let Some(offer) = reading.token(name, network.instant(self.process)) else { return };
        if !grant::is_new_offer(&offer.token, Some(1), self.claim.as_ref().map(|claim| claim.token)) {
            return;
        }
        let token = offer.token.id;
        // Now and then the work has gone.
        if network.rng.u8(..10) == 0 {
            self.return_token(token, Outcome::Interrupted, network);
            return;
        }

        self.activity =
            Activity::AwaitingConfirmation { token, tokens: offer.token.tokens, until: network.now + LEASE };
        self.claim = Some(Claim { token, heartbeat: 0, outcome: None });
        network.set_timer(self.process, LEASE, Timer::ClaimTimeout { shard: self.shard });
        self.beat(token, network);
    }

    fn claim_state(&self, token: i64, reading: &LeaseReading, around: &Surroundings) -> ClaimState {
        let observed = reading.token(&around.schedule.shards[self.shard].name, around.network.instant(self.process));
        grant::claim_state(observed.as_ref(), token, &self.identity)
    }

    /// Takes the job's next step, or ends the job.
    fn step(&mut self, reading: &LeaseReading, around: &mut Surroundings) {
        let Activity::Running { token, tokens, until } = self.activity else { return };
        if self.claim_state(token, reading, around) != ClaimState::Confirmed {
            around.network.totals.interrupted_jobs += 1;
            self.return_token(token, Outcome::Interrupted, &mut around.network);
        } else if around.network.now >= until {
            self.return_token(token, Outcome::Finished, &mut around.network);
        } else {
            let step_time = around.network.rng.u64(around.schedule.step_time.clone());
            around.step_started(Step { shard: self.shard, tokens, ends_at: around.network.now + step_time });
            around.network.set_timer(self.process, step_time, Timer::StepEnd { shard: self.shard });
        }
    }

    fn return_token(&mut self, token: i64, outcome: Outcome, network: &mut Network) {
        self.activity = Activity::Idle;
        self.claim = Some(Claim { token, heartbeat: 0, outcome: Some(outcome) });
        self.write_status(network);
    }

    fn beat(&mut self, token: i64, network: &mut Network) {
        if self.claim.as_ref().is_some_and(|claim| claim.token == token && claim.outcome.is_none()) {
            self.heartbeats += 1;
            self.write_status(network);
            network.set_timer(self.process, HEARTBEAT_INTERVAL, Timer::Heartbeat { shard: self.shard, token });
        }
    }

    fn write_status(&mut self, network: &mut Network) {
        if !self.writes.try_start() {
            return;
        }
        let claim = self.claim.clone().map(|claim| Claim { heartbeat: self.heartbeats, ..claim });
        let status = Rc::new(CacheShardStatus { agent: self.identity.clone(), claim, ..CacheShardStatus::default() });
        network.call(self.process, Request::WriteStatus { shard: self.shard, status }, 0, WRITE_TIMEOUT);
    }

    fn finish_write(&mut self, response: &Response, network: &mut Network) {
        if self.writes.finish() {
            self.write_status(network);
        } else if matches!(response, Response::Failed) {
            network.set_timer(self.process, RETRY_INTERVAL, Timer::RetryStatus { shard: self.shard });
        }
    }
}
