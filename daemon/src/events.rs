//! Kubernetes Events, sent in the background. Losing one is better than holding up the work.

use k8s_openapi::api::core::v1::ObjectReference;
use kube::Client;
use kube_runtime::events::{Event, EventType, Recorder, Reporter};
use tokio::sync::mpsc;

use crate::cluster::call;

const BACKLOG: usize = 256;
const MAX_NOTE: usize = 1024;

#[derive(Clone, Debug)]
pub struct Events(mpsc::Sender<(Event, ObjectReference)>);

impl Events {
    pub fn start(client: Client, component: &str, instance: &str) -> Self {
        let instance = instance.chars().take(128).collect();
        let recorder = Recorder::new(client, Reporter { controller: component.into(), instance: Some(instance) });
        let (sender, mut receiver) = mpsc::channel::<(Event, ObjectReference)>(BACKLOG);
        tokio::spawn(async move {
            while let Some((event, object)) = receiver.recv().await {
                if let Err(error) = call(recorder.publish(&event, &object)).await {
                    tracing::warn!(reason = event.reason, %error, "an Event was not recorded");
                }
            }
        });
        Self(sender)
    }

    pub fn normal(&self, object: &ObjectReference, reason: &str, message: &str) {
        tracing::info!(object = object.name, reason, "{message}");
        self.send(EventType::Normal, object, reason, message);
    }

    pub fn warning(&self, object: &ObjectReference, reason: &str, message: &str) {
        tracing::warn!(object = object.name, reason, "{message}");
        self.send(EventType::Warning, object, reason, message);
    }

    fn send(&self, type_: EventType, object: &ObjectReference, reason: &str, message: &str) {
        let note = Some(message[..message.floor_char_boundary(MAX_NOTE)].into());
        let event = Event { type_, reason: reason.into(), note, action: "Collect".into(), secondary: None };
        let _dropped_when_full = self.0.try_send((event, object.clone()));
    }
}
