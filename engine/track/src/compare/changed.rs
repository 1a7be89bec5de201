//! The ids whose rows may differ between commits, found without reading any row.

use std::collections::{HashSet, VecDeque};
use std::hash::BuildHasher;
use std::ops::RangeInclusive;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use futures::TryStreamExt;
use hashlake_base::Result;
use hashlake_protocol::segment::SEQUENCE;
use hashlake_protocol::track::Entry;
use hashlake_protocol::{IdKind, IdRef, Ids};

use super::Side;
use crate::scan::stream_slices;
use crate::table::{IdColumn, IdSet};

/// The sequence number given to a tombstone. No commit has it.
const DELETED: u64 = u64::MAX;
/// What comparing a row takes on each side, beside its id: its place, its value and its rank.
const BYTES_A_SIDE: usize = 48;

/// The ids whose rows may differ between one side and any of some others.
///
/// A row can differ only if one of the two has it, or its tombstone, in a segment that the other
/// lacks, and not if both have it from the same commit. Where the ids of those segments do not fit
/// the memory budget, they are read several times, for one range of their hashes at a time.
pub(crate) struct ChangedIds {
    others: Vec<Side>,
    side: Side,
    /// Text, if a track has been made again with another kind of id.
    kind: IdKind,
    /// The bytes that the ids in hand may take, and those that their comparison may.
    limit: usize,
    /// The sides whose rows will be compared.
    compared: usize,
    next_hash: Option<u64>,
    ready: VecDeque<Ids>,
}

/// One pass's share of the ids: those whose hashes lie in a range, each with the sequence number of
/// its live row, or `DELETED`.
struct Sieve {
    hashes: RangeInclusive<u64>,
    limit: usize,
    ids: Ids,
    sequences: Vec<u64>,
}

impl ChangedIds {
    pub fn new(others: &[Side], side: &Side) -> Self {
        let tracks = others.iter().chain([side]).filter_map(Side::track);
        let has_text = tracks.into_iter().any(|track| track.shape.ids == IdKind::Text);
        Self {
            others: others.to_vec(),
            side: side.clone(),
            kind: if has_text { IdKind::Text } else { IdKind::Integer },
            limit: side.reader.budget().bytes() / 3,
            compared: others.len() + 1,
            next_hash: Some(0),
            ready: VecDeque::new(),
        }
    }

    /// Leaves room to compare their rows on one more side.
    pub fn with_another_side(self) -> Self {
        Self { compared: self.compared + 1, ..self }
    }

    /// The next part of the ids, in order. No id comes twice.
    pub async fn next(&mut self) -> Result<Option<Ids>> {
        while self.ready.is_empty()
            && let Some(least) = self.next_hash
        {
            let (ids, sequences) = (Ids::new(self.kind), Vec::new());
            let mut sieve = Sieve { hashes: least..=u64::MAX, limit: self.limit, ids, sequences };
            for other in &self.others {
                Box::pin(sieve.add_unshared(&self.side, other)).await?;
                Box::pin(sieve.add_unshared(other, &self.side)).await?;
                let renamed = |side: &Side| side.track().map(|track| track.renamed);
                sieve.drop_unchanged(renamed(&self.side) == renamed(other));
            }
            self.next_hash = sieve.hashes.end().checked_add(1);
            // Parts are of one size, since the rows of a small last one would each take a request.
            let ids = sieve.ids;
            let parts =
                (ids.size() + ids.len() * self.compared * BYTES_A_SIDE).div_ceil(self.limit);
            let most = ids.len().div_ceil(parts.max(1)).max(1);
            let part = |start| {
                Ids::collect(self.kind, (start..ids.len().min(start + most)).map(|at| ids.get(at)))
            };
            self.ready.extend((0..ids.len()).step_by(most).map(part));
        }
        Ok(self.ready.pop_front())
    }
}

