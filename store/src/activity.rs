//! What this process is reading and writing, so that no collector takes it away.

use std::sync::Arc;

use facstore_catalog::ObjectRecord;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::Progress;
use crate::wire::ActivityReport;

#[derive(Clone, Debug)]
enum Held {
    /// The holder is reading the catalog, and does not yet know what it will hold.
    Undecided,
    Objects(Arc<[Arc<ObjectRecord>]>),
    Upload(String),
    /// It holds nothing, and is only reported.
    Repair(Progress),
}

#[derive(Debug, Default)]
pub(crate) struct Activity {
    pins: Mutex<Vec<watch::Receiver<Held>>>,
}

/// Keeps some objects' blocks in place until it is dropped, even if they are deleted or moved.
#[derive(Debug)]
pub struct Pin(watch::Sender<Held>);

impl Pin {
    pub(crate) fn hold(&self, objects: Arc<[Arc<ObjectRecord>]>) {
        self.0.send_replace(Held::Objects(objects));
    }
}

impl Activity {
    /// Call before reading the catalog, then [`Pin::hold`] what it said. A report waits in between,
    /// so it cannot miss a reader that saw an object just before its deletion.
    pub(crate) fn pin(&self) -> Pin {
        self.register(Held::Undecided)
    }

    /// Call before recording the upload in the catalog.
    pub(crate) fn pin_upload(&self, id: &str) -> Pin {
        self.register(Held::Upload(id.into()))
    }

    pub(crate) fn note_repair(&self, progress: &Progress) -> Pin {
        self.register(Held::Repair(progress.clone()))
    }

    fn register(&self, held: Held) -> Pin {
        let (sender, receiver) = watch::channel(held);
        let mut pins = self.pins.lock();
        pins.retain(|pin| pin.has_changed().is_ok());
        pins.push(receiver);
        Pin(sender)
    }

    pub(crate) async fn report(&self) -> ActivityReport {
        let pins = self.pins.lock().clone();
        let mut report = ActivityReport::default();
        for mut pin in pins {
            let decided = pin
                .wait_for(|held| !matches!(held, Held::Undecided))
                .await
                .map(|held| held.clone());
            match decided.ok().filter(|_| pin.has_changed().is_ok()) {
                Some(Held::Objects(objects)) => {
                    objects
                        .iter()
                        .for_each(|object| report.pin(object.id.to_string(), object.revision));
                }
                Some(Held::Upload(id)) => report.uploads.push(id),
                Some(Held::Repair(progress)) => {
                    let (done, total) = progress.get();
                    report.repair_steps_done += done;
                    report.repair_steps += total;
                }
                Some(Held::Undecided) | None => {}
            }
        }
        report
    }
}

impl ActivityReport {
    fn pin(&mut self, object: String, revision: u64) {
        let oldest = self.pinned.entry(object).or_insert(revision);
        *oldest = revision.min(*oldest);
    }

    pub(crate) fn merge(&mut self, other: Self) {
        other.pinned.into_iter().for_each(|(object, revision)| self.pin(object, revision));
        self.uploads.extend(other.uploads);
        self.repair_steps_done = self.repair_steps_done.saturating_add(other.repair_steps_done);
        self.repair_steps = self.repair_steps.saturating_add(other.repair_steps);
    }
}
