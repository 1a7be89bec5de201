//! A stack of layers on a shelf, with a cache and a clock that tests set.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use hashlake_base::Result;
use hashlake_cartridge::{Applied, Batch, Cartridges, Reader, Search, Time};
use hashlake_memory::{Cache, Contents, Decoded, Engine, Shelf};
use hashlake_protocol::Checksum;
use hashlake_protocol::memory::Layer;

#[derive(Default)]
pub struct Everything(Mutex<HashMap<Checksum, Decoded>>);

impl Cache for Everything {
    fn get(&self, key: Checksum) -> Option<Decoded> {
        self.0.lock().unwrap().get(&key).cloned()
    }

    fn put(&self, key: Checksum, value: Decoded, _: usize) {
        self.0.lock().unwrap().insert(key, value);
    }
}

/// A clone is a branch.
#[derive(Clone, Default)]
pub struct Rig {
    pub shelf: Arc<Shelf>,
    pub cache: Arc<Everything>,
    pub layers: Vec<Layer>,
    pub now: Time,
}

pub fn time(text: &str) -> Time {
    text.parse().unwrap()
}

impl Rig {
    pub fn with(lines: &str) -> Self {
        let mut rig = Self { now: time("2026-06-15"), ..Self::default() };
        rig.lines(lines).unwrap();
        rig
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader::open(&*self.shelf, &*self.cache, &self.layers, self.now).unwrap()
    }

    pub fn lines(&mut self, lines: &str) -> Result<Applied> {
        self.apply(&Batch::from_jsonl(lines)?)
    }

    pub fn apply(&mut self, batch: &Batch) -> Result<Applied> {
        let mut applied = Applied::default();
        let (layer, contents) = self.shelf.layer(|sink| {
            let contents;
            (contents, applied) = self.reader().apply(batch, 0, sink)?;
            Ok(contents.unwrap_or_default())
        })?;
        self.layers.extend((contents != Contents::default()).then_some(layer));
        Ok(applied)
    }

    pub fn merge(&mut self, run: Range<usize>) {
        let (shelf, layers) = (&*self.shelf, &self.layers[run.clone()]);
        let merged =
            shelf.layer(|sink| Cartridges::default().merge(shelf, layers, run.start == 0, sink));
        self.layers.splice(run, [merged.unwrap().0]);
    }

    /// The ids that a query matches, sorted and joined by spaces.
    pub fn matches(&self, query: &str) -> String {
        let hits = self.reader().search(&Search::new(query).k(usize::MAX)).unwrap();
        let mut ids: Vec<_> = hits.into_iter().map(|hit| hit.id).collect();
        ids.sort();
        ids.join(" ")
    }
}
