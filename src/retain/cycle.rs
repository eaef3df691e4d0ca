//! One cycle: ping, partition, read, tally, publish.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{StreamExt, stream};
use gleaner_crds::retain::{Audience, Cycle, CyclePhase, Publication, SkippedNode};
use gleaner_crds::{CacheShard, names};
use gleaner_daemon::cluster::call;
use jiff::Timestamp;
use kube::Api;
use kube::api::{Patch, PatchParams};
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::dealer::{Counts, Dealer, Seat, Sent};
use super::link::Link;
use super::source::Source;
use super::wire::{self, Built, Content, Plan, Tally, random};
use super::{Setup, roster};

/// A source that gives no key for this long is given up.
const LONGEST_SILENCE: Duration = Duration::from_secs(1800);
const WRITES_AT_ONCE: usize = 16;

/// A shard that is to get a filter.
pub struct Recipient {
    pub name: String,
    pub uid: String,
    pub node: String,
    pub request: Option<String>,
}

/// One filter to be built. The shards of a pool share one.
pub struct Target {
    pub node: Option<String>,
    pub false_positive_percent: u32,
    /// Whether its keys are the names of files.
    pub by_name: bool,
    pub recipients: Vec<Recipient>,
}

pub struct Assignment {
    pub source: Arc<Source>,
    pub session: String,
    pub time: Timestamp,
    pub sequence: u64,
    pub targets: BTreeMap<Audience, Target>,
}

#[derive(Default)]
pub struct Progress {
    pub cycle: Mutex<Cycle>,
    pub counts: Arc<Counts>,
}

impl Progress {
    pub fn show(&self) -> Cycle {
        let [keys, unused_keys] = [&self.counts.keys, &self.counts.unused].map(|count| count.load(Relaxed) as i64);
        Cycle { keys, unused_keys, ..self.cycle.lock().clone() }
    }

    fn enter(&self, phase: CyclePhase) {
        self.cycle.lock().phase = phase;
    }

    fn skip(&self, recipient: &Recipient, reason: &str) {
        let cycle = &mut *self.cycle.lock();
        cycle.skipped += 1;
        if cycle.skipped_nodes.len() < 20 {
            cycle.skipped_nodes.push(SkippedNode {
                node: recipient.node.clone(),
                reason: gleaner_crds::conditions::safe_message(&reason),
            });
        }
    }
}

