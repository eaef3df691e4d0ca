//! Keeps a worker's finished filters in memory, and serves them to the agents over HTTP.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Path, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use gleaner_crds::retain::{Audience, FILTER_AGE_HEADER, Filter};
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};

use super::spool::{FilterOutcome, SpoolError};
use crate::retain::random::random_bytes;
use crate::retain::wire::{BuiltFilter, Plan};

/// How long a filter is kept. An agent that comes later reports that, and gets a filter from another cycle.
const MAX_AGE: Duration = Duration::from_secs(6 * 3600);
/// A new cycle drops its source's filters that are at least this old, even for shards that it has no filter for.
const SUPERSEDED_AGE: Duration = Duration::from_secs(600);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(600);

/// The filters that agents can download.
#[derive(Default)]
pub struct FilterCache {
    by_digest: Mutex<HashMap<String, CachedFilter>>,
}

struct CachedFilter {
    bytes: Bytes,
    source: Arc<str>,
    audience: Audience,
    /// The bearer token that a download needs.
    ticket: String,
    /// When the worker began to build it.
    created: Instant,
}

impl FilterCache {
    /// Drops the filters that `plan` supersedes, and then calls `build` and stores its filters. So the old and the new
    /// are never in memory together. Returns the manager's description of each filter.
    pub fn replace_filters(
        &self,
        plan: &Plan,
        build: impl FnOnce() -> Result<Vec<FilterOutcome>, SpoolError>,
    ) -> Result<Vec<BuiltFilter>, SpoolError> {
        self.drop_superseded(plan);
        let source: Arc<str> = plan.source.as_str().into();
        let created = Instant::now();
        let outcomes = build()?;
        Ok(outcomes.into_iter().map(|outcome| self.insert(outcome, &source, created)).collect())
    }

    fn drop_superseded(&self, plan: &Plan) {
        let planned_audiences: HashSet<&[u8]> = plan.filters.iter().map(|filter| &filter.audience[..]).collect();
        self.by_digest.lock().retain(|_, cached| {
            if *cached.source != plan.source {
                return true;
            }
            let is_being_rebuilt = planned_audiences.contains(&cached.audience.0[..]);
            cached.created.elapsed() < SUPERSEDED_AGE && !is_being_rebuilt
        });
    }

    fn insert(&self, outcome: FilterOutcome, source: &Arc<str>, created: Instant) -> BuiltFilter {
        let checksum = Some(outcome.checksum);
        let Some(filter) = outcome.filter else { return BuiltFilter { checksum, ..BuiltFilter::default() } };

        let audience = filter.header.audience;
        let bytes = Bytes::from(filter.into_bytes());
        let ticket = hex::encode(random_bytes::<16>());
        let built = BuiltFilter {
            checksum,
            digest: Filter::digest(&bytes),
            size_bytes: bytes.len() as u64,
            ticket: ticket.clone(),
        };
        let cached = CachedFilter { bytes, source: source.clone(), audience, ticket, created };
        self.by_digest.lock().insert(built.digest.clone(), cached);
        built
    }

    /// Drops filters as they pass [`MAX_AGE`]. It never returns.
    pub async fn expire_periodically(&self) {
        loop {
            tokio::time::sleep(EXPIRY_INTERVAL).await;
            self.by_digest.lock().retain(|_, cached| cached.created.elapsed() < MAX_AGE);
        }
    }
}

/// Handles `GET /filters/{digest}`.
pub async fn download(
    State(cache): State<Arc<FilterCache>>,
    Path(filter_digest): Path<String>,
    headers: HeaderMap,
) -> Result<Response, StatusCode> {
    let ticket = bearer_token(&headers).ok_or(StatusCode::UNAUTHORIZED)?;
    let filters = cache.by_digest.lock();
    let cached = filters.get(&filter_digest).ok_or(StatusCode::NOT_FOUND)?;
    if !is_same_ticket(ticket, cached.ticket.as_bytes()) {
        return Err(StatusCode::UNAUTHORIZED);
    }
    // The agent adds this to the snapshot's age. It is rounded up, because an older snapshot spares more files.
    let held_milliseconds = cached.created.elapsed().as_millis() + 1;
    Ok(([(FILTER_AGE_HEADER, held_milliseconds.to_string())], cached.bytes.clone()).into_response())
}

fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    headers.get(AUTHORIZATION)?.as_bytes().strip_prefix(b"Bearer ")
}

/// Compares the tickets' hashes, so that the time taken reveals nothing about the right ticket.
fn is_same_ticket(presented: &[u8], expected: &[u8]) -> bool {
    digest(&SHA256, presented).as_ref() == digest(&SHA256, expected).as_ref()
}
