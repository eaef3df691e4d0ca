//! A proxy between the controller and a real retain worker, which drops, repeats and reorders their messages.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::http::{HeaderMap, Uri};
use axum::routing::get;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use gleaner::retain::wire::Envelope;
use gleaner::retain::wire::retain_client::RetainClient;
use gleaner::retain::wire::retain_server::{Retain, RetainServer};
use gleaner_e2e::RUNTIME;
use gleaner_e2e::cache::Client;
use gleaner_e2e::relay::{HttpServer, pass_on};
use tonic::service::Routes;
use tonic::transport::Channel;
use tonic::{Request, Response, Status, Streaming};

const REQUEST_SEED: u64 = 1;
const RESPONSE_SEED: u64 = 2;

/// A running proxy for one worker. Pings and downloads of filters pass through it unchanged.
pub struct FaultyProxy {
    /// The `IP:PORT` to announce in place of the worker's.
    pub address: String,
    /// The number of messages that the proxy has dropped, repeated or delayed.
    pub faults: Arc<AtomicU64>,
    _server: HttpServer,
}

impl FaultyProxy {
    pub fn start(worker_address: &str) -> Self {
        let worker_url = format!("http://{worker_address}");
        let worker = RUNTIME.block_on(RetainClient::connect(worker_url.clone())).unwrap();
        let faults = Arc::<AtomicU64>::default();
        let service = RetainServer::new(FaultyService { worker, faults: faults.clone() });

        let download = async move |uri: Uri, headers: HeaderMap| {
            let request = Client::new(&worker_url, None).request("GET", uri.path()).headers(headers);
            pass_on(request).await.unwrap()
        };
        let routes = Routes::new(service).into_axum_router().route("/filters/{digest}", get(download));
        let server = HttpServer::start(routes);
        Self { address: server.address.clone(), faults, _server: server }
    }
}

/// The proxy's side of the gRPC service.
struct FaultyService {
    worker: RetainClient<Channel>,
    faults: Arc<AtomicU64>,
}

#[tonic::async_trait]
impl Retain for FaultyService {
    async fn ping(&self, request: Request<Envelope>) -> Result<Response<Envelope>, Status> {
        self.worker.clone().ping(request.into_inner()).await
    }

    type SessionStream = BoxStream<'static, Result<Envelope, Status>>;

    async fn session(&self, request: Request<Streaming<Envelope>>) -> Result<Response<Self::SessionStream>, Status> {
        let mut worker = self.worker.clone();
        let requests = inject_faults(request.into_inner(), self.faults.clone(), REQUEST_SEED);
        let responses = worker.session(requests).boxed().await?.into_inner();
        Ok(Response::new(inject_faults(responses, self.faults.clone(), RESPONSE_SEED).map(Ok).boxed()))
    }
}

/// Drops a tenth of the messages, repeats a tenth, and delays a tenth until after a later one.
fn inject_faults(envelopes: Streaming<Envelope>, faults: Arc<AtomicU64>, seed: u64) -> BoxStream<'static, Envelope> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut delayed = None;
    let forward = move |envelope: Envelope| {
        let draw = random.u8(..10);
        if draw < 3 {
            faults.fetch_add(1, Relaxed);
        }
        let forwarded = match draw {
            0 => vec![],
            1 => vec![envelope.clone(), envelope],
            // Only one message is delayed at a time, so delaying this one releases the last.
            2 => delayed.replace(envelope).into_iter().collect(),
            _ => [envelope].into_iter().chain(delayed.take()).collect(),
        };
        stream::iter(forwarded)
    };
    envelopes.into_stream().filter_map(async |envelope| envelope.ok()).flat_map(forward).boxed()
}
