//! The rows that differ between two versions of a track, with their values.

use std::fmt;

use arrow_array::{RecordBatch, UInt32Array};
use futures::{Sink, SinkExt, TryStreamExt};
use hashlake_base::Result;
use hashlake_protocol::track::Track;
use hashlake_protocol::{Id, Ids};

use super::{ChangedIds, Digester, Rows, Side, Value};
use crate::read::Reader;

/// Some rows that differ in the same way.
pub struct RowDiff {
    /// What happened to them.
    pub kind: ChangeKind,
    /// Their ids, in order.
    pub ids: Vec<Id>,
    /// The rows as they now are, or as they last were if they were removed.
    pub rows: RecordBatch,
}

/// What happened to a row or a memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ChangeKind {
    /// Only the second commit has it.
    Added,
    /// Both have it, and it differs.
    Changed,
    /// Only the first has it.
    Removed,
}

impl fmt::Display for ChangeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Added => "added",
            Self::Changed => "changed",
            Self::Removed => "removed",
        })
    }
}

/// Sends `out` what turns `old` into `new`. It reads only the rows that may differ.
pub async fn diff(
    reader: &Reader,
    old: Option<&Track>,
    new: Option<&Track>,
    out: &mut (impl Sink<RowDiff> + Unpin),
) -> Result<()> {
    let (old, new) = futures::try_join!(Side::open(reader, old), Side::open(reader, new))?;
    let mut changed = ChangedIds::new(std::slice::from_ref(&old), &new);
    while let Some(ids) = changed.next().await? {
        let (old, new) = (old.find(&ids).await?, new.find(&ids).await?);
        Box::pin(Comparison { ids: &ids, out }.compare(old, new, reader.budget().step())).await?;
    }
    Ok(())
}

/// Some ids of a track whose rows may differ, and where to send those that do.
struct Comparison<'a, S> {
    ids: &'a Ids,
    out: &'a mut S,
}

impl<S: Sink<RowDiff> + Unpin> Comparison<'_, S> {
    /// Reads each side once. Removed rows are sent last, unless they take more than `buffer` bytes.
    async fn compare(mut self, old: Rows, new: Rows, buffer: usize) -> Result<()> {
        let digester = Digester::new([&old.side, &new.side].into_iter());
        let may_differ = |at| old.identity(at) != new.identity(at);
        let (mut before, mut removed) = (vec![Value::Absent; self.ids.len()], Vec::new());
        let (mut batches, mut bytes) = (old.read(may_differ), 0);
        while let Some((places, batch)) = batches.try_next().await? {
            let is_gone = |row: usize| new.place(places[row]).is_none();
            if let Some(gone) = self.rows(ChangeKind::Removed, &places, &batch, is_gone)? {
                bytes += batch.get_array_memory_size();
                removed.push(gone);
            }
            if bytes > buffer {
                self.send(removed.drain(..)).await;
            }
            if !(0..places.len()).all(is_gone) {
                let digests = digester.digests(&old.side, batch).await?;
                places.into_iter().zip(digests).for_each(|(at, digest)| before[at] = digest);
            }
        }
        let mut batches = new.read(may_differ);
        while let Some((places, batch)) = batches.try_next().await? {
            let is_new = |row: usize| old.place(places[row]).is_none();
            let digests = match (0..places.len()).all(is_new) {
                true => Vec::new(),
                false => digester.digests(&new.side, batch.clone()).await?,
            };
            let is_changed = |row: usize| !is_new(row) && digests[row] != before[places[row]];
            let added = self.rows(ChangeKind::Added, &places, &batch, is_new)?;
            let changed = self.rows(ChangeKind::Changed, &places, &batch, is_changed)?;
            self.send(added.into_iter().chain(changed)).await;
        }
        self.send(removed).await;
        Ok(())
    }

    /// The rows of a batch that `is_it` accepts, in the order of their ids.
    fn rows(
        &self,
        kind: ChangeKind,
        places: &[usize],
        batch: &RecordBatch,
        is_it: impl Fn(usize) -> bool,
    ) -> Result<Option<RowDiff>> {
        let mut rows: Vec<usize> = (0..places.len()).filter(|&row| is_it(row)).collect();
        if rows.is_empty() {
            return Ok(None);
        }
        rows.sort_unstable_by_key(|&row| places[row]);
        let ids = rows.iter().map(|&row| self.ids.get(places[row]).to_id()).collect();
        let rows = UInt32Array::from_iter_values(rows.into_iter().map(|row| row as u32));
        let rows = arrow_select::take::take_record_batch(batch, &rows)?;
        Ok(Some(RowDiff { kind, ids, rows }))
    }

    async fn send(&mut self, differences: impl IntoIterator<Item = RowDiff>) {
        for difference in differences {
            // The receiver is dropped only together with this future.
            _ = self.out.send(difference).await;
        }
    }
}
