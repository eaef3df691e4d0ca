//! Stands between the manager and a real worker, and drops, repeats and reorders what passes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use gleaner::retain::wire::Envelope;
use gleaner::retain::wire::retain_client::RetainClient;
use gleaner::retain::wire::retain_server::{Retain, RetainServer};
use gleaner_e2e::RUNTIME;
use gleaner_e2e::relay::listen;
use tokio::task::JoinSet;
use tonic::service::Routes;
use tonic::transport::Channel;
use tonic::{Request, Response, Status, Streaming};

pub struct Meddler {
    pub address: String,
    pub meddled: Arc<AtomicU64>,
    _task: JoinSet<std::io::Result<()>>,
}

struct Relay(RetainClient<Channel>, Arc<AtomicU64>);

impl Meddler {
    pub fn before(worker: &str) -> Self {
        let client = RUNTIME.block_on(RetainClient::connect(format!("http://{worker}"))).unwrap();
        let ((listener, address), meddled, mut task) = (listen(), Arc::<AtomicU64>::default(), JoinSet::new());
        let worker = format!("http://{worker}");
        let download = async move |uri: axum::http::Uri, headers| {
            let client = gleaner_e2e::cache::Client::new(&worker, None);
            let response = client.request("GET", uri.path()).headers(headers).send().await.unwrap();
            (response.status(), response.headers().clone(), response.bytes().await.unwrap())
        };
        let routes = Routes::new(RetainServer::new(Relay(client, meddled.clone())))
            .into_axum_router()
            .route("/filters/{digest}", axum::routing::get(download));
        task.spawn_on(async { axum::serve(listener, routes).await }, RUNTIME.handle());
        Self { address, meddled, _task: task }
    }
}

fn meddle(envelopes: Streaming<Envelope>, count: Arc<AtomicU64>, seed: u64) -> BoxStream<'static, Envelope> {
    let (mut random, mut held) = (fastrand::Rng::with_seed(seed), None);
    let envelopes = envelopes.into_stream().filter_map(async |envelope| envelope.ok());
    let pass = move |envelope: Envelope| {
        let luck = random.u8(..10);
        count.fetch_add((luck < 3).into(), Relaxed);
        stream::iter(match luck {
            0 => vec![],
            1 => vec![envelope.clone(), envelope],
            2 => held.replace(envelope).into_iter().collect(),
            _ => [envelope].into_iter().chain(held.take()).collect(),
        })
    };
    envelopes.flat_map(pass).boxed()
}

#[tonic::async_trait]
impl Retain for Relay {
    async fn ping(&self, request: Request<Envelope>) -> Result<Response<Envelope>, Status> {
        self.0.clone().ping(request.into_inner()).await
    }

    type SessionStream = BoxStream<'static, Result<Envelope, Status>>;

    async fn session(&self, request: Request<Streaming<Envelope>>) -> Result<Response<Self::SessionStream>, Status> {
        let (mut client, requests) = (self.0.clone(), meddle(request.into_inner(), self.1.clone(), 1));
        let responses = client.session(requests).boxed().await?.into_inner();
        Ok(Response::new(meddle(responses, self.1.clone(), 2).map(Ok).boxed()))
    }
}
