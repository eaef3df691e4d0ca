//! Simulated time, and the messages and timers that are on their way in it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use gleaner_crds::shard::CacheShardStatus;
use jiff::Timestamp;

use super::Totals;
use super::api_server::{Request, Response};
use super::schedule::{FAULTS_END, Fault, LEASE, MICROS_PER_MILLI, MessageFaults, Millis};

/// The low bits of a queued event's key hold its number, and the others its time.
const EVENT_NUMBER_BITS: u32 = 32;

/// An index into [`Network::hosts`].
pub type ProcessId = usize;

/// A process's clocks, and what has befallen it.
#[derive(Debug)]
pub struct Host {
    /// How far its clocks go in a true millisecond.
    micros_per_milli: u64,
    monotonic_start: Instant,
    /// Two processes differ by up to a year.
    wall_start: Timestamp,
    pub dies_at: Millis,
    pub frozen_until: Millis,
    pub cut_off_until: Millis,
}

/// One call to the API server. Its caller gets exactly one [`Input::Reply`].
#[derive(Debug)]
pub struct Call {
    pub from: ProcessId,
    pub request: Request,
    /// On the caller's clock.
    pub sent_at: Instant,
    /// Lets the caller ignore the reply to a call that it has cancelled.
    pub round: u64,
    deadline: Millis,
}

#[derive(Clone, Copy, Debug)]
pub enum Timer {
    Election { round: u64 },
    Turn { round: u64 },
    List { round: u64 },
    ReadLease { round: u64 },
    ClaimTimeout { shard: usize },
    StepEnd { shard: usize },
    Heartbeat { shard: usize, token: i64 },
    RetryStatus { shard: usize },
}

/// What wakes a process.
#[derive(Debug)]
pub enum Input {
    Timer(Timer),
    Reply(Rc<Call>, Response),
    LeaseChanged,
    StatusChanged { shard: usize, status: Rc<CacheShardStatus> },
    SuspensionChanged { shard: usize },
}

#[derive(Debug)]
pub enum Event {
    Input(ProcessId, Input),
    /// A call reaches the API server. Nobody waits for the response to a late or repeated one.
    Arrival {
        call: Rc<Call>,
        is_awaited: bool,
    },
    /// With no victim, one is picked at random.
    Fault {
        fault: Fault,
        victim: Option<ProcessId>,
    },
    Resume {
        shard: usize,
    },
}

pub struct Network {
    pub now: Millis,
    pub rng: Rng,
    pub hosts: Vec<Host>,
    pub totals: Totals,
    /// Until then, every write of a grant or a status is lost.
    pub loses_writes_until: Millis,
    faults: MessageFaults,
    origin: Instant,
    queue: BinaryHeap<Reverse<u64>>,
    /// By number. The queue holds only keys, which keeps an unoptimized build fast.
    events: Vec<Option<Event>>,
}

impl Network {
    pub fn new(rng: Rng, faults: MessageFaults) -> Self {
        Self {
            now: 0,
            rng,
            hosts: Vec::new(),
            totals: Totals::default(),
            loses_writes_until: 0,
            faults,
            origin: Instant::now(),
            queue: BinaryHeap::new(),
            events: Vec::with_capacity(2048),
        }
    }

    pub fn add_host(&mut self) -> ProcessId {
        self.hosts.push(Host {
            micros_per_milli: self.rng.u64(MICROS_PER_MILLI),
            monotonic_start: self.origin + Duration::from_secs(self.rng.u64(..1_000_000)),
            wall_start: Timestamp::UNIX_EPOCH + Duration::from_secs(self.rng.u64(..365 * 86_400)),
            dies_at: Millis::MAX,
            frozen_until: 0,
            cut_off_until: 0,
        });
        self.hosts.len() - 1
    }

    /// The time since the run began, as `process` measures it.
    pub fn elapsed(&self, process: ProcessId) -> Duration {
        Duration::from_micros(self.now * self.hosts[process].micros_per_milli)
    }

    pub fn instant(&self, process: ProcessId) -> Instant {
        self.hosts[process].monotonic_start + self.elapsed(process)
    }

