//! Binds each filter to the definition of the source that it was read from.
//!
//! A user who corrects a source's query or address is saying that the filters made before are wrong. Such a filter is
//! *void*. So is the filter of a dry run once the dry run ends, because a view or an export can be corrected without
//! any change to the definition. The manager withdraws its publication, and the leader lets no job run until the agent has seen that.

use std::collections::BTreeMap;

use gleaner_crds::CacheShard;
use gleaner_crds::retain::{Publication, PublicationError};

use super::setup::Setup;

/// The hash of each source's definition, by the source's name.
#[derive(Clone, Debug, Default)]
pub struct Definitions(BTreeMap<String, String>);

/// What a shard's annotation says, judged by the present definitions.
#[derive(Debug)]
pub(super) enum Published {
    /// There is no annotation, or one that no agent can use.
    Nothing,
    /// The filter is not known to come from the source as it is now defined.
    Void {
        sequence: u64,
        /// The filter's seed, if it is void only because it was made for a dry run that has ended.
        dry_run_seed: Option<u64>,
    },
    Current(Box<Publication>),
}

impl Definitions {
    pub fn of(setup: &Setup) -> Self {
        Self(setup.sources.iter().map(|(name, source)| (name.clone(), source.definition_hash())).collect())
    }

    pub(super) fn judge(&self, shard: &CacheShard) -> Published {
        let publication = match shard.publication() {
            Some(Ok(publication)) => publication,
            // An agent of a later release can read what this controller cannot check.
            Some(Err(PublicationError::UnknownVersion)) => return Published::Void { sequence: 0, dry_run_seed: None },
            Some(Err(PublicationError::Malformed(_) | PublicationError::InvalidSession)) | None => {
                return Published::Nothing;
            }
        };
        let definition = shard.spec.config.retain.as_ref().and_then(|retain| self.0.get(&retain.source.0));
        let sequence = publication.sequence;
        if definition.is_none() || definition != publication.definition.as_ref() {
            Published::Void { sequence, dry_run_seed: None }
        } else if publication.dry_run_seed.is_some() && !shard.spec.only_observes() {
            Published::Void { sequence, dry_run_seed: publication.dry_run_seed }
        } else {
            Published::Current(Box::new(publication))
        }
    }

    /// Whether the shard's annotation still offers a void filter.
    pub fn publishes_void_filter(&self, shard: &CacheShard) -> bool {
        matches!(self.judge(shard), Published::Void { .. })
    }

    /// Whether a job on the shard could use a void filter.
    ///
    /// The agent's watch may be behind, so this stays true until its status names no session but the published one.
    /// A claim is part of that same status, so no claim is confirmed to an agent that has an earlier filter.
    pub fn may_use_void_filter(&self, shard: &CacheShard) -> bool {
        let status = shard.status.as_ref().and_then(|status| status.details.retain.as_ref());
        let agent_session = shard.spec.config.retain.as_ref().and(status).and_then(|status| status.session.as_ref());
        match self.judge(shard) {
            Published::Void { .. } => true,
            Published::Nothing => agent_session.is_some(),
            Published::Current(publication) => agent_session.is_some_and(|session| *session != publication.session),
        }
    }
}

#[cfg(test)]
mod tests {
    use gleaner_crds::names;
    use gleaner_crds::retain::RetainStatus;
    use kube::ResourceExt;
    use serde_json::{Value, json};

    use super::*;

    fn shard(source: &str, publication: Option<Value>, agent_session: Option<&str>) -> CacheShard {
        let spec =
            json!({"nodeName": "a", "name": "cache", "path": "/cache", "directory": {}, "retain": {"source": source}});
        let mut shard = CacheShard::new("shard", serde_json::from_value(spec).unwrap());
        shard.annotations_mut().extend(publication.map(|value| (names::RETAIN_FILTER.into(), value.to_string())));
        let status = RetainStatus { session: agent_session.map(String::from), ..RetainStatus::default() };
        shard.status.get_or_insert_default().details.retain = Some(status);
        shard
    }

    fn publication(version: u32, definition: Option<&str>) -> Option<Value> {
        Some(json!({
            "version": version, "session": "new", "sequence": 1, "audience": "00".repeat(16), "definition": definition,
            "time": "2026-01-01T00:00:00Z", "ageMilliseconds": 1, "digest": "", "bytes": 1, "url": "", "ticket": "",
        }))
    }

    fn definitions() -> Definitions {
        Definitions([("catalog".into(), "right".into())].into())
    }

    #[test]
    fn a_filter_is_void_unless_it_names_the_present_definition_of_its_source() {
        let is_void = |source, publication| definitions().publishes_void_filter(&shard(source, publication, None));
        assert!(!is_void("catalog", publication(1, Some("right"))));
        assert!(!is_void("catalog", None));
        assert!(is_void("catalog", publication(1, Some("wrong"))));
        assert!(is_void("catalog", publication(1, None)));
        assert!(is_void("catalog", publication(2, Some("right"))));
        assert!(is_void("undefined", publication(1, Some("right"))));
        assert!(is_void("undefined", publication(1, None)));
    }

    #[test]
    fn no_job_runs_until_the_agent_has_seen_a_void_filter_go() {
        let is_held = |publication, session| definitions().may_use_void_filter(&shard("catalog", publication, session));
        assert!(is_held(publication(1, Some("wrong")), None));
        assert!(is_held(None, Some("old")));
        assert!(is_held(publication(1, Some("right")), Some("old")));
        assert!(!is_held(None, None));
        assert!(!is_held(publication(1, Some("right")), Some("new")));
    }
}
