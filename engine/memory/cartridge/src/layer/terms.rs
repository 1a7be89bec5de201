//! Indexes the text of entities on a second thread, while the first writes their records.

use std::panic::resume_unwind;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use hashlake_protocol::text::Builder;

/// Texts change threads this many at a time, so a small layer starts no thread.
const PARCEL: usize = 1024;
const PARCELS_WAITING: usize = 16;

/// Entities' numbers, and their texts.
type Parcel = Vec<(u32, String)>;

/// A text index being built. Dropping it ends its thread.
#[derive(Default)]
pub(super) struct Terms {
    parcel: Parcel,
    worker: Option<(SyncSender<Parcel>, JoinHandle<Builder>)>,
}

impl Terms {
    pub fn add(&mut self, number: u32, text: String) {
        self.parcel.push((number, text));
        if self.parcel.len() == PARCEL {
            let (parcels, _) = self.worker.get_or_insert_with(|| {
                let (parcels, waiting) = sync_channel(PARCELS_WAITING);
                (parcels, thread::spawn(|| waiting.into_iter().fold(Builder::new(), index)))
            });
            // It refuses only after a panic, which `finish` passes on.
            let _ = parcels.send(std::mem::take(&mut self.parcel));
        }
    }

    pub fn finish(self) -> Builder {
        let builder = self.worker.map_or_else(Builder::new, |(parcels, worker)| {
            drop(parcels);
            worker.join().unwrap_or_else(|panic| resume_unwind(panic))
        });
        index(builder, self.parcel)
    }
}

fn index(mut builder: Builder, parcel: Parcel) -> Builder {
    parcel.iter().for_each(|(number, text)| builder.add(*number, text));
    builder
}
