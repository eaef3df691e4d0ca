//! Watches a kind of object, and reports each change to it.
//!
//! A watch here never ends. It retries after an error, reports the deletions that it missed while it was disconnected,
//! and carries on past an object that cannot be deserialized.

use std::collections::HashSet;
use std::fmt::Debug;

use futures::stream::{self, BoxStream, StreamExt};
use kube::api::ObjectMeta;
use kube::core::DeserializeGuard;
use kube::{Api, Resource, ResourceExt};
use kube_runtime::WatchStreamExt;
use kube_runtime::watcher::{self, Event};
use serde::de::DeserializeOwned;

pub use kube_runtime::watcher::Config;

use crate::process::error_chain;

/// One thing that a watch has learned about the objects of kind `K`.
#[derive(Debug)]
pub enum Change<K> {
    /// The object was created or modified, or was listed again unchanged.
    Applied(K),
    /// The object with this metadata exists, but this release cannot read it. The string says why.
    Unreadable(Box<ObjectMeta>, String),
    /// The object with this name is gone.
    Deleted(String),
    /// Every object that exists has been reported. This comes at the end of the first list, and of each relist.
    Synced,
}

impl<K: Resource> Change<K> {
    /// The object's name, and the object itself unless it is gone or unreadable. `Synced` has neither.
    pub fn into_object(self) -> Option<(String, Option<K>)> {
        match self {
            Self::Applied(object) => Some((object.name_any(), Some(object))),
            Self::Unreadable(metadata, _) => Some((metadata.name.unwrap_or_default(), None)),
            Self::Deleted(name) => Some((name, None)),
            Self::Synced => None,
        }
    }
}

/// Starts an endless stream of the changes to the objects that `config` selects.
///
/// The stream remembers only names, so a relist never doubles the memory of the caller's cache.
pub fn changes<K>(api: Api<DeserializeGuard<K>>, config: Config) -> BoxStream<'static, Change<K>>
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let mut tracker = NameTracker::default();
    let events = watcher::watcher(api, config).default_backoff();
    let changes = events.flat_map(move |event| {
        let changes = match event {
            Ok(event) => tracker.changes_from(event),
            Err(error) => {
                let kind = K::kind(&());
                tracing::warn!(%kind, error = describe_watch_error(&error), "the watch failed, and will be retried");
                Vec::new()
            }
        };
        stream::iter(changes)
    });
    changes.boxed()
}

/// Remembers which objects exist. A relist does not mention deleted objects, so they are found by their absence.
#[derive(Default)]
struct NameTracker {
    /// The objects that have been reported, and not yet reported as deleted.
    existing: HashSet<String>,
    /// During a relist, the objects that existed before it and that it has not listed so far.
    not_yet_relisted: HashSet<String>,
}

impl NameTracker {
    fn changes_from<K: Resource>(&mut self, event: Event<DeserializeGuard<K>>) -> Vec<Change<K>> {
        match event {
            Event::Init => {
                self.not_yet_relisted.clone_from(&self.existing);
                Vec::new()
            }
            Event::InitApply(object) | Event::Apply(object) => {
                let name = object.name_any();
                self.not_yet_relisted.remove(&name);
                self.existing.insert(name);
                vec![applied_or_unreadable(object)]
            }
            Event::Delete(object) => {
                let name = object.name_any();
                self.existing.remove(&name);
                vec![Change::Deleted(name)]
            }
            Event::InitDone => {
                let deleted = std::mem::take(&mut self.not_yet_relisted);
                self.existing.retain(|name| !deleted.contains(name));
                deleted.into_iter().map(Change::Deleted).chain([Change::Synced]).collect()
            }
        }
    }
}

fn applied_or_unreadable<K: Resource>(object: DeserializeGuard<K>) -> Change<K> {
    match object.0 {
        Ok(mut object) => {
            // Nothing reads the managed fields, and they would take much of the caller's cache.
            object.meta_mut().managed_fields = None;
            Change::Applied(object)
        }
        Err(invalid) => {
            tracing::error!(name = invalid.metadata.name, error = invalid.error, "an object cannot be read");
            Change::Unreadable(Box::new(invalid.metadata), invalid.error)
        }
    }
}

fn describe_watch_error(error: &watcher::Error) -> String {
    match error {
        watcher::Error::InitialListFailed(kube::Error::Api(status)) if status.code == 404 => {
            "the CRDs are not installed: run `gleaner crds | kubectl apply -f -`".into()
        }
        watcher::Error::InitialListFailed(kube::Error::Api(status)) => status.message.clone(),
        other => error_chain(other),
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::core::v1::Node;

    use super::*;

    fn node(name: &str) -> DeserializeGuard<Node> {
        let metadata = ObjectMeta { name: Some(name.into()), ..ObjectMeta::default() };
        DeserializeGuard(Ok(Node { metadata, ..Node::default() }))
    }

    #[test]
    fn an_object_that_a_relist_leaves_out_is_reported_as_deleted_once() {
        let mut tracker = NameTracker::default();
        let mut list = |names: &[&str]| {
            tracker.changes_from::<Node>(Event::Init);
            for name in names {
                tracker.changes_from(Event::InitApply(node(name)));
            }
            tracker.changes_from::<Node>(Event::InitDone)
        };
        assert!(matches!(&list(&["a", "b"])[..], [Change::Synced]));
        assert!(matches!(&list(&["a"])[..], [Change::Deleted(name), Change::Synced] if name == "b"));
        assert!(matches!(&list(&["a"])[..], [Change::Synced]));
    }
}
