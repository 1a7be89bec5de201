//! Cuts a segment's columns into stripes as its row groups arrive.

use super::{BuildZoneMap, ColumnDirectory, Rows, Stripe, StripeEntry};
use crate::IdRef;
use crate::pack::Extent;

const MIN_STRIPE_ROWS: usize = 4096;
const MAX_STRIPES: usize = 256;

/// A stripe's bytes, if it is small enough to store, and its zone map.
type FullStripe = (Option<Vec<u8>>, Vec<u8>);

/// The stripes of the ids and then of each column.
pub(super) struct StripeWriter {
    stripe_rows: usize,
    open_rows: usize,
    /// The stripes being filled. One is `None` once its values are too large.
    open: Vec<Option<Stripe>>,
    /// The finished stripes. They are buffered so that a column is contiguous.
    full: Vec<Vec<FullStripe>>,
    pub full_bytes: usize,
    pub directories: Vec<ColumnDirectory>,
    /// The position at which each stripe ends.
    pub ends: Vec<u32>,
}

impl StripeWriter {
    /// For a segment of so many rows, and so many columns with its ids.
    pub fn new(rows: usize, columns: usize) -> Self {
        Self {
            stripe_rows: (rows / MAX_STRIPES).max(MIN_STRIPE_ROWS),
            open_rows: 0,
            open: (0..columns).map(|_| Some(Stripe::default())).collect(),
            full: vec![Vec::new(); columns],
            full_bytes: 0,
            directories: (0..columns).map(|_| ColumnDirectory::default()).collect(),
            ends: Vec::new(),
        }
    }

    /// Adds a row group's rows.
    pub fn push(&mut self, rows: &Rows, build_zone_map: &BuildZoneMap) {
        for row in rows.iter() {
            let number;
            let id = match row.id {
                IdRef::Text(text) => text.as_bytes(),
                IdRef::Integer(id) => {
                    number = id.to_le_bytes();
                    &number
                }
            };
            let values = [Some(id)].into_iter().chain(row.record.values());
            for (open, value) in self.open.iter_mut().zip(values.chain(std::iter::repeat(None))) {
                open.iter_mut().for_each(|stripe| stripe.push(value));
                open.take_if(|stripe| !stripe.is_small(self.stripe_rows + rows.len()));
            }
        }
        self.open_rows += rows.len();
        if self.open_rows >= self.stripe_rows {
            self.close(build_zone_map);
        }
    }

    /// Ends the stripes being filled, if they have any row.
    pub fn close(&mut self, build_zone_map: &BuildZoneMap) {
        let rows @ 1.. = std::mem::take(&mut self.open_rows) else { return };
        for (at, (open, full)) in self.open.iter_mut().zip(&mut self.full).enumerate() {
            let stripe = open.replace(Stripe::default()).filter(|stripe| stripe.is_small(rows));
            let values: Option<Vec<_>> = stripe.as_ref().map(|stripe| stripe.values().collect());
            let zone_map = values.map(|values| build_zone_map(at.checked_sub(1), &values));
            let bytes = stripe.as_ref().map(Stripe::encode);
            self.full_bytes += bytes.as_ref().map_or(0, Vec::len);
            full.push((bytes, zone_map.unwrap_or_default()));
        }
        self.ends.push(self.ends.last().unwrap_or(&0) + rows as u32);
    }

    /// Hands the finished stripes to `store`, column by column.
    pub fn flush(&mut self, mut store: impl FnMut(&[u8]) -> Extent) {
        for (full, directory) in self.full.iter_mut().zip(&mut self.directories) {
            directory.0.extend(full.drain(..).map(|(bytes, zone_map)| StripeEntry {
                values: bytes.map(|bytes| store(&bytes)),
                zone_map,
            }));
        }
        self.full_bytes = 0;
    }
}
