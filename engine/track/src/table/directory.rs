//! One of a segment's directories, opened: that of its row groups, or one of lists.

use std::ops::Range;
use std::sync::OnceLock;

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_protocol::pack::Bundle;
use hashlake_protocol::segment::{Fence, RowGroup, decode_row_groups, pages_of_cells};

use crate::read::{LinkedBlock, Reader, Shortcut, unreadable};

/// The number of the directory of row groups. Those of lists follow it.
pub(crate) const ROW_GROUPS: usize = 0;

pub(crate) struct Directory {
    number: u16,
    fences: Vec<Fence>,
    /// The pages that have been read.
    pages: Vec<OnceLock<DirectoryPage>>,
}

struct DirectoryPage {
    row_groups: Vec<RowGroup>,
    /// A shortcut to the block of each.
    shortcuts: Vec<Shortcut<LinkedBlock>>,
}

/// A row group or a list of one of a table's segments.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BlockRef {
    pub segment: usize,
    pub row_group: RowGroup,
    directory: u16,
    page: u16,
    slot: u32,
}

impl BlockRef {
    /// The number of its directory.
    pub fn directory(&self) -> usize {
        self.directory.into()
    }

    /// What tells it from every other block of its table.
    pub fn key(&self) -> (usize, u32) {
        (self.segment << 16 | self.directory(), self.row_group.first)
    }
}

impl Directory {
    /// Decodes the pages that the root object holds.
    pub fn new(bundle: &Bundle, number: usize, fences: &[Fence]) -> Result<Self> {
        let too_many = |_| {
            unreadable(
                bundle.stored(),
                hashlake_base::Error::corrupt("its directories are too long"),
            )
        };
        u16::try_from(fences.len()).map_err(too_many)?;
        let pages = fences.iter().map(|_| OnceLock::new()).collect();
        let directory =
            Self { number: number.try_into().map_err(too_many)?, fences: fences.to_vec(), pages };
        for (page, fence) in fences.iter().enumerate() {
            if let Some(bytes) = bundle.inline(&fence.extent)? {
                directory.keep(bundle, page, &bytes)?;
            }
        }
        Ok(directory)
    }

    /// Whether it lies outside the root object, as a huge segment's does, and is read on demand.
    pub fn is_paged(&self) -> bool {
        self.fences.first().is_some_and(|fence| fence.extent.pack != 0)
    }

    pub fn all_pages(&self) -> Range<usize> {
        0..self.pages.len()
    }

    /// The pages that can hold entries of these cells.
    pub fn pages_of_cells(&self, cells: &Range<u64>) -> Range<usize> {
        pages_of_cells(&self.fences, cells)
    }

    /// The page that holds the entry of this position.
    pub fn page_of_position(&self, position: u32) -> usize {
        self.fences.partition_point(|fence| fence.first <= position).saturating_sub(1)
    }

    /// Reads any of these pages that have not been read.
    pub async fn read(
        &self,
        reader: &Reader,
        bundle: &Bundle,
        mut pages: Vec<usize>,
    ) -> Result<()> {
        pages.retain(|&page| self.pages.get(page).is_some_and(|it| it.get().is_none()));
        pages.sort_unstable();
        pages.dedup();
        let extents: Vec<_> =
            pages.iter().map(|&page| (bundle, self.fences[page].extent)).collect();
        let read = reader.load::<Bytes>(&extents).await?;
        pages.into_iter().zip(read).try_for_each(|(page, bytes)| self.keep(bundle, page, &bytes))
    }

    /// Every entry in order, as blocks of the table's segment `segment`, once all have been read.
    pub fn all(&self, segment: usize) -> impl Iterator<Item = BlockRef> {
        self.all_pages().flat_map(move |page| self.from(segment, page, 0))
    }

    /// The entries of some cells, once their pages have been read.
    pub fn of_cells(&self, segment: usize, cells: Range<u64>) -> impl Iterator<Item = BlockRef> {
        self.pages_of_cells(&cells).flat_map(move |page| {
            let start = self.page(page).row_groups.partition_point(|it| it.cell < cells.start);
            self.from(segment, page, start).take_while(move |it| it.row_group.cell < cells.end)
        })
    }

    /// The entries that hold some positions, once their pages have been read.
    pub fn of_positions(
        &self,
        segment: usize,
        positions: Range<u32>,
    ) -> impl Iterator<Item = BlockRef> {
        let pages =
            self.page_of_position(positions.start)..=self.page_of_position(positions.end - 1);
        pages.filter(|&page| page < self.pages.len()).flat_map(move |page| {
            let row_groups = &self.page(page).row_groups;
            let start = row_groups.partition_point(|it| it.positions().end <= positions.start);
            self.from(segment, page, start).take_while(move |it| it.row_group.first < positions.end)
        })
    }

    /// How many entries come before one, once all have been read.
    pub fn place_of(&self, block: &BlockRef) -> usize {
        let before = (0..block.page.into()).map(|page| self.page(page).row_groups.len());
        before.sum::<usize>() + block.slot as usize
    }

    pub fn shortcut(&self, block: &BlockRef) -> &Shortcut<LinkedBlock> {
        &self.page(block.page.into()).shortcuts[block.slot as usize]
    }

    fn from(&self, segment: usize, page: usize, start: usize) -> impl Iterator<Item = BlockRef> {
        let entries = (start as u32..).zip(&self.page(page).row_groups[start..]);
        let (directory, page) = (self.number, page as u16);
        entries.map(move |(slot, &row_group)| BlockRef {
            segment,
            row_group,
            directory,
            page,
            slot,
        })
    }

    fn page(&self, page: usize) -> &DirectoryPage {
        self.pages[page].get().expect("the caller has read this page of the directory")
    }

    fn keep(&self, bundle: &Bundle, page: usize, bytes: &[u8]) -> Result<()> {
        let row_groups =
            decode_row_groups(bytes).map_err(|why| unreadable(bundle.stored(), why))?;
        let shortcuts = Shortcut::many(row_groups.len());
        self.pages[page].get_or_init(|| DirectoryPage { shortcuts, row_groups });
        Ok(())
    }
}
