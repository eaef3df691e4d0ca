//! Watches that outlive errors, relists and objects that cannot be read.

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

#[derive(Debug)]
pub enum Change<K> {
    Applied(K),
    /// The object exists, but this release cannot read it.
    Unreadable(Box<ObjectMeta>, String),
    Deleted(String),
    /// Every object that exists has now been seen.
    Synced,
}

impl<K: Resource> Change<K> {
    /// The name and the object, which is absent if it is gone or unreadable. `None` for `Synced`.
    pub fn into_object(self) -> Option<(String, Option<K>)> {
        match self {
            Self::Applied(object) => Some((object.name_any(), Some(object))),
            Self::Unreadable(metadata, _) => Some((metadata.name.unwrap_or_default(), None)),
            Self::Deleted(name) => Some((name, None)),
            Self::Synced => None,
        }
    }
}

/// An endless stream of changes. It holds names only, so a relist never doubles the caller's cache.
pub fn changes<K>(api: Api<DeserializeGuard<K>>, config: Config) -> BoxStream<'static, Change<K>>
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let mut known: HashSet<String> = HashSet::new();
    let mut unseen: HashSet<String> = HashSet::new();
    let events = watcher::watcher(api, config).default_backoff();
    let changes = events.flat_map(move |event| {
        stream::iter(match event {
            Ok(Event::Init) => {
                unseen.clone_from(&known);
                vec![]
            }
            Ok(Event::InitApply(object) | Event::Apply(object)) => {
                let name = object.name_any();
                unseen.remove(&name);
                known.insert(name);
                vec![applied(object)]
            }
            Ok(Event::Delete(object)) => {
                known.remove(&object.name_any());
                vec![Change::Deleted(object.name_any())]
            }
            Ok(Event::InitDone) => {
                known.retain(|name| !unseen.contains(name));
                std::mem::take(&mut unseen).into_iter().map(Change::Deleted).chain([Change::Synced]).collect()
            }
            Err(error) => {
                let kind = K::kind(&());
                tracing::warn!(%kind, error = explain(&error), "the watch failed, and will be retried");
                vec![]
            }
        })
    });
    changes.boxed()
}

fn applied<K: Resource>(object: DeserializeGuard<K>) -> Change<K> {
    match object.0 {
        Ok(mut object) => {
            object.meta_mut().managed_fields = None;
            Change::Applied(object)
        }
        Err(invalid) => {
            tracing::error!(name = invalid.metadata.name, error = invalid.error, "an object cannot be read");
            Change::Unreadable(Box::new(invalid.metadata), invalid.error)
        }
    }
}

fn explain(error: &watcher::Error) -> String {
    match error {
        watcher::Error::InitialListFailed(kube::Error::Api(status)) if status.code == 404 => {
            "the CRDs are not installed: run `gleaner crds | kubectl apply -f -`".into()
        }
        watcher::Error::InitialListFailed(kube::Error::Api(status)) => status.message.clone(),
        other => crate::process::describe(other),
    }
}
