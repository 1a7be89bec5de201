//! Shares a track's rows among tasks by ranges of their cluster key.

use bytes::Bytes;
use hashlake_base::Result;
use roaring::RoaringBitmap;

use crate::read::Reader;
use crate::scan::Order;
use crate::table::{LoadedRow, Table};

/// The slices whose key columns are read at once.
const SLICES_AT_ONCE: usize = 32;

/// The sort keys of some rows.
pub(super) async fn keys_of(
    table: &Table,
    reader: &Reader,
    rows: &[LoadedRow],
) -> Result<Vec<Bytes>> {
    let order = Order::ascending(&table.track.shape.order());
    let (projection, mut keys) = (order.projection(&table.columns)?, Vec::new());
    let batch = projection.batch(table.project(reader, rows, &projection).await?, rows.len())?;
    order.keys(&batch, 0..rows.len(), |_, key| keys.push(Bytes::copy_from_slice(key)))?;
    Ok(keys)
}

/// The least key of each task but the first, such that they get about as many of these keys each.
pub(super) fn splitters(mut sample: Vec<Bytes>, tasks: usize) -> Vec<Bytes> {
    sample.sort_unstable();
    let mut splitters: Vec<_> =
        (1..tasks).filter_map(|task| sample.get(task * sample.len() / tasks).cloned()).collect();
    splitters.dedup();
    splitters
}

/// For each segment, the positions of the rows that fall to one task. Every row that is not in a
/// bitmap falls to exactly one.
pub(super) async fn rows_of(
    table: &Table,
    reader: &Reader,
    splitters: &[Bytes],
    task: usize,
) -> Result<Vec<RoaringBitmap>> {
    let order = Order::ascending(&table.track.shape.order());
    let task_of = |key: &[u8]| splitters.partition_point(|it| **it <= *key);
    let (mut rows, mut unsure) = (vec![RoaringBitmap::new(); table.segments.len()], Vec::new());
    for (at, segment) in table.segments.iter().enumerate() {
        let columns = table.statistics(reader, segment, order.bounded_by()).await?;
        for slice in table.slices_of(at) {
            match order.span(columns.iter().map(|it| it.bounds(&slice))).map(|key| task_of(&key)) {
                [first, last] if !(first..=last).contains(&task) => {}
                [first, last] if first == last => _ = rows[at].insert_range(slice.positions),
                _ => unsure.push(slice),
            }
        }
    }
    let projection = order.projection(&table.columns)?;
    for slices in unsure.chunks(SLICES_AT_ONCE) {
        for (slice, batch) in
            slices.iter().zip(table.read_slices(reader, slices, &projection).await?)
        {
            order.keys(&batch, 0..batch.num_rows(), |row, key| {
                if task_of(key) == task {
                    rows[slice.segment].insert(slice.positions.start + row as u32);
                }
            })?;
        }
    }
    Ok(rows)
}
