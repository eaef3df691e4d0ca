//! Records Kubernetes Events in the background. Losing an Event is better than holding up the work that it reports.

use k8s_openapi::api::core::v1::ObjectReference;
use kube::Client;
use kube_runtime::events::{Event, EventType, Recorder, Reporter};
use tokio::sync::mpsc;

use crate::cluster::call;

/// How many Events may wait to be sent. Further ones are dropped.
const MAX_QUEUED_EVENTS: usize = 256;
/// The API server's limit on an Event's message.
const MAX_MESSAGE_BYTES: usize = 1024;
/// The API server's limit on the name of the instance that reports an Event.
const MAX_INSTANCE_CHARS: usize = 128;

/// A handle for recording Events. Its methods never block, and its clones share one queue.
#[derive(Clone, Debug)]
pub struct Events {
    queue: mpsc::Sender<QueuedEvent>,
}

struct QueuedEvent {
    event: Event,
    /// The object that the Event is about.
    object: ObjectReference,
}

impl Events {
    /// Spawns the task that sends the Events. They name `component` as their controller, and `instance` as its replica.
    pub fn start(client: Client, component: &str, instance: &str) -> Self {
        let instance = instance.chars().take(MAX_INSTANCE_CHARS).collect();
        let recorder = Recorder::new(client, Reporter { controller: component.into(), instance: Some(instance) });
        let (sender, receiver) = mpsc::channel(MAX_QUEUED_EVENTS);
        tokio::spawn(publish_queued(recorder, receiver));
        Self { queue: sender }
    }

    /// Logs `message`, and records it as a Normal Event about `object`.
    pub fn normal(&self, object: &ObjectReference, reason: &str, message: &str) {
        tracing::info!(object = object.name, reason, "{message}");
        self.enqueue(EventType::Normal, object, reason, message);
    }

    /// Logs `message` as a warning, and records it as a Warning Event about `object`.
    pub fn warning(&self, object: &ObjectReference, reason: &str, message: &str) {
        tracing::warn!(object = object.name, reason, "{message}");
        self.enqueue(EventType::Warning, object, reason, message);
    }

    fn enqueue(&self, type_: EventType, object: &ObjectReference, reason: &str, message: &str) {
        let message = &message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)];
        let event = Event {
            type_,
            reason: reason.into(),
            note: Some(message.into()),
            action: "Collect".into(),
            secondary: None,
        };
        let _dropped_when_full = self.queue.try_send(QueuedEvent { event, object: object.clone() });
    }
}

/// Sends Events one at a time, with no retries, until every [`Events`] handle has been dropped.
async fn publish_queued(recorder: Recorder, mut queue: mpsc::Receiver<QueuedEvent>) {
    while let Some(QueuedEvent { event, object }) = queue.recv().await {
        if let Err(error) = call(recorder.publish(&event, &object)).await {
            tracing::warn!(reason = event.reason, %error, "an Event was not recorded");
        }
    }
}
