//! Stands in for the API server. As there, a read is current, and a write of a Lease must name the stored version.

use std::rc::Rc;

use gleaner_crds::grant::{self, Grant};
use gleaner_crds::shard::CacheShardStatus;
use k8s_openapi::api::coordination::v1::Lease;

use super::schedule::NODES;
use crate::controller::ledger::{LeaseVersion, LeaseWrite, WriteResult};

#[derive(Debug)]
pub enum Request {
    ReadLeaderLease,
    WriteLeaderLease(Box<Lease>),
    Resign {
        identity: String,
    },
    /// A new leader's lists of the grants and the shards.
    List,
    WriteGrant {
        node: usize,
        write: LeaseWrite,
    },
    ReadGrant {
        node: usize,
    },
    WriteStatus {
        shard: usize,
        status: Rc<CacheShardStatus>,
    },
}

#[derive(Debug)]
pub enum Response {
    LeaderLease(Option<Box<Lease>>),
    Lists(Box<Objects>),
    GrantWritten(WriteResult),
    Grant(Option<Grant>),
    Done,
    /// The call was refused, or its caller gave up waiting.
    Failed,
}

/// The objects of the token protocol.
#[derive(Clone, Debug)]
pub struct Objects {
    /// By node.
    pub grants: [Option<(Grant, LeaseVersion)>; NODES.len()],
    /// By shard.
    pub statuses: Vec<Option<Rc<CacheShardStatus>>>,
}

pub struct ApiServer {
    leader_lease: Option<Box<Lease>>,
    objects: Objects,
    last_version: u64,
}

impl ApiServer {
    pub fn new(shard_count: usize) -> Self {
        let objects = Objects { grants: Default::default(), statuses: vec![None; shard_count] };
        Self { leader_lease: None, objects, last_version: 0 }
    }

    pub fn serve(&mut self, request: &Request) -> Response {
        match request {
            Request::ReadLeaderLease => Response::LeaderLease(self.leader_lease.clone()),
            Request::WriteLeaderLease(lease) => self.write_leader_lease(lease.clone()),
            Request::Resign { identity } => {
                let own_lease = self.leader_lease.clone().filter(|lease| grant::lease_holder(lease) == Some(identity));
                let Some(mut lease) = own_lease else { return Response::Done };
                lease.spec.get_or_insert_default().holder_identity = None;
                self.write_leader_lease(lease)
            }
            Request::List => Response::Lists(Box::new(self.objects.clone())),
            Request::WriteGrant { node, write } => Response::GrantWritten(self.write_grant(*node, write)),
            Request::ReadGrant { node } => {
                Response::Grant(self.objects.grants[*node].as_ref().map(|(grant, _)| grant.clone()))
            }
            Request::WriteStatus { shard, status } => {
                self.objects.statuses[*shard] = Some(status.clone());
                Response::Done
            }
        }
    }

    fn write_leader_lease(&mut self, mut lease: Box<Lease>) -> Response {
        let stored_version = self.leader_lease.as_ref().and_then(|stored| stored.metadata.resource_version.as_ref());
        if stored_version != lease.metadata.resource_version.as_ref() {
            return Response::Failed;
        }
        lease.metadata.resource_version = Some(self.next_version());
        self.leader_lease = Some(lease);
        Response::Done
    }

    /// Gives the results that `Writer::write_lease` does.
    fn write_grant(&mut self, node: usize, write: &LeaseWrite) -> WriteResult {
        if write.grant.shards.is_empty() && write.replaces.is_none() {
            return WriteResult::Stored(None);
        }
        let stored_version = self.objects.grants[node].as_ref().map(|(_, version)| version);
        if stored_version != write.replaces.as_ref() {
            return WriteResult::Conflict(stored_version.cloned());
        }
        if write.grant.shards.is_empty() {
            self.objects.grants[node] = None;
            return WriteResult::Stored(None);
        }
        // No version is used twice, so it needs no UID beside it.
        let version = LeaseVersion { uid: String::new(), resource_version: self.next_version() };
        self.objects.grants[node] = Some((write.grant.clone(), version.clone()));
        WriteResult::Stored(Some(version))
    }

    fn next_version(&mut self) -> String {
        self.last_version += 1;
        self.last_version.to_string()
    }
}
