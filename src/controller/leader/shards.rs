//! The stage that creates, changes and deletes CacheShards, by working through the backlog.

use gleaner_daemon::cluster::CallError;

use super::{FinishedCall, Leader};
use crate::controller::shard_write::Origin;
use crate::schedule::{Name, Now};

impl Leader<'_> {
    /// Starts as many writes as the backlog allows. A shard that no longer needs a write just leaves the backlog.
    pub(super) fn start_shard_writes(&mut self, now: Now) {
        while let Some((shard, origin)) = self.state.backlog.pop(now.elapsed) {
            let Some(write) = self.state.needed_write(&shard, &origin) else { continue };
            self.state.backlog.start_write(shard.clone(), &origin, &write, now.elapsed);
            let writer = self.writer.clone();
            self.calls.spawn(async move {
                let result = writer.write_shard(&shard, write).await;
                FinishedCall::ShardWrite { shard, origin, result }
            });
        }
    }

    /// Records the result. The shard itself reaches the state through the watch.
    pub(super) fn finish_shard_write(&mut self, shard: Name, origin: Origin, result: Result<(), CallError>, now: Now) {
        self.state.backlog.finish_write(shard, origin, result, now.elapsed);
    }
}
