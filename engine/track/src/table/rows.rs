//! From directories to blocks, and from blocks to row pages.

use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::IdRef;
use hashlake_protocol::codes::prefetch;
use hashlake_protocol::pack::Extent;
use hashlake_protocol::segment::{Page, RowGroup, Value, Vector};

use super::{BlockRef, Distinct, ROW_GROUPS, Segment, Table};
use crate::read::{Format1List, LinkedBlock, Reader};

/// A row's segment in its table, and its position there.
pub(crate) type RowAddress = (usize, u32);

/// A row group or a list whose block has been read.
pub(crate) struct OpenBlock {
    pub segment: usize,
    pub row_group: RowGroup,
    pub block: Arc<LinkedBlock>,
}

/// A row whose block has been read.
#[derive(Clone)]
pub(crate) struct RowRef {
    pub group: Arc<OpenBlock>,
    /// Its place in the block.
    pub row: usize,
}

/// A row whose page has been read.
#[derive(Clone)]
pub(crate) struct LoadedRow {
    pub at: RowRef,
    pub page: Arc<Page>,
    /// Its place in the page.
    pub row: usize,
}

impl OpenBlock {
    /// Each of its rows.
    pub fn rows(self: &Arc<Self>) -> impl Iterator<Item = RowRef> {
        (0..self.block.ids.len()).map(|row| RowRef { group: self.clone(), row })
    }

    #[inline]
    pub fn position(&self, row: usize) -> u32 {
        self.block.position(row, &self.row_group)
    }
}

impl RowRef {
    pub fn position(&self) -> u32 {
        self.group.position(self.row)
    }

    pub fn address(&self) -> RowAddress {
        (self.group.segment, self.position())
    }

    /// Where its page is.
    pub fn page(&self) -> Extent {
        let OpenBlock { block, row_group, .. } = &*self.group;
        block.page(block.place_of(self.row).0, row_group)
    }

    /// Whether its block names its page, as all do but the replica lists of format 1.
    fn has_page(&self) -> bool {
        self.group.block.page_count() > 0
    }
}

impl LoadedRow {
    /// Starts to bring its first values into the processor's cache.
    pub fn prefetch_record(&self) {
        let record = self.page.record(self.row).0;
        prefetch(&record[..record.len().min(64)]);
    }

    /// The value in each place of its segment's records, up to the last that it has.
    pub fn values(&self) -> impl Iterator<Item = Value<'_>> {
        let values = self.page.record(self.row).values().enumerate();
        values.map(|(column, near)| near.map_or_else(|| self.apart(column), Value::Inline))
    }

    /// The value in a place of its segment's records.
    pub fn value(&self, column: usize) -> Value<'_> {
        self.page.record(self.row).get(column).map_or_else(|| self.apart(column), Value::Inline)
    }

    fn apart(&self, column: usize) -> Value<'_> {
        let OpenBlock { block, row_group, .. } = &*self.at.group;
        self.page.apart(self.row, column, (block, row_group, block.place_of(self.at.row).0))
    }
}

impl Table {
    #[inline]
    pub(crate) fn segment_of(&self, row: &RowRef) -> &Segment {
        &self.segments[row.group.segment]
    }

