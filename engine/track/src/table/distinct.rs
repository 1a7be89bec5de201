//! Lets the queries of a batch share their blocks and pages.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

/// The initial capacity, which is enough for one query.
const USUAL: usize = 48;

/// Collects items, one for each segment and position.
pub(crate) struct Distinct<T> {
    pub items: Vec<T>,
    slots: HashMap<(usize, u32), usize, BuildHasherDefault<Mixer>>,
    latest: Option<((usize, u32), usize)>,
}

impl<T> Default for Distinct<T> {
    fn default() -> Self {
        Self {
            items: Vec::with_capacity(USUAL),
            slots: HashMap::with_capacity_and_hasher(USUAL, Default::default()),
            latest: None,
        }
    }
}

impl<T> Distinct<T> {
    /// The place in `items` of the item with this key.
    pub fn slot(&mut self, key: (usize, u32), item: impl FnOnce() -> T) -> usize {
        let slot = match self.latest {
            Some((latest, slot)) if latest == key => slot,
            _ => *self.slots.entry(key).or_insert_with(|| {
                self.items.push(item());
                self.items.len() - 1
            }),
        };
        self.latest = Some((key, slot));
        slot
    }
}

/// The keys are positions that no user chooses, so one multiplication is a good enough hash.
#[derive(Default)]
struct Mixer(u64);

impl Hasher for Mixer {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_usize(byte.into()));
    }

    fn write_u32(&mut self, number: u32) {
        self.write_usize(number as usize);
    }

    fn write_usize(&mut self, number: usize) {
        self.0 = (self.0 ^ number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
