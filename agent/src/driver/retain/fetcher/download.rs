//! Downloads a published filter from the worker that built it, without blocking the shard's thread.

use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use gleaner_crds::retain::{FILTER_AGE_HEADER, Publication};
use gleaner_daemon::http;
use gleaner_daemon::process::error_chain;
use reqwest::Response;
use tokio::runtime::Handle;

use super::MAX_READ_BYTES;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a filter could not be downloaded.
#[derive(Debug, thiserror::Error)]
pub enum DownloadError {
    #[error("{}", error_chain(.0))]
    Http(#[from] reqwest::Error),
    /// The response lacks the header that every worker sends.
    #[error("what answers is not a worker")]
    NotAWorker,
    #[error("it is longer than the controller said")]
    TooLong,
}

/// A worker's answer, which has not been verified yet.
pub struct Downloaded {
    pub bytes: Vec<u8>,
    /// For how long the worker had had the filter when it answered.
    pub time_at_worker: Duration,
}

/// Starts the download on `runtime`. When it ends, the result goes into the channel and the calling thread is unparked.
pub fn start(runtime: &Handle, publication: Publication) -> Receiver<Result<Downloaded, DownloadError>> {
    let (sender, receiver) = channel();
    let shard_thread = std::thread::current();
    runtime.spawn(async move {
        let result = download(&publication).await;
        // The receiver is gone if a newer filter has been published in the meantime.
        let _ = sender.send(result);
        shard_thread.unpark();
    });
    receiver
}

async fn download(publication: &Publication) -> Result<Downloaded, DownloadError> {
    let client = http::client_builder(Vec::new())
        .no_proxy()
        .connect_timeout(CONNECT_TIMEOUT)
        .read_timeout(READ_TIMEOUT)
        .build()?;
    let request = client.get(&publication.url).bearer_auth(&publication.ticket);
    let mut response = request.send().await?.error_for_status()?;
    let time_at_worker = time_at_worker(&response).ok_or(DownloadError::NotAWorker)?;

    let max_bytes = publication.bytes.min(MAX_READ_BYTES);
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() as u64 > max_bytes {
            return Err(DownloadError::TooLong);
        }
    }
    Ok(Downloaded { bytes, time_at_worker })
}

fn time_at_worker(response: &Response) -> Option<Duration> {
    let milliseconds = response.headers().get(FILTER_AGE_HEADER)?.to_str().ok()?.parse().ok()?;
    Some(Duration::from_millis(milliseconds))
}