    pub(crate) fn id_of<'a>(&self, row: &'a RowRef) -> IdRef<'a> {
        row.group.block.ids.get(row.row).offset(self.segment_of(row).entry.id_base())
    }

    pub(crate) fn is_live(&self, row: &RowRef) -> bool {
        self.segment_of(row).is_live(row.position(), row.group.block.ids.get(row.row))
    }

    /// A row's vector in the track's vector column with this number, if it has one.
    #[inline]
    pub(crate) fn vector_of<'a>(&self, row: &'a LoadedRow, column: usize) -> Option<Vector<'a>> {
        row.page.vector(self.segment_of(&row.at).columns.vector_slot(column)?, row.row)
    }

    /// Reads the whole of every directory that `keep` accepts, by its segment and its number.
    pub(crate) async fn read_directories(
        &self,
        reader: &Reader,
        keep: impl Fn(usize, usize) -> bool,
    ) -> Result<()> {
        let mut reads = Vec::new();
        for (at, segment) in self.segments.iter().enumerate() {
            for (number, directory) in segment.directories.iter().enumerate() {
                if directory.is_paged() && keep(at, number) {
                    reads.push(segment.read_directory(
                        reader,
                        number,
                        directory.all_pages().collect(),
                    ));
                }
            }
        }
        try_join_all(reads).await.map(drop)
    }

    /// In order, the row groups of the segments that `keep` accepts, less those whose rows are all
    /// in their segment's bitmap. The pages of those may have been freed.
    pub(crate) async fn row_groups(
        &self,
        reader: &Reader,
        keep: impl Fn(usize) -> bool,
    ) -> Result<Vec<BlockRef>> {
        self.read_directories(reader, |at, number| number == ROW_GROUPS && keep(at)).await?;
        let mut row_groups = Vec::new();
        for (at, segment) in self.segments.iter().enumerate().filter(|(at, _)| keep(*at)) {
            let all = segment.directories[ROW_GROUPS].all(at);
            row_groups.extend(all.filter(|it| !segment.hides(&it.row_group)));
        }
        Ok(row_groups)
    }

    /// Reads some blocks, in one round trip.
    pub(crate) async fn open_blocks(
        &self,
        reader: &Reader,
        wanted: &[BlockRef],
    ) -> Result<Vec<Arc<OpenBlock>>> {
        let is_old = |it: &BlockRef| {
            it.directory() != ROW_GROUPS && self.segments[it.segment].entry.format1.is_some()
        };
        let (mut usual, mut old) = (Vec::with_capacity(wanted.len()), Vec::new());
        for it in wanted {
            let segment = &self.segments[it.segment];
            let shortcut = segment.directories[it.directory()].shortcut(it);
            match is_old(it) {
                true => old.push((&segment.bundle, it.row_group.block)),
                false => usual.push((&segment.bundle, it.row_group.block, shortcut)),
            }
        }
        let (usual, old) = match old.is_empty() {
            true => (reader.load_by(&usual).await?, Vec::new()),
            false => {
                Box::pin(futures::future::try_join(
                    reader.load_by(&usual),
                    reader.load::<Format1List>(&old),
                ))
                .await?
            }
        };
        let (mut usual, mut old) = (usual.into_iter(), old.iter().map(|it| it.0.clone()));
        let open = |it: &BlockRef| {
            let block =
                if is_old(it) { old.next() } else { usual.next() }.expect("each has been read");
            let fits = match it.directory() {
                ROW_GROUPS => !block.is_list() && block.ids.len() == it.row_group.rows as usize,
                _ => block.is_list(),
            };
            if !fits || block.ids.kind() != self.track.shape.ids {
                return Err(self.segments[it.segment].damaged("a block does not fit its directory"));
            }
            Ok(Arc::new(OpenBlock { segment: it.segment, row_group: it.row_group, block }))
        };
        wanted.iter().map(open).collect()
    }

    /// Reads the blocks of the row groups that hold these rows.
    pub(crate) async fn locate(&self, reader: &Reader, rows: &[RowAddress]) -> Result<Vec<RowRef>> {
        let paged = self
            .segments
            .iter()
            .enumerate()
            .filter(|(_, it)| it.directories[ROW_GROUPS].is_paged());
        let reads = paged.map(|(at, segment)| {
            let own = rows.iter().filter(|(segment, _)| *segment == at);
            let pages = own
                .map(|&(_, position)| segment.directories[ROW_GROUPS].page_of_position(position));
            segment.read_directory(reader, ROW_GROUPS, pages.collect())
        });
        try_join_all(reads.collect::<Vec<_>>()).await?;

        let mut row_groups = Distinct::default();
        let mut slots = Vec::with_capacity(rows.len());
        for &(at, position) in rows {
            let segment = &self.segments[at];
            let found = segment.directories[ROW_GROUPS]
                .of_positions(at, position..position.saturating_add(1))
                .next();
            let found = found.ok_or_else(|| segment.damaged("a row has no row group"))?;
            slots.push(row_groups.slot(found.key(), || found));
        }
        let opened = self.open_blocks(reader, &row_groups.items).await?;
        let locate = |(&(_, position), slot): (&RowAddress, usize)| {
            let group = opened[slot].clone();
            RowRef { row: (position - group.row_group.first) as usize, group }
        };
        Ok(rows.iter().zip(slots).map(locate).collect())
    }

    /// Removes from `rows`, and returns, those whose pages are cached. It starts to bring their
    /// vectors of one column into the processor's cache.
    pub(crate) fn take_resident(&self, rows: &mut Vec<RowRef>, column: usize) -> Vec<LoadedRow> {
        for RowRef { group, row } in rows.iter().filter(|it| it.has_page()) {
            group.block.shortcuts[group.block.place_of(*row).0].prefetch();
        }
        let mut resident = Vec::with_capacity(rows.len());
        for at in std::mem::take(rows) {
            let place = at.has_page().then(|| at.group.block.place_of(at.row));
            match place
                .and_then(|(number, row)| Some((at.group.block.shortcuts[number].get()?, row)))
            {
                Some((page, row)) if self.segment_of(&at).fits(&page, row) => {
                    let row = LoadedRow { at, page, row };
                    self.vector_of(&row, column).inspect(|it| prefetch(it.bytes()));
                    resident.push(row);
                }
                _ => rows.push(at),
            }
        }
        resident
    }

    /// Reads the pages of some rows, in one round trip.
    pub(crate) async fn load(
        &self,
        reader: &Reader,
        mut rows: Vec<RowRef>,
    ) -> Result<Vec<LoadedRow>> {
        let unplaced: Vec<_> =
            rows.iter().filter(|it| !it.has_page()).map(RowRef::address).collect();
        if !unplaced.is_empty() {
            let placed = Box::pin(self.locate(reader, &unplaced)).await?;
            rows.iter_mut()
                .filter(|it| !it.has_page())
                .zip(placed)
                .for_each(|(row, own)| *row = own);
        }
        let mut pages = Distinct::default();
        let mut places = Vec::with_capacity(rows.len());
        for at in &rows {
            let OpenBlock { segment, row_group, block } = &*at.group;
            let (number, row) = block.place_of(at.row);
            let slot = pages.slot((*segment, at.position() - row as u32), || {
                (
                    &self.segments[*segment].bundle,
                    block.page(number, row_group),
                    &block.shortcuts[number],
                )
            });
            places.push((slot, row));
        }
        let pages = reader.load_by(&pages.items).await?;
        let load = |(at, (slot, row)): (RowRef, (usize, usize))| {
            let (segment, page) = (self.segment_of(&at), pages[slot].clone());
            if !segment.fits(&page, row) {
                return Err(segment.damaged("a row page does not fit its block"));
            }
            Ok(LoadedRow { at, page, row })
        };
        rows.into_iter().zip(places).map(load).collect()
    }
}

/// Cuts row groups into *waves*: runs whose rows take about `bytes`, to be read together.
pub(crate) fn waves(row_groups: &[BlockRef], bytes: usize) -> impl Iterator<Item = &[BlockRef]> {
    let mut rest = row_groups;
    std::iter::from_fn(move || {
        let mut total = 0;
        let fitting = rest.iter().take_while(|it| {
            total += it.row_group.bytes as usize;
            total <= bytes
        });
        rest.split_off(..fitting.count().max(1))
    })
}