    pub fn wall_time(&self, process: ProcessId) -> Timestamp {
        self.hosts[process].wall_start + self.elapsed(process)
    }

    pub fn schedule(&mut self, delay: Millis, event: Event) {
        self.queue.push(Reverse((self.now + delay) << EVENT_NUMBER_BITS | self.events.len() as u64));
        self.events.push(Some(event));
    }

    /// Moves the time on to the next event, and returns that.
    pub fn next_event(&mut self) -> Option<Event> {
        let Reverse(key) = self.queue.pop()?;
        self.now = key >> EVENT_NUMBER_BITS;
        self.events[key as u32 as usize].take()
    }

    pub fn set_timer(&mut self, process: ProcessId, delay: Millis, timer: Timer) {
        self.schedule(delay, Event::Input(process, Input::Timer(timer)));
    }

    pub fn call(&mut self, from: ProcessId, request: Request, round: u64, timeout: Millis) {
        let is_write = matches!(request, Request::WriteGrant { .. } | Request::WriteStatus { .. });
        let is_lost = is_write && self.now < self.loses_writes_until;
        let delay = if is_lost { None } else { self.draw_delay(from) };
        self.call_with_delay(from, request, round, timeout, delay);
    }

    /// Makes a call that takes `delay` to reach the API server, or that never does.
    pub fn call_with_delay(
        &mut self,
        from: ProcessId,
        request: Request,
        round: u64,
        timeout: Millis,
        delay: Option<Millis>,
    ) {
        let call = Rc::new(Call { from, request, sent_at: self.instant(from), round, deadline: self.now + timeout });
        let is_awaited = delay.is_some_and(|delay| delay < timeout);
        if let Some(delay) = delay {
            self.schedule(delay, Event::Arrival { call: call.clone(), is_awaited });
            if let Some(delay) = self.draw_repeat() {
                self.schedule(delay, Event::Arrival { call: call.clone(), is_awaited: false });
            }
        }
        if !is_awaited {
            self.schedule(timeout, Event::Input(from, Input::Reply(call, Response::Failed)));
        }
    }

    pub fn reply(&mut self, call: Rc<Call>, response: Response) {
        let time_left = call.deadline - self.now;
        match self.draw_delay(call.from) {
            Some(delay) if delay < time_left => {
                self.schedule(delay, Event::Input(call.from, Input::Reply(call, response)));
            }
            _ => self.schedule(time_left, Event::Input(call.from, Input::Reply(call, Response::Failed))),
        }
    }

    /// Sends a watch event. These may also overtake each other, which is worse than a real watch does.
    pub fn notify(&mut self, to: ProcessId, make_event: impl Fn() -> Input) {
        let Some(delay) = self.draw_delay(to) else { return };
        self.schedule(delay, Event::Input(to, make_event()));
        if let Some(delay) = self.draw_repeat() {
            self.schedule(delay, Event::Input(to, make_event()));
        }
    }

    /// How long a message to or from `process` takes. `None` if it is lost.
    fn draw_delay(&mut self, process: ProcessId) -> Option<Millis> {
        if self.now < self.hosts[process].cut_off_until || self.draw_fault(self.faults.lost) {
            return None;
        }
        Some(if self.draw_fault(self.faults.late) { self.draw_long_delay() } else { self.rng.u64(1..40) })
    }

    fn draw_repeat(&mut self) -> Option<Millis> {
        self.draw_fault(self.faults.repeated).then(|| self.draw_long_delay())
    }

    /// A delay on the scale of a few calls, of a timeout, or of a failover.
    pub fn draw_long_delay(&mut self) -> Millis {
        let longest = [LEASE / 30, LEASE / 3, 3 * LEASE][self.rng.usize(..3)];
        self.rng.u64(40..longest)
    }

    /// Whether a message meets a fate that has this chance in a hundred.
    pub fn draw_fault(&mut self, percent: u32) -> bool {
        let is_faulty = percent > 0 && self.now < FAULTS_END && self.rng.u32(..100) < percent;
        self.totals.message_faults += u64::from(is_faulty);
        is_faulty
    }
}
