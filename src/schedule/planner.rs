//! The planner: keeps every budget, and decides every grant.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use gleaner_crds::policy::Skip;
use gleaner_crds::shard::JobSize;

use super::gate::{Node, Shard};
use super::pool::{Pool, Ticket};
use super::{Decision, Holding, Name, Now, Release, Report, Rules, Standing, Tokens, tokens};

/// How long a node rests after its agent gives a job up, unless a re-score comes sooner.
const REST_AFTER_ABORT: Duration = Duration::from_secs(30);
/// A silent agent is tried again after this long, then twice as long each time, up to eight times as long.
const FIRST_RETRY: Duration = Duration::from_secs(10);

#[derive(Debug)]
struct Job {
    holding: Holding,
    domain: Name,
    light: bool,
    revoked: bool,
}

#[derive(Debug, Default)]
pub struct Planner {
    pools: BTreeMap<Name, Pool>,
    nodes: HashMap<Name, Node>,
    shards: HashMap<Name, Shard>,
    /// By shard: each runs one job at a time.
    jobs: BTreeMap<Name, Job>,
    /// When a node's rest or silence ends.
    alarms: BTreeSet<(Duration, Name)>,
    revocations: Vec<Decision>,
    changed: BTreeSet<Name>,
}

impl Planner {
    /// Grants whatever the budgets allow now, after any revocations since the last call.
    pub fn plan(&mut self, now: Now) -> Vec<Decision> {
        while let Some((_, node)) = self.alarms.first().filter(|(due, _)| *due <= now.elapsed).cloned() {
            self.alarms.pop_first();
            self.refresh(&node, now);
        }
        let mut grants = Vec::new();
        for policy in self.pools.keys().cloned().collect::<Vec<_>>() {
            let pool = &self.pools[&policy];
            if pool.rules.as_ref().is_some_and(|rules| rules.windows.open_at(now.wall) != pool.window_open) {
                self.refresh_pool(&policy, now);
            }
            let mut closed = Vec::new();
            while let Some(grant) = self.grant_next(&policy, &mut closed, now) {
                grants.push(grant);
            }
        }
        self.pools.retain(|_, pool| pool.rules.is_some() || pool.held > 0 || !pool.members.is_empty());
        self.revocations.drain(..).chain(grants).collect()
    }

    fn grant_next(&mut self, policy: &Name, closed: &mut Vec<Name>, now: Now) -> Option<Decision> {
        let pool = self.pools.get_mut(policy).filter(|pool| pool.free() > 0 && !pool.deferred)?;
        loop {
            let reserved = pool.reserved.take().filter(|name| {
                self.shards.get(name).is_some_and(|shard| shard.ticket.is_some() && shard.report.policy == *policy)
            });
            let name = reserved.or_else(|| pool.choose(now.elapsed, closed))?;
            let shard = &self.shards[&name];
            let (node, job) = (&self.nodes[&shard.report.node], shard.report.next_job?);
            let needed = tokens::needed(pool.rules.as_ref()?, &job, node.budget);
            // A heavy job keeps its turn until its tokens are free, or light ones would starve it.
            if needed > pool.free() {
                pool.reserved = Some(name);
                return None;
            }
            let room = pool.free_in(&shard.report.domain).min(shard.standing.node_tokens - node.held);
            if needed > room {
                closed.push(shard.report.domain.clone());
                continue;
            }
            // One that can be cut smaller gets its second token only if no other shard could use it.
            let spare = pool.free() as usize > pool.waiting() && room >= 2;
            let tokens = if job.size == JobSize::Heavy && spare { 2 } else { needed };
            let waited = now.elapsed.saturating_sub(shard.waiting_since.unwrap_or(now.elapsed));
            let holding = Holding { shard: name, node: shard.report.node.clone(), policy: policy.clone(), tokens };
            self.hold(holding.clone(), now);
            return Some(Decision::Grant { holding, waited });
        }
    }

    /// Counts tokens against the budgets. A new leader calls it for those that it inherits.
    pub fn hold(&mut self, holding: Holding, now: Now) {
        self.release(&holding.shard, Release::Withdrawn, now);
        let report = self.shards.get(&holding.shard).map(|shard| &shard.report);
        let domain = report.map_or_else(Name::default, |report| report.domain.clone());
        let light = report.and_then(|report| report.next_job).is_some_and(|job| job.size == JobSize::Light);
        let (shard, node_name, orphan) = (holding.shard.clone(), holding.node.clone(), report.is_none());
        self.pools.entry(holding.policy.clone()).or_default().take(&domain, holding.tokens);
        let node = self.nodes.entry(node_name.clone()).or_default();
        node.held += holding.tokens;
        node.last_turn = now.elapsed;
        self.jobs.insert(shard.clone(), Job { holding, domain, light, revoked: false });
        if orphan {
            self.revoke(&shard);
        }
        self.refresh(&node_name, now);
    }

