//! What differs between two commits.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use arrow_array::RecordBatch;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use hashlake_protocol::memory::Memories;
use hashlake_timeline::View;

use super::compare::Side;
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
    /// What turns `from` into `to`, in every track and memory. Segments that the two share are not
    /// scanned.
    pub async fn diff<F: Into<Revision>, T: Into<Revision>>(
        &self,
        from: F,
        to: T,
    ) -> Result<impl Stream<Item = Result<Difference>> + Send + Unpin + use<F, T>> {
        let (from, to) = futures::try_join!(self.at(from), self.at(to))?;
        Ok(differences(self, &from.state().await?.view, &to.state().await?.view))
    }
}

pub(super) fn differences(
    store: &Store,
    from: &View,
    to: &View,
) -> BoxStream<'static, Result<Difference>> {
    let (before, after) = (&from.registry, &to.registry);
    let names: BTreeSet<_> = before.tracks.keys().chain(after.tracks.keys()).cloned().collect();
    let touched =
        names.into_iter().filter(|name| before.tracks.get(name) != after.tracks.get(name));
    let tracks: Vec<_> =
        touched.map(|name| of_track(store.clone(), from.clone(), to.clone(), name)).collect();
    let memories = of_memories(&before.memories, &after.memories);
    stream::iter(tracks)
        .then(|track| track)
        .try_flatten()
        .chain(stream::iter(memories).map(Ok))
        .boxed()
}

async fn of_track(
    store: Store,
    from: View,
    to: View,
    track: String,
) -> Result<BoxStream<'static, Result<Difference>>> {
    let sides =
        futures::try_join!(Side::open(&store, &from, &track), Side::open(&store, &to, &track))?;
    let suspects = sides.0.suspects(&sides.1).await?;
    let steps = stream::iter(suspects).chunks(sides.0.step().min(sides.1.step()));
    let sides = Arc::new(sides);
    let found = steps.then(move |ids| of_rows(sides.clone(), track.clone(), ids));
    Ok(found.map_ok(|found| stream::iter(found).map(Ok)).try_flatten().boxed())
}

async fn of_rows(sides: Arc<(Side, Side)>, track: String, ids: Vec<Id>) -> Result<Vec<Difference>> {
    let (before, after) = futures::try_join!(sides.0.rows(&ids), sides.1.rows(&ids))?;
    let equal = before.equals(&after);
    let mut found = Vec::new();
    for kind in [ChangeKind::Added, ChangeKind::Changed, ChangeKind::Removed] {
        let is_it =
            |&id: &usize| !equal[id] && ChangeKind::between(before.has(id), after.has(id)) == kind;
        let places: Vec<_> = (0..ids.len()).filter(is_it).collect();
        if !places.is_empty() {
            let rows = if kind == ChangeKind::Removed { &before } else { &after }.pick(&places)?;
            let ids = places.iter().map(|&id| ids[id].clone()).collect();
            found.push(Difference::Rows { track: track.clone(), kind, ids, rows });
        }
    }
    Ok(found)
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
