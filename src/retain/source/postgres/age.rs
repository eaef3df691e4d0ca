//! Works out how old a database's rows are, from a standby's replay and from the user's snapshot query.

use std::time::Duration;

use jiff::Timestamp;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Row};

use super::PostgresError;
use crate::retain::source::time::{self, FutureTime};

/// A standby has everything up to the last commit that it has replayed, and may lack anything later. That holds
/// whether it is slow, paused, delayed or cut off from its primary.
const REPLAY_STATE: &str = "SELECT pg_is_in_recovery(), \
    CASE WHEN pg_is_in_recovery() THEN extract(epoch FROM pg_last_xact_replay_timestamp())::float8 END, \
    extract(epoch FROM clock_timestamp())::float8";

/// Recovery from a crash resets the statistics, and nothing else that any user can read tells when it happened.
const LAST_POSSIBLE_CRASH: &str = "SELECT extract(epoch FROM stats_reset)::float8 FROM pg_stat_archiver";

/// Why the age of a database's rows is not known.
#[derive(Debug, thiserror::Error)]
pub enum AgeError {
    #[error(
        "the database is a standby that has replayed no commit yet, so how far it is behind is not known: \
         commit something on the primary, or state the age with --retain-snapshot-query (snapshotQuery in the chart)"
    )]
    UnknownLag,
    #[error("the snapshot query must give one column of type timestamptz: convert a timestamp with AT TIME ZONE")]
    NotATime,
    #[error("the snapshot query must give one row, with a time that is not null or infinite")]
    NotOneTime,
    #[error("{name} is unlogged, and a crash may have emptied it since the snapshot query's time: load it again")]
    Emptied { name: String },
    #[error(transparent)]
    Future(#[from] FutureTime),
}

/// What the user's snapshot query says.
pub struct StatedSnapshot {
    pub taken_at: Timestamp,
    /// How long ago that was when the query ran.
    pub age: Duration,
}

/// How far the database is behind its primary, which is zero for a primary.
///
/// Replay goes on meanwhile, so the result holds only for a snapshot that is taken after this call.
pub async fn standby_lag(client: &Client, is_age_stated: bool) -> Result<Duration, PostgresError> {
    let row = client.query_typed_one(REPLAY_STATE, &[]).await?;
    let is_standby: bool = row.try_get(0)?;
    match time_in_column(&row, 1)? {
        Some(replayed_at) => age("the standby's last commit", replayed_at, time_in_column(&row, 2)?),
        None if is_standby && !is_age_stated => Err(AgeError::UnknownLag.into()),
        None => Ok(Duration::ZERO),
    }
}

/// Runs the user's snapshot query.
pub async fn stated_snapshot(client: &Client, query: &str) -> Result<StatedSnapshot, PostgresError> {
    let statement = client.prepare(query).await?;
    if !matches!(statement.columns(), [column] if *column.type_() == Type::TIMESTAMPTZ) {
        return Err(AgeError::NotATime.into());
    }
    let in_seconds = format!(
        "SELECT extract(epoch FROM taken_at)::float8, extract(epoch FROM clock_timestamp())::float8 \
         FROM ({query}\n) AS stated (taken_at) LIMIT 2"
    );
    let rows = client.query(&in_seconds, &[]).await?;
    let [row] = rows.as_slice() else { return Err(AgeError::NotOneTime.into()) };
    let taken_at = time_in_column(row, 0)?.ok_or(AgeError::NotOneTime)?;
    let age = age("the snapshot query's time", taken_at, time_in_column(row, 1)?)?;
    Ok(StatedSnapshot { taken_at, age })
}

/// Fails if the unlogged table `name` may have lost its rows after they were current.
pub async fn check_no_crash_since(client: &Client, taken_at: Timestamp, name: String) -> Result<(), PostgresError> {
    let crashed_at = time_in_column(&client.query_one(LAST_POSSIBLE_CRASH, &[]).await?, 0)?;
    if crashed_at.is_none_or(|crashed_at| crashed_at > taken_at) {
        return Err(AgeError::Emptied { name }.into());
    }
    Ok(())
}

/// The age of `taken_at` by the server's clock or the controller's, whichever makes it older.
fn age(origin: &'static str, taken_at: Timestamp, server_time: Option<Timestamp>) -> Result<Duration, PostgresError> {
    let now = server_time.unwrap_or_default().max(Timestamp::now());
    time::check_not_in_future(origin, taken_at, now).map_err(AgeError::from)?;
    Ok(time::age(taken_at, now))
}

/// Reads seconds since 1970. Null and infinity give `None`.
fn time_in_column(row: &Row, index: usize) -> Result<Option<Timestamp>, tokio_postgres::Error> {
    let seconds: Option<f64> = row.try_get(index)?;
    Ok(seconds.and_then(|seconds| Timestamp::from_microsecond((seconds * 1e6) as i64).ok()))
}
