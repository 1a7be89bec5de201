//! One segment, opened.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::future::try_join_all;
use hashlake_base::{Error, Result};
use hashlake_protocol::IdRef;
use hashlake_protocol::pack::{Bundle, Extent};
use hashlake_protocol::segment::{Curve, Root, RowGroup, decode_row_groups};
use hashlake_protocol::track::{Entry, Track};
use roaring::RoaringBitmap;

use super::IdSet;
use super::stored::StoredColumns;
use crate::read::{LinkedBlock, Reader, Shortcut, unreadable};

pub(crate) struct Segment {
    pub entry: Entry,
    pub bundle: Bundle,
    pub root: Root,
    pub columns: StoredColumns,
    /// The place of its index among the track's.
    pub index: Option<usize>,
    /// Its deletion bitmap: the positions hidden by writes up to `entry.resolved`.
    pub hidden: Arc<RoaringBitmap>,
    /// The ids that later segments have written or deleted since then, which hide rows too.
    pub unresolved: Vec<IdSet>,
    /// The pages of its directory that have been read.
    directory: Vec<OnceLock<DirectoryPage>>,
}

struct DirectoryPage {
    row_groups: Vec<RowGroup>,
    /// A shortcut to the block of each row group.
    shortcuts: Vec<Shortcut<LinkedBlock>>,
}

impl Segment {
    pub async fn open(reader: &Reader, track: &Track, entry: &Entry) -> Result<Self> {
        let hidden = async {
            match &entry.hidden {
                Some(hidden) => reader.object(&hidden.stored).await,
                None => Ok(Arc::default()),
            }
        };
        let unresolved =
            try_join_all(track.unresolved(entry).map(|(_, later)| IdSet::read(reader, later)));
        let ((bundle, root), hidden, unresolved) =
            futures::try_join!(read_root(reader, entry), hidden, unresolved)?;

        let index = entry.index.map(|address| {
            let known = track.indexes.iter().position(|index| index.address() == Some(address));
            let why = || format!("a segment names the index {address}, which the track lacks");
            known.ok_or_else(|| hashlake_protocol::Error::ManifestCorrupted(why()))
        });
        let (index, directory) =
            (index.transpose()?, root.directory.iter().map(|_| OnceLock::new()).collect());
        let columns = StoredColumns::new(&root, &track.shape)?;
        let segment = Self {
            entry: entry.clone(),
            bundle,
            root,
            columns,
            index,
            hidden,
            unresolved,
            directory,
        };
        for (page, fence) in segment.root.directory.iter().enumerate() {
            if let Some(bytes) = segment.bundle.inline(&fence.extent)? {
                segment.keep_page(page, &bytes)?;
            }
        }
        Ok(segment)
    }

    /// Whether it is so small that it is one object, which is read whole. It has no codes and no
    /// stripes.
    pub fn is_whole(&self) -> bool {
        self.entry.stored.packs == 0
    }

    /// Whether no later write hides the row at this position, whose stored id is `id`.
    #[inline]
    pub fn is_live(&self, position: u32, id: IdRef<'_>) -> bool {
        let id = id.offset(self.entry.id_base());
        !self.hidden.contains(position) && !self.unresolved.iter().any(|later| later.contains(id))
    }

    /// The root of its keyword index, if it has one of this column.
    pub fn keywords(&self, column: &str) -> Option<Extent> {
        let covers = |place| self.columns.place(column) == Some(place);
        self.root.keywords.filter(|_| self.root.keyword_column.is_none_or(covers))
    }

    /// Whether it has text in this column, but no keyword index of it.
    pub fn lacks_keywords(&self, column: &str) -> bool {
        self.columns.place(column).is_some() && self.keywords(column).is_none()
    }

    /// The recall of a query with no filter, which has the help of any replica lists.
    pub fn curve(&self) -> Option<&Curve> {
        self.root.replica_lists.as_ref().map(|it| &it.curve).or(self.root.curve.as_ref())
    }

