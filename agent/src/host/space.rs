//! Free space and inodes, shared by all the shards on one filesystem, so that they reach its target once.

use std::collections::HashMap;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use gleaner_crds::shard::Eviction;
use rustix::fs::fstatvfs;
use rustix::io::Errno;

use super::lock;

/// After this long the shares of a drain are worked out afresh, whoever has not done theirs.
const WAIT_FOR_NEIGHBOURS: Duration = Duration::from_secs(600);

/// Space and inodes. Subtraction stops at zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    pub bytes: u64,
    pub inodes: u64,
}

impl Amount {
    pub const ZERO: Self = Self { bytes: 0, inodes: 0 };

    fn zip(self, other: Self, with: impl Fn(u64, u64) -> u64) -> Self {
        Self { bytes: with(self.bytes, other.bytes), inodes: with(self.inodes, other.inodes) }
    }

    fn both(self) -> [u64; 2] {
        [self.bytes, self.inodes]
    }

    pub fn covers(self, other: Self) -> bool {
        self.bytes >= other.bytes && self.inodes >= other.inodes
    }

    pub fn max(self, other: Self) -> Self {
        self.zip(other, u64::max)
    }
}

impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.zip(other, u64::saturating_add)
    }
}

impl Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.zip(other, u64::saturating_sub)
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Add::add)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub used: Amount,
    /// Used plus available. Reserved blocks are left out, as `df` does. btrfs reports no inodes.
    pub capacity: Amount,
}

impl Usage {
    pub fn of(file: impl AsFd) -> Result<Self, Errno> {
        let raw = fstatvfs(file)?;
        let bytes = |blocks: u64| blocks.saturating_mul(raw.f_frsize);
        let used = Amount {
            bytes: bytes(raw.f_blocks.saturating_sub(raw.f_bfree)),
            inodes: raw.f_files.saturating_sub(raw.f_ffree),
        };
        Ok(Self { used, capacity: used + Amount { bytes: bytes(raw.f_bavail), inodes: raw.f_favail } })
    }

    pub fn available(self) -> Amount {
        self.capacity - self.used
    }

    /// Whether space or inodes are more than `percent` used.
    pub fn above(self, percent: i32) -> bool {
        (0..2).any(|kind| self.capacity.both()[kind] > 0 && self.used.both()[kind] > self.level(kind, percent))
    }

    fn level(self, kind: usize, percent: i32) -> u64 {
        (u128::from(self.capacity.both()[kind]) * percent.max(0) as u128 / 100) as u64
    }
}

/// What a filesystem's limit asks of one shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// This shard's part of what must go.
    pub share: Amount,
    /// The usage at which to stop, of space and of inodes.
    goal: [Option<u64>; 2],
    /// Emptying every shard would not get the filesystem under the limit.
    pub unreachable: bool,
}

#[derive(Debug)]
struct Member {
    /// For space and for inodes, in percent.
    limits: [Option<i32>; 2],
    headroom: i32,
    emergency: i32,
    /// Whether it may really evict. One that may not is not counted on by the others.
    allows_changes: bool,
    evictable: Amount,
    /// What it has evicted in the present drain, and since when.
    given: Option<(Amount, Instant)>,
    /// Set above the limit and cleared at the target.
    draining: [bool; 2],
}

#[derive(Debug, Default)]
struct State {
    usage: Usage,
    /// Evicted, but not yet seen to come back: a snapshot, a reflink or an unseen reader may hold it.
    unreturned: Amount,
    freed_total: u64,
    evicted_total: u64,
    /// Steps that have evicted something. A file gives up its blocks only when it is closed, which is before its step ends.
    evictions: u64,
    members: HashMap<u64, Member>,
    next_member: u64,
    trimmer: Option<(String, Weak<()>)>,
}

impl State {
    /// Usage as it will be once what was evicted has come back.
    fn expected(&self) -> [u64; 2] {
        (self.usage.used - self.unreturned).both()
    }
}

#[derive(Debug, Default)]
pub struct Filesystem(Mutex<State>);

#[derive(Debug, Default)]
pub struct Filesystems(Mutex<HashMap<String, Arc<Filesystem>>>);

impl Filesystems {
    pub fn get(&self, device: &str) -> Arc<Filesystem> {
        lock(&self.0).entry(device.into()).or_default().clone()
    }
}

impl Filesystem {
    /// Reads the usage through any file on the filesystem.
    pub fn observe(&self, file: impl AsFd) -> Result<Usage, Errno> {
        let mut state = lock(&self.0);
        let usage = Usage::of(file)?;
        let before = std::mem::replace(&mut state.usage, usage).used;
        state.freed_total += (before - usage.used).bytes;
        // A fall is space coming back. A rise means that writers are at work, and may have hidden a fall.
        state.unreturned = state.unreturned - usage.used.zip(before, u64::abs_diff);
        let expected = state.expected();
        for member in state.members.values_mut() {
            for (kind, limit) in member.limits.into_iter().enumerate() {
                let limit = limit.filter(|_| usage.capacity.both()[kind] > 0);
                let floor = limit
                    .map(|limit| usage.level(kind, limit - if member.draining[kind] { member.headroom } else { 0 }));
                member.draining[kind] = floor.is_some_and(|floor| expected[kind] > floor);
            }
            member.given.take_if(|(_, since)| member.draining == [false; 2] || since.elapsed() > WAIT_FOR_NEIGHBOURS);
        }
        Ok(usage)
    }

