//! The manager's end of a session with one worker: a window of numbered orders, sent again from any gap.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc::unbounded;
use gleaner_daemon::process::describe;
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, sleep_until, timeout};
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use super::wire::retain_client::RetainClient;
use super::wire::{Answer, Built, Content, Envelope, Keys, LARGEST_MESSAGE, Order, random};

/// Orders that may be unanswered. When it is full the source is read no further.
const WINDOW: usize = 16;
const PING_WITHIN: Duration = Duration::from_secs(5);
const SEND_AGAIN: Duration = Duration::from_secs(2);
const GIVE_UP: Duration = Duration::from_secs(20);
const STRANGER: &str = "its answer is not signed with the token";

pub struct Link {
    pub address: SocketAddr,
    client: RetainClient<Channel>,
    keys: Keys,
    session: u64,
}

fn failure(status: Status) -> String {
    status.message().into()
}

impl Link {
    /// Connects, and has the worker show that it knows the token and can take a session.
    pub async fn ping(address: SocketAddr, keys: Keys) -> Result<Self, String> {
        let (session, endpoint) = (u64::from_le_bytes(random()), Endpoint::from_shared(format!("http://{address}")));
        let ping = async {
            let channel =
                endpoint.map_err(|error| describe(&error))?.connect().await.map_err(|error| describe(&error))?;
            let mut client = RetainClient::new(channel).max_decoding_message_size(LARGEST_MESSAGE);
            let answer = client.ping(keys.seal(&Order { session, ..Order::default() })).await.map_err(failure)?;
            keys.open::<Answer>(answer.into_inner()).filter(|answer| answer.session == session).ok_or(STRANGER)?;
            Ok(client)
        };
        let client = timeout(PING_WITHIN, ping).await.unwrap_or_else(|_| Err(String::from("it does not answer")))?;
        Ok(Self { address, client, keys, session })
    }

    /// Sends all that `contents` gives, the last of which is the end, and returns what the worker built.
    pub async fn run(mut self, mut contents: Receiver<Content>) -> Result<Vec<Built>, String> {
        let (outbox, sent) = unbounded();
        let opened = timeout(GIVE_UP, self.client.session(sent)).await.map_err(|_| "it does not answer")?;
        let mut answers = opened.map_err(failure)?.into_inner();
        let send = |envelope: &Envelope| _ = outbox.unbounded_send(envelope.clone());
        // The orders from number `first` on. The end stays here until its filters have come.
        let (mut window, mut first, mut ended): (VecDeque<Envelope>, u64, bool) = (VecDeque::new(), 0, false);
        let (mut heard, mut last_sent, mut gap_served) = (Instant::now(), Instant::now(), None);
        loop {
            tokio::select! {
                biased;
                answer = answers.next() => {
                    let answer = answer.ok_or("it ended the session")?.map_err(failure)?;
                    let answer: Answer = self.keys.open(answer).filter(|answer: &Answer| answer.session == self.session).ok_or(STRANGER)?;
                    if ended && !answer.built.is_empty() {
                        return Ok(answer.built);
                    }
                    let answered = (answer.next.saturating_sub(first) as usize).min(window.len() - usize::from(ended));
                    window.drain(..answered);
                    first += answered as u64;
                    if answered > 0 || answer.working {
                        (heard, last_sent) = (Instant::now(), Instant::now());
                    }
                    // Every order after a lost one asks for it. It is sent again once, and after that only when overdue.
                    if answer.gap && answer.next == first && gap_served.replace(first) != Some(first) {
                        window.iter().for_each(send);
                    }
                }
                content = contents.recv(), if window.len() < WINDOW && !ended => {
                    let content = content.ok_or("the cycle was given up")?;
                    if window.is_empty() {
                        (heard, last_sent) = (Instant::now(), Instant::now());
                    }
                    ended = matches!(content, Content::End(_));
                    let order = Order { session: self.session, sequence: first + window.len() as u64, content: Some(content) };
                    window.push_back(self.keys.seal(&order));
                    window.back().into_iter().for_each(send);
                }
                () = sleep_until(last_sent + SEND_AGAIN), if !window.is_empty() => {
                    if heard.elapsed() > GIVE_UP {
                        return Err(format!("it has not answered for {} seconds", GIVE_UP.as_secs()));
                    }
                    window.iter().for_each(send);
                    last_sent = Instant::now();
                }
            }
        }
    }
}
