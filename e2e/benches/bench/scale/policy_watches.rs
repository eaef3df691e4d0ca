//! Opens one watch of the policies for each node, as the agents do, and counts what the API server sends on them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::{AsyncBufReadExt, StreamExt, stream};
use gleaner_crds::GcPolicy;
use gleaner_e2e::RUNTIME;
use gleaner_e2e::fleet::Fleet;
use kube::Resource;
use kube::api::WatchParams;
use kube::core::Request;
use tokio::task::JoinSet;

/// The longest that the client lets a watch last.
const WATCH_SECONDS: u32 = 290;
/// One at a time, the first of 5,000 watches would end before the last was open.
const OPEN_CONCURRENCY: usize = 32;

/// The watches. They end when this is dropped.
pub struct PolicyWatches {
    received: Arc<Received>,
    _readers: JoinSet<()>,
}

#[derive(Default)]
struct Received {
    messages: AtomicU64,
    bytes: AtomicU64,
}

impl PolicyWatches {
    /// Returns once each watch has been sent the fleet's one policy. That first message is not counted.
    pub fn open(fleet: &Fleet, nodes: usize) -> Self {
        let received = Arc::new(Received::default());
        let mut readers = JoinSet::new();
        let params = WatchParams::default().timeout(WATCH_SECONDS).disable_bookmarks();
        let open_watch = |_| async {
            let request = Request::new(GcPolicy::url_path(&(), None)).watch(&params, "0").unwrap();
            let mut lines = Box::pin(fleet.client.request_stream(request).await.unwrap().lines());
            lines.next().await.unwrap().unwrap();
            lines
        };
        RUNTIME.block_on(async {
            let mut opened = stream::iter(0..nodes).map(open_watch).buffer_unordered(OPEN_CONCURRENCY);
            while let Some(mut lines) = opened.next().await {
                let received = received.clone();
                readers.spawn(async move {
                    while let Some(Ok(line)) = lines.next().await {
                        received.messages.fetch_add(1, Ordering::Relaxed);
                        received.bytes.fetch_add(line.len() as u64, Ordering::Relaxed);
                    }
                });
            }
        });
        Self { received, _readers: readers }
    }

    pub fn messages(&self) -> u64 {
        self.received.messages.load(Ordering::Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.received.bytes.load(Ordering::Relaxed)
    }
}
