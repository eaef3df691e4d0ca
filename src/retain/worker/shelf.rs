//! The filters that wait for their agents.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Path, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, StatusCode};
use bytes::Bytes;
use gleaner_crds::retain::{Audience, Filter, HELD_HEADER};
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};

use crate::retain::wire::{Built, Plan, Tally, random};

/// An agent that comes later says so, and gets a filter from another cycle.
const KEPT_FOR: Duration = Duration::from_secs(6 * 3600);
/// When the same source is built for again, filters this old make room whoever they were for.
const KEPT_AT_LEAST: Duration = Duration::from_secs(600);

struct Held {
    bytes: Bytes,
    source: Arc<str>,
    audience: Audience,
    ticket: String,
    since: Instant,
}

/// By digest.
#[derive(Default)]
pub struct Shelf(Mutex<HashMap<String, Held>>);

impl Shelf {
    /// The old filters go before the new are built, so that both are never in memory.
    pub fn restock(
        &self,
        plan: &Plan,
        build: impl FnOnce() -> Result<Vec<(Tally, Option<Filter>)>, String>,
    ) -> Result<Vec<Built>, String> {
        let (source, renewed): (Arc<str>, HashSet<&[u8]>) =
            (plan.source.as_str().into(), plan.targets.iter().map(|target| &target.audience[..]).collect());
        self.0.lock().retain(|_, held| {
            held.source != source || (held.since.elapsed() < KEPT_AT_LEAST && !renewed.contains(&held.audience.0[..]))
        });
        let since = Instant::now();
        let shelve = |(tally, filter): (Tally, Option<Filter>)| {
            let Some(filter) = filter else { return Built { tally, ..Built::default() } };
            let (audience, bytes, ticket) =
                (filter.heading.audience, Bytes::from(filter.into_bytes()), hex::encode(random::<16>()));
            let built =
                Built { tally, digest: Filter::digest(&bytes), bytes: bytes.len() as u64, ticket: ticket.clone() };
            self.0.lock().insert(built.digest.clone(), Held { bytes, source: source.clone(), audience, ticket, since });
            built
        };
        Ok(build()?.into_iter().map(shelve).collect())
    }

    pub async fn expire(&self) {
        loop {
            tokio::time::sleep(KEPT_AT_LEAST).await;
            self.0.lock().retain(|_, held| held.since.elapsed() < KEPT_FOR);
        }
    }
}

pub async fn fetch(
    State(shelf): State<Arc<Shelf>>,
    Path(wanted): Path<String>,
    headers: HeaderMap,
) -> Result<([(&'static str, String); 1], Bytes), StatusCode> {
    let shown = headers
        .get(AUTHORIZATION)
        .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "))
        .ok_or(StatusCode::UNAUTHORIZED)?;
    let all = shelf.0.lock();
    let held = all.get(&wanted).ok_or(StatusCode::NOT_FOUND)?;
    // Comparing hashes takes a time that says nothing of the ticket.
    if digest(&SHA256, shown).as_ref() != digest(&SHA256, held.ticket.as_bytes()).as_ref() {
        return Err(StatusCode::UNAUTHORIZED);
    }
    Ok(([(HELD_HEADER, (held.since.elapsed().as_millis() + 1).to_string())], held.bytes.clone()))
}
