//! A worker's end of a session. It takes each order once and in turn, and asks again for any that it has missed.

use std::time::Duration;

use tokio::sync::mpsc::Sender;
use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use super::spool::Spool;
use super::{STRANGER, Worker};
use crate::retain::wire::{Answer, Content, Envelope, Keys, Order, Plan};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// Longer than the manager waits for its source.
const LONGEST_SILENCE: Duration = Duration::from_secs(2 * 3600);
const FIRST_ORDER_WITHIN: Duration = Duration::from_secs(30);

pub async fn run(
    worker: &Worker,
    keys: &Keys,
    mut orders: Streaming<Envelope>,
    answers: &Sender<Result<Envelope, Status>>,
) -> Result<(), Status> {
    let send = async |answer: &Answer| {
        answers.send(Ok(keys.seal(answer))).await.map_err(|_| Status::cancelled("the manager has gone"))
    };
    let (mut session, mut state): (Option<u64>, Option<(Plan, Spool)>) = (None, None);
    let mut answer = Answer::default();
    loop {
        let patience = if session.is_some() { LONGEST_SILENCE } else { FIRST_ORDER_WITHIN };
        let envelope =
            timeout(patience, orders.message()).await.map_err(|_| Status::deadline_exceeded("no order has come"))?;
        // Once it has its filters, the manager just hangs up.
        let Some(envelope) = envelope.or_else(|status| if answer.built.is_empty() { Err(status) } else { Ok(None) })?
        else {
            return Ok(());
        };
        let order: Order = keys.open(envelope).ok_or_else(|| Status::unauthenticated(STRANGER))?;
        answer.session = *session.get_or_insert(order.session);
        if order.session != answer.session {
            return Err(Status::invalid_argument("an order belongs to another session"));
        }
        answer.gap = order.sequence > answer.next;
        if order.sequence == answer.next {
            match (order.content, state.take()) {
                (Some(Content::Plan(plan)), None) if answer.next == 0 => {
                    state = Some((plan, Spool::new(&worker.scratch).map_err(Status::internal)?))
                }
                (Some(Content::Batch(batch)), Some((plan, mut spool))) => {
                    block_in_place(|| spool.add(&batch)).map_err(Status::resource_exhausted)?;
                    state = Some((plan, spool));
                }
                (Some(Content::End(end)), Some((plan, spool))) => {
                    let shelf = worker.shelf.clone();
                    let mut building = spawn_blocking(move || shelf.restock(&plan, || spool.build(&plan, &end)));
                    answer.built = loop {
                        match timeout(HEARTBEAT, &mut building).await {
                            Ok(built) => {
                                break built.map_err(|error| error.to_string()).flatten().map_err(Status::internal)?;
                            }
                            Err(_) => send(&Answer { working: true, ..answer.clone() }).await?,
                        }
                    };
                    tracing::info!(
                        filters = answer.built.len(),
                        bytes = answer.built.iter().map(|built| built.bytes).sum::<u64>(),
                        "filters built"
                    );
                }
                _ => return Err(Status::invalid_argument("this worker does not know the order: upgrade it")),
            }
            answer.next += 1;
        }
        send(&answer).await?;
    }
}
