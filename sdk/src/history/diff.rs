//! What differs between two commits.

use std::collections::BTreeSet;
use std::future::ready;
use std::sync::Arc;

use arrow_array::RecordBatch;
use futures::channel::mpsc;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, SinkExt, StreamExt};
use hashlake_protocol::memory::Memories;
use hashlake_timeline::View;
use hashlake_track::compare::{ChangeKind, RowDiff, diff};
use hashlake_track::store::{Shared, differing_tracks, find_track};

use crate::{ErrorKind, Id, Result};

/// Part of what differs between two commits.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Difference {
    /// Some rows of a track. A row that was rewritten with the same values is not reported.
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

/// What differs between two commits. With `as_landed`, `to` is read as it was before any upkeep
/// amended it, when it shared more segments with `from`.
pub(crate) fn differences(
    shared: Arc<Shared>,
    from: View,
    to: View,
    as_landed: bool,
) -> BoxStream<'static, Result<Difference>> {
    let ((mut out, found), reader) = (mpsc::channel(0), shared.reader(&to.snapshot));
    let mut last = out.clone();
    let compare = async move {
        let to = if as_landed { shared.timeline.unamended(&to).await? } else { to };
        let (before, after) = (&from.registry, &to.registry);
        // A track that this release cannot read is reported after all the others.
        let mut unsupported = Ok(());
        for track in &differing_tracks(&reader, before, after).await? {
            let found = futures::try_join!(
                find_track(&reader, before, track),
                find_track(&reader, after, track)
            );
            let (old, new) = match found {
                Err(error) if error.kind() == ErrorKind::Unsupported => {
                    unsupported = unsupported.and(Err(error));
                    continue;
                }
                found => found?,
            };
            let name = |RowDiff { kind, ids, rows }| {
                let rows = Difference::Rows { track: track.clone(), kind, ids, rows };
                ready(Ok::<_, mpsc::SendError>(Ok(rows)))
            };
            diff(&reader, old.as_deref(), new.as_deref(), &mut (&mut out).with(name)).await?;
        }
        for difference in of_memories(&before.memories, &after.memories) {
            _ = out.send(Ok(difference)).await;
        }
        unsupported?;
        Ok(before.check_memories_comparable(after)?)
    };
    // An error comes through the channel too, so that it follows all that was found before it.
    let run = compare.then(async move |outcome: Result<()>| {
        if let Err(error) = outcome {
            _ = last.send(Err(error)).await;
        }
    });
    stream::select(found, run.into_stream().filter_map(async |()| None)).boxed()
}

fn of_memories(before: &Memories, after: &Memories) -> Vec<Difference> {
    let names: BTreeSet<_> = before.iter().chain(after.iter()).map(|(name, _)| name).collect();
    let difference = |name: &str| {
        let [old, new] = [before, after].map(|memories| memories.get(name).map(|it| it.state));
        let kind = match (old, new) {
            (None, _) => ChangeKind::Added,
            (_, None) => ChangeKind::Removed,
            _ => ChangeKind::Changed,
        };
        (old != new).then(|| Difference::Memory { name: name.to_owned(), kind })
    };
    names.into_iter().filter_map(difference).collect()
}
