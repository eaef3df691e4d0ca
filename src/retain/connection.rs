//! The manager's end of a session with one worker.
//!
//! It numbers and signs each request, and keeps it until the worker acknowledges it. It sends the unacknowledged
//! requests again when the worker reports a gap or falls silent.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc::{UnboundedSender, unbounded};
use gleaner_daemon::process::error_chain;
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, sleep_until, timeout};
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use super::random::random_u64;
use super::signing::SigningKeys;
use super::wire::retain_client::RetainClient;
use super::wire::{BuiltFilter, Envelope, MAX_MESSAGE_BYTES, ManagerRequest, Payload, WorkerResponse};

/// While this many requests are unacknowledged, the source is read no further.
const MAX_UNACKNOWLEDGED: usize = 16;
const PING_TIMEOUT: Duration = Duration::from_secs(5);
const RESEND_INTERVAL: Duration = Duration::from_secs(2);
/// The session fails if the worker makes no progress for this long.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(20);

/// Why a worker cannot be used. Each message follows the worker's address, so "it" is the worker.
#[derive(Debug, thiserror::Error)]
pub enum ConnectionError {
    #[error("{}", error_chain(.0))]
    Transport(tonic::transport::Error),
    #[error("{}", .0.message())]
    Rpc(Status),
    #[error("it does not answer")]
    NoAnswer,
    #[error("its answer is not signed with the token")]
    NotAuthentic,
    #[error("it ended the session")]
    ClosedByWorker,
    #[error("it has not answered for {} seconds", PROGRESS_TIMEOUT.as_secs())]
    Stalled,
    #[error("the cycle was given up")]
    CycleAbandoned,
}

/// The filters that a worker built, in the order of its plan, or why its session failed.
pub type SessionResult = Result<Vec<BuiltFilter>, ConnectionError>;

/// A connection to a worker that has answered a ping. It is good for one session.
pub struct WorkerConnection {
    pub address: SocketAddr,
    client: RetainClient<Channel>,
    keys: SigningKeys,
    session_id: u64,
}

impl WorkerConnection {
    /// Connects, and has the worker show that it knows the shared secret and can take a session.
    pub async fn open(address: SocketAddr, keys: SigningKeys) -> Result<Self, ConnectionError> {
        timeout(PING_TIMEOUT, Self::connect_and_ping(address, keys)).await.map_err(|_| ConnectionError::NoAnswer)?
    }

    async fn connect_and_ping(address: SocketAddr, keys: SigningKeys) -> Result<Self, ConnectionError> {
        let session_id = random_u64();
        let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(ConnectionError::Transport)?;
        let channel = endpoint.connect().await.map_err(ConnectionError::Transport)?;
        let client = RetainClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let mut connection = Self { address, client, keys, session_id };

        let ping = connection.keys.sign(&ManagerRequest { session_id, ..ManagerRequest::default() });
        let response = connection.client.ping(ping).await.map_err(ConnectionError::Rpc)?;
        connection.verify(response.into_inner())?;
        Ok(connection)
    }

    /// Sends each of `payloads` to the worker, and returns the filters that it builds.
    /// The last payload must be [`Payload::End`].
    pub async fn run_session(mut self, mut payloads: Receiver<Payload>) -> SessionResult {
        let (request_sender, requests) = unbounded();
        let mut window = SendWindow::new(request_sender);
        let opened =
            timeout(PROGRESS_TIMEOUT, self.client.session(requests)).await.map_err(|_| ConnectionError::NoAnswer)?;
        let mut responses = opened.map_err(ConnectionError::Rpc)?.into_inner();

        loop {
            tokio::select! {
                biased;
                received = responses.next() => {
                    let envelope = received.ok_or(ConnectionError::ClosedByWorker)?.map_err(ConnectionError::Rpc)?;
                    let response = self.verify(envelope)?;
                    if window.has_sent_end && !response.filters.is_empty() {
                        return Ok(response.filters);
                    }
                    window.acknowledge(&response);
                }
                payload = payloads.recv(), if window.accepts_more() => {
                    let payload = payload.ok_or(ConnectionError::CycleAbandoned)?;
                    window.has_sent_end = matches!(payload, Payload::End(_));
                    let envelope = self.sign(window.next_sequence(), payload);
                    window.send_new(envelope);
                }
                () = sleep_until(window.resend_at), if !window.unacknowledged.is_empty() => window.resend_overdue()?,
            }
        }
    }

