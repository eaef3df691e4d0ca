//! Checks that the tables behind a query give all of their rows, and are not copies of unknown age.
//!
//! A snapshot covers rows, and not definitions. A table that is rewritten, truncated, swapped or attached after the
//! snapshot is read in its new form, in which the snapshot sees no row.

use tokio_postgres::Client;

use super::PostgresError;

const DESCRIBE_RELATIONS: &str = include_str!("relations.sql");

/// Why a table, view or function cannot be trusted to give every live key.
#[derive(Debug, thiserror::Error)]
pub enum RelationError {
    #[error(
        "{name} was altered, truncated or replaced during the query, which can hide rows: a later cycle reads it again"
    )]
    Changed { name: String },
    #[error("a partition of {name} is half detached: finish that with ALTER TABLE ... DETACH PARTITION ... FINALIZE")]
    Detaching { name: String },
    #[error("the subscription that fills {name} is disabled: enable it, or read from the publisher")]
    SubscriptionDisabled { name: String },
    #[error("a subscription is still copying {name}: wait until it has finished, or read from the publisher")]
    SubscriptionCopying { name: String },
    #[error(
        "{name} is {kind}, so its age is not known: read the original table, \
         or state the age with --retain-snapshot-query (snapshotQuery in the chart)"
    )]
    UnknownAge { name: String, kind: &'static str },
}

/// What the checks of a query's relations found, if all passed.
pub struct Relations {
    /// The name of an unlogged table that the query reads. A crash empties such a table.
    pub unlogged_table: Option<String>,
}

/// Checks everything that the transaction has opened so far. Copies pass only if the user has stated their age.
pub async fn check(client: &Client, query: &str, is_age_stated: bool) -> Result<Relations, PostgresError> {
    let mut unlogged_table = None;
    for row in client.query(DESCRIBE_RELATIONS, &[&query]).await? {
        let name: String = row.try_get("name")?;
        let kind = match row.try_get("state")? {
            "current" => continue,
            "detaching" => return Err(RelationError::Detaching { name }.into()),
            "subscription disabled" => return Err(RelationError::SubscriptionDisabled { name }.into()),
            "subscription copying" => return Err(RelationError::SubscriptionCopying { name }.into()),
            // A publisher's keepalives have its present time, however far behind it is with sending changes.
            "subscribed" => "filled by logical replication",
            "materialized" => "a materialized view",
            "foreign" => "a foreign table",
            "remote" => "a call to another database",
            "unlogged" => {
                unlogged_table = Some(name.clone());
                "an unlogged table, which a crash empties"
            }
            _ => return Err(RelationError::Changed { name }.into()),
        };
        if !is_age_stated {
            return Err(RelationError::UnknownAge { name, kind }.into());
        }
    }
    Ok(Relations { unlogged_table })
}