    /// Whether the bitmap hides all of a row group's rows, as it does after a step has moved them.
    pub fn hides(&self, row_group: &RowGroup) -> bool {
        self.entry.hidden.is_some() && self.hidden.contains_range(row_group.positions())
    }

    /// The pages of the directory, all of them.
    pub fn all_pages(&self) -> Range<usize> {
        0..self.directory.len()
    }

    /// Whether the whole directory is in the root. A huge segment's is paged, and read on demand.
    pub fn has_directory(&self) -> bool {
        self.root.directory.first().is_none_or(|fence| fence.extent.pack == 0)
    }

    /// Reads any of these directory pages that have not been read.
    pub async fn read_directory(&self, reader: &Reader, mut pages: Vec<usize>) -> Result<()> {
        pages.retain(|&page| self.directory.get(page).is_some_and(|it| it.get().is_none()));
        pages.sort_unstable();
        pages.dedup();
        let extent = |&page: &usize| (&self.bundle, self.root.directory[page].extent);
        let read = reader.load::<Bytes>(&pages.iter().map(extent).collect::<Vec<_>>()).await?;
        pages.into_iter().zip(read).try_for_each(|(page, bytes)| self.keep_page(page, &bytes))
    }

    /// Every row group, in order, once the whole directory has been read.
    pub fn row_groups(&self) -> impl Iterator<Item = &RowGroup> {
        self.all_pages().flat_map(|page| self.page(page))
    }

    /// The row groups of some cells, once their pages have been read.
    pub fn row_groups_of(&self, cells: Range<u64>) -> impl Iterator<Item = &RowGroup> {
        self.root.pages_of_cells(&cells).flat_map(move |page| {
            let page = self.page(page);
            let from = &page[page.partition_point(|row_group| row_group.cell < cells.start)..];
            from.iter().take_while(move |row_group| row_group.cell < cells.end)
        })
    }

    /// The row group that holds a position, once its page has been read.
    pub fn row_group_at(&self, position: u32) -> Result<&RowGroup> {
        self.find(position).map(|(page, at)| &page.row_groups[at])
    }

    /// The shortcut to the block of that row group.
    pub fn shortcut(&self, position: u32) -> Result<&Shortcut<LinkedBlock>> {
        self.find(position).map(|(page, at)| &page.shortcuts[at])
    }

    fn find(&self, position: u32) -> Result<(&DirectoryPage, usize)> {
        let page = self.directory.get(self.root.page_of_position(position)).and_then(OnceLock::get);
        let found = page.and_then(|page| {
            let at =
                page.row_groups.partition_point(|row_group| row_group.positions().end <= position);
            (page.row_groups.get(at)?.first <= position).then_some((page, at))
        });
        found.ok_or_else(|| self.damaged("a row has no row group"))
    }

    /// The error for parts that pass their checksums, yet disagree with each other.
    pub fn damaged(&self, why: &str) -> Error {
        unreadable(&self.entry.stored, Error::corrupt(why))
    }

    fn page(&self, page: usize) -> &[RowGroup] {
        &self.directory[page]
            .get()
            .expect("the caller has read this page of the directory")
            .row_groups
    }

    fn keep_page(&self, page: usize, bytes: &[u8]) -> Result<()> {
        let row_groups =
            decode_row_groups(bytes).map_err(|why| unreadable(&self.entry.stored, why))?;
        self.directory[page].get_or_init(|| DirectoryPage {
            shortcuts: Shortcut::many(row_groups.len()),
            row_groups,
        });
        Ok(())
    }
}

pub(super) async fn read_root(reader: &Reader, entry: &Entry) -> Result<(Bundle, Root)> {
    let bundle = reader.bundle(&entry.stored).await?;
    let root = Root::decode(bundle.root()).map_err(|why| unreadable(&entry.stored, why))?;
    Ok((bundle, root))
}