impl Sieve {
    async fn add_unshared(&mut self, side: &Side, other: &Side) -> Result<()> {
        let Some(table) = side.table() else { return Ok(()) };
        let identity = |it: &Entry| (it.stored.address, it.span, it.base.sequence, it.base.id);
        let shared: HashSet<_> =
            other.track().iter().flat_map(|it| &it.segments).map(identity).collect();
        let is_own = |entry: &Entry| !shared.contains(&identity(entry));

        for segment in
            table.segments.iter().filter(|it| it.entry.tombstones > 0 && is_own(&it.entry))
        {
            let reader = &side.reader.uncached();
            let ids = IdSet::of(reader, &segment.entry, &segment.bundle, &segment.root).await?;
            ids.iter().filter(|(_, row)| row.is_none()).for_each(|(id, _)| self.add(id, DELETED));
        }
        let mut slices = table.slices();
        slices.retain(|slice| is_own(&table.segments[slice.segment].entry));
        let columns = table.columns.select(&[SEQUENCE], true)?;
        let mut batches = stream_slices(table.clone(), slices, &side.reader, columns, None);
        while let Some(batch) = batches.try_next().await? {
            let sequences = batch.column(1).as_primitive::<UInt64Type>().values();
            let ids = IdColumn::new(batch.column(0))?;
            ids.iter().zip(sequences).for_each(|(id, sequence)| self.add(id, *sequence));
        }
        Ok(())
    }

    fn add(&mut self, id: IdRef<'_>, sequence: u64) {
        if let (IdRef::Integer(number), IdKind::Text) = (id, self.ids.kind()) {
            return self.add(IdRef::Text(&number.to_string()), sequence);
        }
        if !self.hashes.contains(&hash(id)) {
            return;
        }
        self.ids.push(id);
        self.sequences.push(sequence);
        // Growing a vector and then sorting it take as much again.
        let (least, most) = self.hashes.clone().into_inner();
        if 2 * (self.ids.size() + size_of_val(&self.sequences[..])) > self.limit && least < most {
            self.hashes = least..=least.midpoint(most);
            let kept =
                (0..self.ids.len()).filter(|&at| self.hashes.contains(&hash(self.ids.get(at))));
            let kept: Vec<_> = kept.map(|at| at as u32).collect();
            self.sequences = kept.iter().map(|&at| self.sequences[at as usize]).collect();
            self.ids = pick(&self.ids, &kept);
        }
    }

    /// Sorts and deduplicates the ids, and drops those whose rows come from the same commit on both
    /// sides. The rest get a sequence number of 0, so that a later call keeps them.
    ///
    /// Across a rename, one commit may have written the two rows to different tracks, so all stay
    /// unless the sides are `comparable`.
    fn drop_unchanged(&mut self, comparable: bool) {
        let sequence = |at: &u32| self.sequences[*at as usize];
        let order = order_of(&self.ids);
        let groups = order.chunk_by(|a, b| self.ids.get(*a as usize) == self.ids.get(*b as usize));
        let is_unchanged = |group: &[u32]| {
            let mut live = group.iter().map(sequence).filter(|it| *it != DELETED);
            comparable
                && matches!([live.next(), live.next(), live.next()], [Some(a), Some(b), None] if a == b)
        };
        let kept: Vec<_> = groups.filter(|it| !is_unchanged(it)).map(|group| group[0]).collect();
        (self.ids, self.sequences) = (pick(&self.ids, &kept), vec![0; kept.len()]);
    }
}

/// The same ids in order, each once.
pub(crate) fn distinct(ids: &Ids) -> Ids {
    let mut order = order_of(ids);
    order.dedup_by_key(|at| ids.get(*at as usize));
    pick(ids, &order)
}

fn order_of(ids: &Ids) -> Vec<u32> {
    let mut order: Vec<u32> = (0..ids.len() as u32).collect();
    order.sort_unstable_by_key(|&at| ids.get(at as usize));
    order
}

fn pick(ids: &Ids, places: &[u32]) -> Ids {
    Ids::collect(ids.kind(), places.iter().map(|&at| ids.get(at as usize)))
}

fn hash(id: IdRef<'_>) -> u64 {
    foldhash::quality::FixedState::default().hash_one(id)
}
