//! A worker's end of a session. It applies each request once and in sequence, and asks again for any that it missed.

use std::time::Duration;

use tokio::sync::mpsc::Sender;
use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use super::spool::Spool;
use super::{Worker, verify_request};
use crate::retain::signing::SigningKeys;
use crate::retain::wire::{BuiltFilter, EndOfKeys, Envelope, ManagerRequest, Payload, Plan, WorkerResponse};

/// How often the worker tells the manager that it is still building.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// The caller is not known to be the manager until its first request, so the wait for that is short.
const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// This is longer than the manager waits for its source.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2 * 3600);

/// The state of one session with the manager.
pub struct Session<'a> {
    worker: &'a Worker,
    keys: &'a SigningKeys,
    responses: &'a Sender<Result<Envelope, Status>>,
    /// The ID in the first request, which every later request must have too.
    id: Option<u64>,
    /// This is set from the plan until the end of the keys.
    receiving: Option<Receiving>,
    /// The response to the latest request. Each response repeats all that the manager needs, since any may be lost.
    response: WorkerResponse,
}

/// The filters to build, and the rows that have arrived for them.
struct Receiving {
    plan: Plan,
    spool: Spool,
}

impl<'a> Session<'a> {
    pub fn new(worker: &'a Worker, keys: &'a SigningKeys, responses: &'a Sender<Result<Envelope, Status>>) -> Self {
        Self { worker, keys, responses, id: None, receiving: None, response: WorkerResponse::default() }
    }

    /// Responds to each request until the manager closes the stream.
    pub async fn run(mut self, mut requests: Streaming<Envelope>) -> Result<(), Status> {
        while let Some(envelope) = self.receive(&mut requests).await? {
            let request = verify_request(self.keys, envelope)?;
            self.handle(request).await?;
            self.send(&self.response).await?;
        }
        Ok(())
    }

    async fn receive(&self, requests: &mut Streaming<Envelope>) -> Result<Option<Envelope>, Status> {
        let time_limit = if self.id.is_some() { REQUEST_TIMEOUT } else { FIRST_REQUEST_TIMEOUT };
        match timeout(time_limit, requests.message()).await {
            Err(_elapsed) => Err(Status::deadline_exceeded("no request has come")),
            // A manager that has its filters just drops the connection, which is not an error.
            Ok(Err(_status)) if !self.response.filters.is_empty() => Ok(None),
            Ok(received) => received,
        }
    }

    /// Applies the request if it is the next in sequence, and updates the response.
    async fn handle(&mut self, request: ManagerRequest) -> Result<(), Status> {
        let id = *self.id.get_or_insert(request.session_id);
        if request.session_id != id {
            return Err(Status::invalid_argument("a request belongs to another session"));
        }
        self.response.session_id = id;
        self.response.has_gap = request.sequence > self.response.next_sequence;
        if request.sequence == self.response.next_sequence {
            self.apply(request.payload).await?;
            self.response.next_sequence += 1;
        }
        Ok(())
    }

    async fn apply(&mut self, payload: Option<Payload>) -> Result<(), Status> {
        let is_first_request = self.response.next_sequence == 0;
        match (payload, self.receiving.take()) {
            (Some(Payload::Plan(plan)), None) if is_first_request => {
                let spool =
                    Spool::new(&self.worker.scratch_dir).map_err(|error| Status::internal(error.to_string()))?;
                self.receiving = Some(Receiving { plan, spool });
            }
            (Some(Payload::Batch(batch)), Some(mut receiving)) => {
                block_in_place(|| receiving.spool.append(&batch))
                    .map_err(|error| Status::resource_exhausted(error.to_string()))?;
                self.receiving = Some(receiving);
            }
            (Some(Payload::End(end)), Some(receiving)) => {
                let filters = self.build_filters(receiving, end).await?;
                let bytes: u64 = filters.iter().map(|filter| filter.size_bytes).sum();
                tracing::info!(filters = filters.len(), bytes, "filters built");
                self.response.filters = filters;
            }
            _ => return Err(Status::invalid_argument("this worker does not know the request: upgrade it")),
        }
        Ok(())
    }

    /// Builds the filters on a blocking thread and puts them in the cache. It sends heartbeats in the meantime.
    async fn build_filters(&self, receiving: Receiving, end: EndOfKeys) -> Result<Vec<BuiltFilter>, Status> {
        let Receiving { plan, spool } = receiving;
        let cache = self.worker.filters.clone();
        let mut task = spawn_blocking(move || cache.replace_filters(&plan, || spool.build_filters(&plan, &end)));
        loop {
            match timeout(HEARTBEAT_INTERVAL, &mut task).await {
                Ok(joined) => {
                    let built = joined.map_err(|panic| Status::internal(panic.to_string()))?;
                    return built.map_err(|error| Status::internal(error.to_string()));
                }
                Err(_elapsed) => self.send(&WorkerResponse { is_building: true, ..self.response.clone() }).await?,
            }
        }
    }

    async fn send(&self, response: &WorkerResponse) -> Result<(), Status> {
        let envelope = self.keys.sign(response);
        self.responses.send(Ok(envelope)).await.map_err(|_| Status::cancelled("the manager has gone"))
    }
}
