//! Rebuilds the counters of automatic ids for a head that is being recovered.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use hashlake_protocol::head::Head;
use hashlake_protocol::pack::Stored;
use hashlake_protocol::paged::{Inline, Page};
use hashlake_protocol::registry::Registry;

use crate::{Error, Result, Timeline};

const READS_AT_ONCE: usize = 32;

/// The least values that the counters may have.
pub(crate) type NextIds = BTreeMap<String, i64>;

/// For each inline track, the id above all that it holds.
pub(crate) fn next_ids_of(registry: &Registry) -> NextIds {
    let next_ids = registry.tracks.iter().filter_map(|(name, track)| {
        let ranges = track.segments.iter().filter(|it| it.rows > 0).filter_map(|it| it.id_range());
        Some((name.clone(), ranges.map(|(_, most)| most).max()?.saturating_add(1)))
    });
    next_ids.collect()
}

/// Raises a head's inline counters.
pub(crate) fn raise(head: &mut Head, next_ids: NextIds) {
    for (track, next) in next_ids {
        let known = head.next_ids.entry(track).or_default();
        *known = next.max(*known);
    }
}

impl Timeline {
    /// Moves all of a head's counters inline, and raises them above the ids in these pages of
    /// tracks. A spare's own pages may have been collected, so the head must not go on naming them.
    /// The next commit pages the counters again.
    pub(crate) async fn rebuild_counters(
        &self,
        head: &mut Head,
        mut tracks: Vec<Stored>,
        losses: &mut Vec<String>,
    ) -> Result<()> {
        tracks.sort_unstable_by_key(|it| (it.address, it.stamp));
        tracks.dedup();
        let counters = std::mem::take(&mut head.paged_ids);
        let pages =
            counters.stored().map(|it| (*it, true)).chain(tracks.iter().map(|it| (*it, false)));
        let read = |(stored, has_counters): (Stored, bool)| async move {
            next_ids_in(&self.read_page(stored).await?, has_counters)
                .map_err(Error::unreadable(&stored.key()))
        };
        let reads: Vec<_> = pages.map(read).collect();
        let mut reads = stream::iter(reads).buffered(READS_AT_ONCE);
        while let Some(read) = reads.next().await {
            match read {
                Ok(next_ids) => raise(head, next_ids),
                Err(Error::Missing(key) | Error::Unreadable { key, .. }) => losses.push(format!(
                    "The page {key} cannot be read, so the automatic ids of some deleted rows may \
                     be given out again."
                )),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

fn next_ids_in(page: &Page, has_counters: bool) -> hashlake_protocol::Result<NextIds> {
    fn all<I: Inline + Default>(page: &Page) -> hashlake_protocol::Result<I> {
        let mut inline = I::default();
        page.iter().try_for_each(|(name, entry)| inline.insert_encoded(name, entry))?;
        Ok(inline)
    }
    if has_counters { all(page) } else { all(page).map(|tracks| next_ids_of(&tracks)) }
}