    pub fn usage(&self) -> Usage {
        lock(&self.0).usage
    }

    pub fn note_evicted(&self, amount: Amount) {
        let mut state = lock(&self.0);
        state.unreturned += amount;
        state.evicted_total += amount.bytes;
    }

    pub fn unreturned(&self) -> Amount {
        lock(&self.0).unreturned
    }

    /// What would be in use had Gleaner never evicted anything. Its changes are other programs' doing.
    pub fn gross(&self) -> u64 {
        let state = lock(&self.0);
        state.expected()[0] + state.evicted_total
    }

    /// Running totals of the bytes seen to be freed by anyone, and of Gleaner's own evictions.
    pub fn freed_and_evicted(&self) -> (u64, u64) {
        let state = lock(&self.0);
        (state.freed_total, state.evictions)
    }

    /// Whether the goal of `demand` is still ahead.
    pub fn still_needs(&self, demand: &Demand) -> bool {
        let expected = lock(&self.0).expected();
        (0..2).any(|kind| demand.goal[kind].is_some_and(|goal| expected[kind] > goal))
    }

    /// The shard that trims this filesystem: `shard` itself, for as long as `alive` lives, unless another already does.
    pub fn trimmer(&self, shard: &str, alive: &Arc<()>) -> String {
        let mut state = lock(&self.0);
        state.trimmer.take_if(|(_, alive)| alive.strong_count() == 0);
        state.trimmer.get_or_insert_with(|| (shard.into(), Arc::downgrade(alive))).0.clone()
    }

    pub fn join(self: &Arc<Self>, eviction: &Eviction, allows_changes: bool) -> Membership {
        let mut state = lock(&self.0);
        state.next_member += 1;
        let (id, limits) = (state.next_member, [eviction.max_filesystem_percent, eviction.max_inode_percent]);
        let (headroom, emergency) = (eviction.headroom_percent, eviction.emergency_percent);
        state.members.insert(
            id,
            Member {
                limits,
                headroom,
                emergency,
                allows_changes,
                evictable: Amount::ZERO,
                given: None,
                draining: [false; 2],
            },
        );
        Membership { filesystem: self.clone(), id }
    }
}

/// One shard's seat at a filesystem.
#[derive(Debug)]
pub struct Membership {
    filesystem: Arc<Filesystem>,
    id: u64,
}

impl Membership {
    /// Says what the shard could give up.
    pub fn offer(&self, evictable: Amount) {
        lock(&self.filesystem.0).members.entry(self.id).and_modify(|member| member.evictable = evictable);
    }

    /// Notes, at the end of a step, that some of the offer has gone and how many bytes that freed.
    pub fn gave(&self, amount: Amount, freed: u64) {
        let mut state = lock(&self.filesystem.0);
        state.evictions += u64::from(freed > 0);
        state.members.entry(self.id).and_modify(|member| {
            member.evictable = member.evictable - amount;
            member.given.get_or_insert((Amount::ZERO, Instant::now())).0 += amount;
        });
    }

    pub fn demand(&self) -> Demand {
        let state = lock(&self.filesystem.0);
        let own = &state.members[&self.id];
        let (mut demand, mut share) = (Demand::default(), [0; 2]);
        for (kind, used) in state.expected().into_iter().enumerate() {
            let Some(limit) = own.limits[kind].filter(|_| own.draining[kind]) else { continue };
            let peers = state
                .members
                .values()
                .filter(|member| member.draining[kind] && member.allows_changes == own.allows_changes);
            let given = |member: &Member| member.given.map_or(0, |(amount, _)| amount.both()[kind]);
            let pooled: u64 = peers.clone().map(|member| member.evictable.both()[kind]).sum();
            // The lowest goal within reach. One that is out of reach is not worth a cache.
            let mut goals = vec![limit - own.headroom, limit];
            if used > state.usage.level(kind, own.emergency) {
                goals.push((own.emergency - own.headroom).max(limit));
            }
            let goal = goals
                .iter()
                .map(|percent| state.usage.level(kind, *percent))
                .find(|goal| used.saturating_sub(*goal) <= pooled);
            demand.unreachable |= used.saturating_sub(state.usage.level(kind, limit)) > pooled;
            let Some(goal) = goal.filter(|goal| used > *goal) else { continue };
            // In proportion, as if the drain were only starting, so that a shard that has done
            // its part does not go on to do that of a neighbour who is waiting for a token.
            let (need, mine, done) = (used - goal, own.evictable.both()[kind], peers.map(given).sum::<u64>());
            let fair =
                (u128::from(need + done) * u128::from(mine + given(own))).div_ceil((pooled + done).into()) as u64;
            (share[kind], demand.goal[kind]) = (fair.saturating_sub(given(own)).min(need).min(mine), Some(goal));
        }
        Demand { share: Amount { bytes: share[0], inodes: share[1] }, ..demand }
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        lock(&self.filesystem.0).members.remove(&self.id);
    }
}
