//! A web server that answers with exactly the bytes that a test gives it, however wrong they are, and then hangs up.

use std::io;
use std::sync::{Arc, Mutex};

use gleaner_e2e::RUNTIME;
use gleaner_e2e::relay::listen;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

/// It stops when this is dropped.
pub struct CannedServer {
    pub url: String,
    requests: Arc<Mutex<Vec<String>>>,
    _task: JoinSet<()>,
}

impl CannedServer {
    pub fn start(response: String) -> Self {
        let (listener, address) = listen();
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let log = requests.clone();
        let serve = async move {
            while let Ok((client, _)) = listener.accept().await {
                // A client may hang up as soon as it has seen the status.
                let _ = answer(client, &response, &log).await;
            }
        };
        let mut task = JoinSet::new();
        task.spawn_on(serve, RUNTIME.handle());
        Self { url: format!("http://{address}/"), requests, _task: task }
    }

    /// The head of each request so far.
    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}

async fn answer(client: TcpStream, response: &str, log: &Mutex<Vec<String>>) -> io::Result<()> {
    let mut client = BufReader::new(client);
    let mut head = String::new();
    while client.read_line(&mut head).await? > "\r\n".len() {}
    log.lock().unwrap().push(head);
    client.write_all(response.as_bytes()).await?;
    client.shutdown().await
}