    /// Frees the tokens of `shard`'s job, which has surely stopped.
    pub fn release(&mut self, shard: &str, why: Release, now: Now) {
        let Some(Job { holding, domain, light, .. }) = self.jobs.remove(shard) else { return };
        let pool = self.pools.entry(holding.policy).or_default();
        pool.give_back(&domain, holding.tokens);
        let node = self.nodes.entry(holding.node.clone()).or_default();
        node.held -= holding.tokens;
        let (cooldown, rescore) =
            pool.rules.as_ref().map(|rules| (rules.cooldown, rules.rescore_interval)).unwrap_or_default();
        let mut shard_rest = Duration::ZERO;
        let rest = match why {
            Release::Finished => {
                node.count_job(now.elapsed);
                if light { Duration::ZERO } else { cooldown }
            }
            Release::Hot => REST_AFTER_ABORT.min(rescore),
            Release::Blocked => {
                shard_rest = REST_AFTER_ABORT.min(rescore);
                Duration::ZERO
            }
            Release::Withdrawn => Duration::ZERO,
            Release::Unanswered => {
                let misses = node.silent.map_or(0, |(misses, _)| misses + 1).min(3);
                let until = now.elapsed + FIRST_RETRY * (1 << misses);
                node.silent = Some((misses, until));
                self.alarms.insert((until, holding.node.clone()));
                Duration::ZERO
            }
        };
        if !rest.is_zero() {
            node.rests_until = node.rests_until.max(now.elapsed + rest);
            self.alarms.insert((node.rests_until, holding.node.clone()));
        }
        if let Some(shard) = self.shards.get_mut(shard).filter(|_| !shard_rest.is_zero()) {
            shard.rests_until = now.elapsed + shard_rest;
            self.alarms.insert((shard.rests_until, holding.node.clone()));
        }
        self.refresh(&holding.node, now);
    }

    /// While set, `policy` gets no new grants, and loses none.
    pub fn defer(&mut self, policy: &str, deferred: bool) {
        self.pools.get_mut(policy).into_iter().for_each(|pool| pool.deferred = deferred);
    }

    /// Notes a sign of life from `node`'s agent.
    pub fn heard_from(&mut self, node: &Name, now: Now) {
        if self.nodes.get_mut(node).and_then(|node| node.silent.take()).is_some() {
            self.refresh(node, now);
        }
    }

    /// Sets or removes a policy's rules, and revokes what they no longer allow.
    pub fn set_rules(&mut self, policy: &Name, rules: Option<Rules>, now: Now) {
        let pool = self.pools.entry(policy.clone()).or_default();
        if pool.rules != rules {
            pool.rules = rules;
            self.refresh_pool(policy, now);
            self.shed(policy);
        }
    }

    /// Sets or removes what is known of a shard. It costs a look at that shard's node and no other.
    pub fn set_report(&mut self, name: &Name, report: Option<Report>, now: Now) {
        let home = |report: &Report| (report.node.clone(), report.policy.clone());
        if let Some(shard) = self.shards.get_mut(name) {
            match report {
                Some(report) if report == shard.report => {
                    self.changed.insert(name.clone());
                    return;
                }
                Some(report) if home(&report) == home(&shard.report) => {
                    let node = report.node.clone();
                    shard.report = report;
                    return self.refresh(&node, now);
                }
                _ => self.remove(name, now),
            }
        }
        if let Some(report) = report {
            let (node, policy) = home(&report);
            self.nodes.entry(node.clone()).or_default().shards.push(name.clone());
            self.pools.entry(policy).or_default().members.insert(name.clone());
            self.shards.insert(name.clone(), Shard::new(report));
            self.refresh(&node, now);
        }
    }

    fn remove(&mut self, name: &Name, now: Now) {
        let Some(shard) = self.shards.remove(name) else { return };
        let pool = self.pools.entry(shard.report.policy).or_default();
        pool.members.remove(name);
        shard.ticket.inspect(|ticket| pool.dequeue(ticket));
        self.nodes.entry(shard.report.node.clone()).or_default().shards.retain(|other| other != name);
        self.revoke(name);
        self.refresh(&shard.report.node, now);
    }

    /// Samples the trends, steps the tuners and scores every shard of `policy` again.
    pub fn rescore(&mut self, policy: &Name, now: Now) {
        let Some(Pool { rules: Some(rules), members, .. }) = self.pools.get(policy) else { return };
        for name in members {
            let shard = self.shards.get_mut(name).expect("every member is a shard");
            if shard.report.held_back != Some(Skip::NotReported) {
                shard.forecast.observe(&shard.report, now.elapsed, rules.horizon);
            }
            shard.tuner.observe(rules, shard.report.p99, std::mem::take(&mut shard.peak));
        }
        self.refresh_pool(policy, now);
    }

    pub fn standing(&self, shard: &str) -> Option<(&Report, Standing)> {
        let Shard { report, standing, .. } = self.shards.get(shard)?;
        let crowded = standing.skip == Some(Skip::NoTokens) && self.pools[&report.policy].free_in(&report.domain) == 0;
        Some((report, Standing { skip: if crowded { Some(Skip::DomainFull) } else { standing.skip }, ..*standing }))
    }