pub async fn run(setup: &Setup, assignment: &Assignment, progress: &Progress) -> Result<(), String> {
    let mut links = roster::muster(setup).await?;
    links.truncate(assignment.targets.len());
    progress.cycle.lock().workers = links.len() as i32;
    let workers = links.len();
    let seat = |number: usize| Seat { worker: number % workers, place: number / workers };
    let addresses: Vec<SocketAddr> = links.iter().map(|link| link.address).collect();

    let (seed, began) = (u64::from_le_bytes(random()), Instant::now());
    let (senders, sessions) = open_sessions(links, assignment, seed);
    let seats = assignment.targets.values().enumerate().map(|(number, target)| (target.node.as_deref(), seat(number)));
    let mut dealer = Dealer::new(seed, senders, seats, progress.counts.clone());
    let lag = tokio::select! {
        lag = assignment.source.read(&mut dealer) => lag?,
        () = falls_silent(&progress.counts) => return Err(format!("no key has come for {} minutes", LONGEST_SILENCE.as_secs() / 60)),
    };

    progress.enter(CyclePhase::Building);
    let snapshot = assignment.time.as_microsecond().unsigned_abs().saturating_sub(lag.as_micros() as u64);
    let sent = dealer.end(snapshot).await;
    let results: BTreeMap<usize, Result<Vec<Built>, String>> = sessions.join_all().await.into_iter().collect();
    let age = began.elapsed() + lag;
    progress.cycle.lock().build_milliseconds = began.elapsed().as_millis() as i64;

    progress.enter(CyclePhase::Publishing);
    let mut writes = Vec::new();
    for (number, (audience, target)) in assignment.targets.iter().enumerate() {
        let Seat { worker, place } = seat(number);
        let confirmed = match sent[worker][place] {
            Sent { paths: true, .. } if target.by_name => {
                Err("it has keys with a '/', which no file's name can match: set retain.keyPattern".into())
            }
            Sent { tally, .. } => confirm(&results[&worker], place, tally)
                .map_err(|why| format!("the worker at {}: {why}", addresses[worker])),
        };
        progress.cycle.lock().filter_bytes += confirmed.as_ref().map_or(0, |built| built.bytes as i64);
        for recipient in &target.recipients {
            match &confirmed {
                Ok(built) => writes.push((recipient, *audience, addresses[worker], *built)),
                Err(why) => progress.skip(recipient, why),
            }
        }
    }
    let api: Api<CacheShard> = Api::all(setup.client.clone());
    let publish = |(recipient, audience, address, built): (&Recipient, Audience, SocketAddr, &Built)| {
        let publication = Publication {
            version: Publication::VERSION,
            session: assignment.session.clone(),
            sequence: assignment.sequence,
            audience: audience.0,
            time: assignment.time,
            age_milliseconds: age.as_millis() as u64 + 1,
            digest: built.digest.clone(),
            bytes: built.bytes,
            url: format!("http://{address}/filters/{}", built.digest),
            ticket: built.ticket.clone(),
            request: recipient.request.clone(),
        };
        // With its uid, the patch fails on a new shard of the same name.
        json!({"metadata": {"uid": recipient.uid, "annotations": {names::RETAIN_FILTER: json!(publication).to_string()}}})
    };
    let params = PatchParams { field_manager: Some("gleaner".into()), ..PatchParams::default() };
    let write = |number: usize| {
        let (recipient, patch, api, params) = (writes[number].0, Patch::Merge(publish(writes[number])), &api, &params);
        async move {
            match call(api.patch_metadata(&recipient.name, params, &patch)).await {
                Ok(_) => progress.cycle.lock().published += 1,
                Err(error) => progress.skip(recipient, &format!("its CacheShard cannot be written: {error}")),
            }
        }
    };
    stream::iter(0..writes.len()).for_each_concurrent(WRITES_AT_ONCE, write).await;
    Ok(())
}

type Sessions = JoinSet<(usize, Result<Vec<Built>, String>)>;

/// Gives each worker every so-manyth target. Dropping the sessions ends them.
fn open_sessions(links: Vec<Link>, assignment: &Assignment, seed: u64) -> (Vec<mpsc::Sender<Content>>, Sessions) {
    let (workers, mut sessions) = (links.len(), JoinSet::new());
    let open = |(worker, link): (usize, Link)| {
        let target = |(audience, target): (&Audience, &Target)| wire::Target {
            audience: audience.0.into(),
            false_positive_percent: target.false_positive_percent,
        };
        let targets = assignment.targets.iter().skip(worker).step_by(workers).map(target).collect();
        let (sender, contents) = mpsc::channel(2);
        let plan = Plan { source: assignment.source.name.clone(), seed, filter_sequence: assignment.sequence, targets };
        sender.try_send(Content::Plan(plan)).expect("a new channel has room");
        sessions.spawn(async move { (worker, link.run(contents).await) });
        sender
    };
    (links.into_iter().enumerate().map(open).collect(), sessions)
}

/// The worker has checked the tally too. Neither relies on the other.
fn confirm(result: &Result<Vec<Built>, String>, place: usize, sent: Tally) -> Result<&Built, String> {
    match result.as_ref()?.get(place).ok_or("its answer left the node out")? {
        built if built.tally != sent => {
            Err(format!("it has {} keys that do not tally with the {} sent", built.tally.count, sent.count))
        }
        built if built.digest.is_empty() => {
            Err(format!("{} keys are too many for one filter: raise falsePositivePercent", sent.count))
        }
        built => Ok(built),
    }
}

async fn falls_silent(counts: &Counts) {
    let mut before = None;
    while before.replace(counts.keys.load(Relaxed)) != Some(counts.keys.load(Relaxed)) {
        sleep(LONGEST_SILENCE).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_does_not_tally_gets_no_filter() {
        let built = |count, sum| Built { tally: Tally { count, sum }, digest: "digest".into(), ..Built::default() };
        let (answer, sent) = (Ok(vec![built(2, 7), built(1, 7), built(2, 8)]), Tally { count: 2, sum: 7 });
        assert_eq!([0, 1, 2, 3].map(|place| confirm(&answer, place, sent).is_ok()), [true, false, false, false]);
    }
}
