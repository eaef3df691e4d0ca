//! The runner of one shard: it surveys, answers tokens and reports, on a thread of its own.

mod desk;
mod inbox;
mod post;
mod token;

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use gleaner_crds::CacheShard;
use gleaner_crds::conditions::{Problem, Reason};
use kube::ResourceExt;
use tokio::sync::{oneshot, watch};

pub use inbox::Inbox;

use super::emergency::Consent;
use super::{Node, reporter};
use desk::Desk;
use post::Post;

/// How often an idle worker glances at its filesystem and its disk.
const GLANCE: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_secs(2);
/// A missing path is cheap to look for again. A failing hook costs a token each time.
const LONGEST_RETRY: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(900)];

/// Starts a worker. The receiver fires once it has tried to open its shard, and the future says whether it ended well.
pub fn spawn(
    node: Arc<Node>,
    shard: CacheShard,
) -> std::io::Result<(Arc<Inbox>, oneshot::Receiver<()>, impl Future<Output = bool> + use<>)> {
    let (name, uid, shard) = (shard.name_any(), shard.uid().unwrap_or_default(), Arc::new(shard));
    let inbox = Arc::new(Inbox::new(shard.clone()));
    let (outbox, dispatches) = watch::channel(reporter::Dispatch::default());
    let ((tell_opened, opened), (tell_ended, ended)) = (oneshot::channel(), oneshot::channel());
    let work = {
        let (node, inbox) = (node.clone(), inbox.clone());
        move || {
            let _ = inbox.thread.set(thread::current());
            node.keeper.subscribe(thread::current());
            let desk = Desk::new(&node, &shard, outbox);
            let mut worker = Worker {
                node: &node,
                inbox: &inbox,
                shard,
                desk,
                post: None,
                fault: None,
                failures: 0,
                consent: Consent::default(),
            };
            worker.open();
            let _ = tell_opened.send(());
            worker.run();
            drop(worker);
            node.keeper.unsubscribe(thread::current().id());
            inbox.done.notify_one();
            let _ = tell_ended.send(());
        }
    };
    thread::Builder::new().name("shard".into()).spawn(work)?;
    Ok((inbox, opened, async move {
        reporter::report(&node, &name, &uid, dispatches).await;
        ended.await.is_ok()
    }))
}

struct Worker<'a> {
    node: &'a Node,
    inbox: &'a Inbox,
    shard: Arc<CacheShard>,
    desk: Desk<'a>,
    /// Absent while the shard cannot work.
    post: Option<Post>,
    /// Why, and when to try again, if ever.
    fault: Option<(Problem, Option<Instant>)>,
    /// Jobs that have failed in a row.
    failures: u32,
    consent: Consent,
}

impl Worker<'_> {
    fn run(&mut self) {
        while let Some(shard) = self.inbox.latest() {
            let edited = shard.metadata.generation != self.shard.metadata.generation;
            self.shard = shard;
            if edited {
                self.failures = 0;
                self.desk.edited(&self.shard);
            }
            if edited || self.fault.as_ref().and_then(|(_, retry)| *retry).is_some_and(|retry| retry <= Instant::now())
            {
                self.open();
            }
            let next_turn = self.turn().unwrap_or_else(|fault| {
                self.stall(fault);
                Instant::now()
            });
            self.publish();
            thread::park_timeout(next_turn.saturating_duration_since(Instant::now()).min(GLANCE));
        }
        self.post = None;
        self.node.factory.close(&self.desk.tenant);
    }

    fn open(&mut self) {
        // The old driver must give up its seats before the new one asks for them.
        self.post = None;
        match Post::open(self.node, &self.shard, &self.desk) {
            Ok(post) => (self.post, self.fault) = (Some(post), None),
            Err(fault) => self.stall(fault),
        }
    }

    fn stall(&mut self, fault: Problem) {
        self.post = None;
        if fault.reason == Reason::PathReplaced {
            return self.open();
        }
        let longest = LONGEST_RETRY[usize::from(self.failures > 0)];
        let wait =
            (FIRST_RETRY * 4u32.pow(self.failures.min(8))).max(self.node.survey_interval.min(longest) / 2).min(longest);
        let retry = (fault.reason != Reason::TrimUnsupported).then(|| Instant::now() + wait);
        self.fault = Some((fault, retry));
    }

    /// Does the most pressing thing, and says when there will be more to do.
    fn turn(&mut self) -> Result<Instant, Problem> {
        let now = Instant::now();
        if let Some(post) = &mut self.post {
            post.driver.shard_updated(&self.shard);
            if self.desk.take_request(&self.shard) {
                post.hurry();
            }
            post.glance()?;
        }
        if self.answer_token()? || self.relieve()? {
            return Ok(now);
        }
        let Some(post) = &mut self.post else { return Ok(now + GLANCE) };
        if post.next_survey(now) <= now {
            post.survey(self.desk.metrics())?;
        }
        let (next_browse, next_survey) = (post.background_step()?, post.next_survey(Instant::now()));
        Ok(next_browse.map_or(next_survey, |next| next.min(next_survey)))
    }

    fn publish(&mut self) {
        self.desk.publish(&self.shard, self.post.as_ref().map(Post::view), self.fault.as_ref().map(|(fault, _)| fault));
    }
}