    fn sign(&self, sequence: u64, payload: Payload) -> Envelope {
        self.keys.sign(&ManagerRequest { session_id: self.session_id, sequence, payload: Some(payload) })
    }

    /// Accepts only a response that is signed with the shared secret and belongs to this session.
    fn verify(&self, envelope: Envelope) -> Result<WorkerResponse, ConnectionError> {
        match self.keys.verify::<WorkerResponse>(envelope) {
            Some(response) if response.session_id == self.session_id => Ok(response),
            _ => Err(ConnectionError::NotAuthentic),
        }
    }
}

/// The requests that have been sent and that may have to be sent again.
struct SendWindow {
    stream: UnboundedSender<Envelope>,
    /// The requests from `first_sequence` on.
    unacknowledged: VecDeque<Envelope>,
    first_sequence: u64,
    /// Whether the newest request is the last of the session.
    has_sent_end: bool,
    last_progress: Instant,
    resend_at: Instant,
    /// The sequence number at which the worker last reported a gap.
    last_gap: Option<u64>,
}

impl SendWindow {
    fn new(stream: UnboundedSender<Envelope>) -> Self {
        let now = Instant::now();
        Self {
            stream,
            unacknowledged: VecDeque::new(),
            first_sequence: 0,
            has_sent_end: false,
            last_progress: now,
            resend_at: now + RESEND_INTERVAL,
            last_gap: None,
        }
    }

    fn accepts_more(&self) -> bool {
        self.unacknowledged.len() < MAX_UNACKNOWLEDGED && !self.has_sent_end
    }

    fn next_sequence(&self) -> u64 {
        self.first_sequence + self.unacknowledged.len() as u64
    }

    fn send_new(&mut self, envelope: Envelope) {
        // The worker owed nothing until now, so the time spent waiting for the source does not count against it.
        if self.unacknowledged.is_empty() {
            self.restart_timers();
        }
        self.send(&envelope);
        self.unacknowledged.push_back(envelope);
    }

    /// Drops the requests that the worker has applied, and sends the rest again if it reports a new gap.
    fn acknowledge(&mut self, response: &WorkerResponse) {
        // The last request stays until the filters have come, so that a lost response is asked for again.
        let droppable = self.unacknowledged.len() - usize::from(self.has_sent_end);
        let acknowledged = (response.next_sequence.saturating_sub(self.first_sequence) as usize).min(droppable);
        self.unacknowledged.drain(..acknowledged);
        self.first_sequence += acknowledged as u64;
        if acknowledged > 0 || response.is_building {
            self.restart_timers();
        }

        // The worker reports the same gap for every request that follows a lost one. Only the first report is
        // answered. After that, the requests are sent again only when they are overdue.
        let is_current_gap = response.has_gap && response.next_sequence == self.first_sequence;
        if is_current_gap && self.last_gap != Some(self.first_sequence) {
            self.last_gap = Some(self.first_sequence);
            self.resend_all();
        }
    }

    fn resend_overdue(&mut self) -> Result<(), ConnectionError> {
        if self.last_progress.elapsed() > PROGRESS_TIMEOUT {
            return Err(ConnectionError::Stalled);
        }
        self.resend_all();
        self.resend_at = Instant::now() + RESEND_INTERVAL;
        Ok(())
    }

    fn restart_timers(&mut self) {
        self.last_progress = Instant::now();
        self.resend_at = self.last_progress + RESEND_INTERVAL;
    }

    fn resend_all(&self) {
        for envelope in &self.unacknowledged {
            self.send(envelope);
        }
    }

    fn send(&self, envelope: &Envelope) {
        // If the stream has closed, the stream of responses says why.
        let _ = self.stream.unbounded_send(envelope.clone());
    }
}
