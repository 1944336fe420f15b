//! Kubernetes Events, each also logged. They are sent on the side, and dropped before they hold up
//! a status.

use futures::StreamExt;
use k8s_openapi::api::events::v1::Event as ApiEvent;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::client::Kube;
use super::scope::Place;
use crate::api::Failure;
use crate::format::text;
use crate::reconcile::event::Event;
use crate::reconcile::object::Key;
use crate::reconcile::timing;

const BACKLOG: usize = 1024;
/// With more objects than this waiting for a reconcile, events give way to statuses.
const BUSY: usize = 100;
/// The API refuses a note of more than 1 KiB.
const NOTE_BYTES: usize = 1000;

pub struct Events {
    backlog: mpsc::Sender<Value>,
    instance: String,
}

impl Events {
    /// Also returns the task that sends them. `objects_waiting` counts the objects that are due for
    /// a reconcile.
    pub fn new<F: Fn() -> usize>(
        kube: &Kube,
        instance: &str,
        objects_waiting: F,
    ) -> (Self, impl Future<Output = ()> + use<F>) {
        let (backlog, mut waiting) = mpsc::channel::<Value>(BACKLOG);
        let kube = kube.clone();
        let send = move |event| {
            let kube = kube.clone();
            let is_busy = objects_waiting() > BUSY;
            async move {
                if is_busy {
                    tokio::time::sleep(timing::EVENT_DELAY_WHEN_BUSY).await;
                }
                // Events of cluster-scoped objects belong in this namespace.
                if let Err(error) = kube
                    .create(&Place::of::<ApiEvent>(Some("default")), &event)
                    .await
                {
                    tracing::warn!("an event was lost: {}", Failure::from(error).message);
                }
            }
        };
        let task = futures::stream::poll_fn(move |context| waiting.poll_recv(context))
            .for_each_concurrent(2, send);
        (
            Self {
                backlog,
                instance: instance.into(),
            },
            task,
        )
    }

    pub fn publish(&self, key: &Key, uid: &str, events: Vec<Event>) {
        let kind = key.kind();
        let name = key.name();
        for Event {
            warning,
            reason,
            note,
        } in events
        {
            if warning {
                tracing::warn!(kind = kind.name(), object = name, %reason, "{note}");
            } else {
                tracing::info!(kind = kind.name(), object = name, %reason, "{note}");
            }
            let prefix: String = name.chars().take(200).collect();
            let event = json!({
                "metadata": {"name": format!("{}.{:016x}", prefix.trim_end_matches(['.', '-']), fastrand::u64(..))},
                "eventTime": format!("{:.6}", jiff::Timestamp::now()),
                "type": if warning { "Warning" } else { "Normal" },
                "reason": reason.as_str(),
                "note": text::printable(&note, NOTE_BYTES),
                "action": "Reconcile",
                "regarding": {"apiVersion": kind.resource().api_version, "kind": kind.name(), "name": name, "uid": uid},
                "reportingController": "nodeimage.dev/operator",
                "reportingInstance": self.instance,
            });
            self.backlog.try_send(event).ok();
        }
    }
}
