//! The server's own pages: `/_gleaner/ready` and `/_gleaner/usage`.

use gleaner_store::{Limits, Usage};
use hyper::StatusCode;
use serde_json::{Value, json};

use super::reply::{self, Reply};
use super::{RESERVED_PREFIX, Server};
use crate::access::Rights;

/// Answers a request for `page`, which is the part of the path after the reserved prefix.
pub fn handle(server: &Server, rights: Rights, page: &str) -> Reply {
    match page {
        "ready" => readiness(server, rights),
        "usage" => usage(server, rights),
        _ => reply::text(StatusCode::NOT_FOUND, format!("{RESERVED_PREFIX} is reserved: use another prefix")),
    }
}

/// Anyone may ask whether the pool is ready. The cause names peers, so only a client that may read is told it.
fn readiness(server: &Server, rights: Rights) -> Reply {
    match server.pool.health().not_ready_cause {
        None => reply::text(StatusCode::OK, "ready"),
        Some(cause) if rights >= Rights::Read => reply::text(StatusCode::SERVICE_UNAVAILABLE, cause),
        Some(_) => reply::text(StatusCode::SERVICE_UNAVAILABLE, "not ready"),
    }
}

/// Reports what each tenant holds in this shard, and the totals of the pool.
fn usage(server: &Server, rights: Rights) -> Reply {
    if let Some(refusal) = reply::refuse_if_unauthorized(server.counters(), rights, Rights::Read) {
        return refusal;
    }

    let shard = &server.pool.local_shard;
    let limits = shard.limits();
    let health = server.pool.health();
    let tenants: Vec<Value> = shard.usage().iter().map(|usage| describe_tenant(usage, &limits)).collect();
    let pool = json!({
        "members": health.members,
        "reachable": health.reachable,
        "physicalBytes": health.physical_bytes,
        "logicalBytes": health.physical_bytes / health.replicas.max(1) as u64,
    });
    reply::document(StatusCode::OK, "application/json", json!({"tenants": tenants, "pool": pool}).to_string())
}

fn describe_tenant(usage: &Usage, limits: &Limits) -> Value {
    json!({
        "name": usage.tenant,
        "bytes": usage.bytes,
        "blobs": usage.blobs,
        "quotaBytes": limits.quotas.get(&usage.tenant),
    })
}
