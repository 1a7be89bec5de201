//! What differs between two commits.

use std::collections::BTreeSet;
use std::fmt;

use arrow_array::{RecordBatch, UInt32Array};
use futures::channel::mpsc;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, SinkExt, Stream, StreamExt, TryStreamExt};
use hashlake_protocol::Ids;
use hashlake_protocol::memory::Memories;
use hashlake_protocol::registry::Name;
use hashlake_timeline::View;

use crate::compare::{Digester, Rows, Side, Suspects, Value};
use crate::read::Reader;
use crate::{Id, Result, Revision, Store};

/// Part of what differs between two commits.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Difference {
    /// Some rows of a track. A row that was written again with the same values is no difference.
    #[non_exhaustive]
    Rows {
        /// The track's name.
        track: String,
        /// What happened to them.
        kind: ChangeKind,
        /// Their ids, in order.
        ids: Vec<Id>,
        /// The rows as they now are, or as they last were if they were removed.
        rows: RecordBatch,
    },
    /// A memory that was written to.
    #[non_exhaustive]
    Memory {
        /// Its name.
        name: String,
        /// What happened to it.
        kind: ChangeKind,
    },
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

impl ChangeKind {
    fn between(before: bool, after: bool) -> Self {
        match (before, after) {
            (false, _) => Self::Added,
            (true, true) => Self::Changed,
            (true, false) => Self::Removed,
        }
    }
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

impl Store {
    /// What turns `from` into `to`, in every track and memory. It reads only the rows that may
    /// differ, within the memory budget. A large difference comes in parts, in no particular order.
    pub async fn diff<F: Into<Revision>, T: Into<Revision>>(
        &self,
        from: F,
        to: T,
    ) -> Result<impl Stream<Item = Result<Difference>> + Send + Unpin + use<F, T>> {
        let (from, to) = futures::try_join!(self.at(from), self.at(to))?;
        Ok(differences(
            self,
            from.state().await?.view.clone(),
            to.state().await?.view.clone(),
            false,
        ))
    }
}

/// With `as_landed`, `to` is read as it was before any upkeep, which shares more with `from`.
pub(super) fn differences(
    store: &Store,
    from: View,
    to: View,
    as_landed: bool,
) -> BoxStream<'static, Result<Difference>> {
    let ((mut out, found), reader) = (mpsc::channel(0), Reader::new(&store.shared, &to.snapshot));
    let mut last = out.clone();
    let compare = async move {
        let to = if as_landed { reader.shared.timeline.unamended(&to).await? } else { to };
        let (before, after) = (&from.registry, &to.registry);
        let names: BTreeSet<_> = before.tracks.keys().chain(after.tracks.keys()).collect();
        for track in names {
            let (old, new) = (before.tracks.get(track), after.tracks.get(track));
            if old != new
                && before
                    .opaque
                    .keys()
                    .chain(after.opaque.keys())
                    .all(|it| *it != Name::Track(track.clone()))
            {
                let (old, new) =
                    futures::try_join!(Side::open(&reader, old), Side::open(&reader, new))?;
                let mut suspects = Suspects::new(std::slice::from_ref(&old), &new);
                while let Some(ids) = suspects.next().await? {
                    let (held, out) = (reader.shared.budget.step(), &mut out);
                    let (old, new) = (old.find(&ids).await?, new.find(&ids).await?);
                    Box::pin(Part { track, ids: &ids, out }.compare(old, new, held)).await?;
                }
            }
        }
        for difference in of_memories(&before.memories, &after.memories) {
            _ = out.send(Ok(difference)).await;
        }
        Ok(before.check_comparable(after)?)
    };
    // An error comes through the channel too, so that it follows all that was found before it.
    let run = compare.then(async move |outcome: Result<()>| {
        if let Err(error) = outcome {
            _ = last.send(Err(error)).await;
        }
    });
    stream::select(found, run.into_stream().filter_map(async |()| None)).boxed()
}

/// Some ids of a track whose rows may differ, and where to send those that do.
struct Part<'a> {
    track: &'a str,
    ids: &'a Ids,
    out: &'a mut mpsc::Sender<Result<Difference>>,
}

impl Part<'_> {
    /// Reads each side once. Removed rows are told last, unless they take more than `held` bytes.
    async fn compare(mut self, old: Rows, new: Rows, held: usize) -> Result<()> {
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
            if bytes > held {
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
    ) -> Result<Option<Difference>> {
        let mut rows: Vec<usize> = (0..places.len()).filter(|&row| is_it(row)).collect();
        if rows.is_empty() {
            return Ok(None);
        }
        rows.sort_unstable_by_key(|&row| places[row]);
        let ids = rows.iter().map(|&row| self.ids.get(places[row]).to_id()).collect();
        let rows = UInt32Array::from_iter_values(rows.into_iter().map(|row| row as u32));
        let rows = arrow_select::take::take_record_batch(batch, &rows)?;
        Ok(Some(Difference::Rows { track: self.track.to_owned(), kind, ids, rows }))
    }

    async fn send(&mut self, differences: impl IntoIterator<Item = Difference>) {
        for difference in differences {
            // The receiver goes only together with this future.
            _ = self.out.send(Ok(difference)).await;
        }
    }
}

fn of_memories(before: &Memories, after: &Memories) -> Vec<Difference> {
    let names: BTreeSet<_> = before.iter().chain(after.iter()).map(|(name, _)| name).collect();
    let difference = |name: &str| {
        let [old, new] = [before, after].map(|memories| memories.get(name).map(|it| it.state));
        let kind = ChangeKind::between(old.is_some(), new.is_some());
        (old != new).then(|| Difference::Memory { name: name.to_owned(), kind })
    };
    names.into_iter().filter_map(difference).collect()
}