    /// The shards whose standing may have changed since the last call.
    pub fn take_changed(&mut self) -> BTreeSet<Name> {
        std::mem::take(&mut self.changed)
    }

    /// The tokens that `policy`'s jobs hold.
    pub fn held(&self, policy: &str) -> Tokens {
        self.pools.get(policy).map_or(0, |pool| pool.held)
    }

    fn refresh_pool(&mut self, policy: &Name, now: Now) {
        let Some(pool) = self.pools.get_mut(policy) else { return };
        pool.window_open = pool.rules.as_ref().is_some_and(|rules| rules.windows.open_at(now.wall));
        let nodes: BTreeSet<Name> = pool.members.iter().map(|name| self.shards[name].report.node.clone()).collect();
        nodes.iter().for_each(|node| self.refresh(node, now));
    }

    /// Assesses every shard of one node, and puts each where it now belongs.
    fn refresh(&mut self, node_name: &Name, now: Now) {
        let Some(node) = self.nodes.get_mut(node_name) else { return };
        if node.shards.is_empty() && node.held == 0 {
            self.nodes.remove(node_name);
            return;
        }
        // Policies that share a node share its budget, so the strictest one with work there sets it.
        let ceilings = node.shards.iter().filter_map(|name| {
            let shard = &self.shards[name];
            let pool = &self.pools[&shard.report.policy];
            let at_work =
                self.jobs.contains_key(name) || (shard.report.next_job.is_some() && shard.barred(pool).is_none());
            pool.rules.as_ref().filter(|_| at_work).map(|rules| rules.ceiling)
        });
        node.budget = ceilings.min().unwrap_or(Tokens::MAX);

        let (mut merits, mut barred) = (Vec::new(), Vec::new());
        for name in &node.shards {
            let shard = self.shards.get_mut(name).expect("every name on a node is a shard");
            let (pool, working) = (&self.pools[&shard.report.policy], self.jobs.contains_key(name));
            if working && shard.barred(pool).is_some() {
                barred.push(name.clone());
            }
            let merit = shard.assess(pool, node, working, now.elapsed);
            merits.push(merit.filter(|_| matches!(shard.standing.skip, Some(Skip::NoTokens | Skip::NodeBusy))));
        }

        // The tokens that the node's most overdue shard needs are kept for it, whichever policy it is under.
        let overdue = merits.iter().flatten().map(|merit| (merit.deadline, merit.needs, merit.allowed)).min();
        let overdue = overdue.filter(|(deadline, ..)| *deadline <= now.elapsed);
        for (name, merit) in node.shards.iter().zip(merits) {
            let shard = self.shards.get_mut(name).expect("every name on a node is a shard");
            let pool = self.pools.get_mut(&shard.report.policy).expect("every shard has a pool");
            if merit.as_ref().zip(overdue).is_some_and(|(merit, (first, needs, allowed))| {
                merit.deadline > first && node.held + merit.needs + needs > allowed
            }) {
                shard.standing.skip = Some(Skip::NodeBusy);
            }
            let passed = merit.zip(pool.rules.as_ref()).filter(|_| shard.standing.skip == Some(Skip::NoTokens));
            let ticket = passed.map(|(merit, rules)| Ticket::new(rules.mode, name, &shard.report.domain, &merit));
            if ticket != shard.ticket {
                shard.ticket.iter().for_each(|old| pool.dequeue(old));
                ticket.iter().for_each(|new| pool.enqueue(new));
                shard.ticket = ticket;
            }
            self.changed.insert(name.clone());
        }
        barred.iter().for_each(|name| self.revoke(name));
    }

    /// Revokes the jobs that do not fit `policy`'s budgets, which an edit may have lowered.
    pub fn shed(&mut self, policy: &Name) {
        let Some(rules) = self.pools.get(policy).and_then(|pool| pool.rules.as_ref()) else { return };
        let (mut fleet, mut domains, mut nodes) = (0, HashMap::new(), HashMap::new());
        let mut excess = Vec::new();
        for job in self.jobs.values().filter(|job| job.holding.policy == *policy && !job.revoked) {
            let (domain, node) = (domains.entry(&job.domain).or_insert(0), nodes.entry(&job.holding.node).or_insert(0));
            let fits = |held: Tokens, budget: Tokens| held + job.holding.tokens <= budget;
            if fits(fleet, rules.fleet_tokens) && fits(*domain, rules.domain_tokens) && fits(*node, rules.ceiling) {
                [&mut fleet, domain, node].into_iter().for_each(|held| *held += job.holding.tokens);
            } else {
                excess.push(job.holding.shard.clone());
            }
        }
        excess.iter().for_each(|shard| self.revoke(shard));
    }

    fn revoke(&mut self, shard: &str) {
        if let Some(job) = self.jobs.get_mut(shard).filter(|job| !job.revoked) {
            job.revoked = true;
            self.revocations.push(Decision::Revoke(job.holding.clone()));
        }
    }
}
