//! What a segment holds, and what has been worked out from it.
//!
//! None of it depends on the track's other segments. It is cached by content, so it outlives the
//! commit that first opened it, and serves every branch.

use std::sync::Arc;

use hashlake_base::{Error, Result};
use hashlake_protocol::Checksum;
use hashlake_protocol::pack::{Bundle, Extent};
use hashlake_protocol::segment::{Curve, Fence, Page, Root, RowGroup, VectorRoot};
use hashlake_protocol::track::{Entry, Shape};
use roaring::RoaringBitmap;

use super::filter_mask::Remembered;
use super::keywords::KeywordMemo;
use super::passing::Passing;
use super::pruning::Statistics;
use super::stored::StoredColumns;
use super::{Columns, Directory, ROW_GROUPS};
use crate::read::{Reader, unreadable};

pub(crate) struct Contents {
    /// Its key in the cache.
    pub key: Checksum,
    pub bundle: Bundle,
    pub root: Root,
    pub columns: StoredColumns,
    /// Its deletion bitmap: the positions hidden by writes up to its entry's `resolved`.
    pub hidden: Arc<RoaringBitmap>,
    /// That of its row groups, and then those of its lists.
    pub directories: Vec<Directory>,
    /// For each of `root.vectors`.
    codes: Vec<CodeDirectories>,
    pub(super) statistics: Statistics,
    pub(super) filters: Remembered<Passing>,
    pub(super) keywords: KeywordMemo,
}

/// The numbers of the directories that have a vector column's codes.
#[derive(Default)]
pub(crate) struct CodeDirectories {
    /// In the order of the rows, with an entry at the positions of each row group.
    pub by_row: Option<usize>,
    /// By cell. These are the row groups too, if rows are stored by cell.
    pub by_cell: Option<usize>,
    /// The replicas in each index table.
    pub replicas: Vec<usize>,
}

/// One vector column of a segment.
#[derive(Clone, Copy)]
pub(crate) struct SegmentVectors<'a> {
    /// Its place among the vector columns of the segment's pages.
    pub slot: usize,
    pub root: &'a VectorRoot,
    pub codes: &'a CodeDirectories,
}

impl Contents {
    /// Reads a segment's root and its deletion bitmap, unless they are cached. Returns which.
    pub async fn open(
        reader: &Reader,
        (shape, columns): (&Shape, &Columns),
        entry: &Entry,
    ) -> Result<(Arc<Self>, bool)> {
        let key = key_of(entry, columns);
        if let Some(known) = reader.recall(key) {
            return Ok((known, true));
        }
        let hidden = async {
            match &entry.hidden {
                Some(hidden) => reader.object::<RoaringBitmap>(&hidden.stored).await,
                None => Ok(Arc::default()),
            }
        };
        let ((bundle, root), hidden) = futures::try_join!(read_root(reader, entry), hidden)?;
        // Decoded directories take twice their stored size, and remembered filters two bytes a row.
        let size = 2 * (entry.stored.size as usize + root.rows as usize) + hidden.serialized_size();
        let contents = Self::new(key, shape, entry, (bundle, root), hidden)?;
        Ok((reader.remember(key, contents, size), false))
    }

    /// A copy that has read all its packs, so that nothing more takes a round trip.
    pub async fn resident(&self, reader: &Reader, shape: &Shape, entry: &Entry) -> Result<Self> {
        let bundle = reader.whole(&self.bundle).await?;
        Self::new(self.key, shape, entry, (bundle, self.root.clone()), self.hidden.clone())
    }

    fn new(
        key: Checksum,
        shape: &Shape,
        entry: &Entry,
        (bundle, root): (Bundle, Root),
        hidden: Arc<RoaringBitmap>,
    ) -> Result<Self> {
        let mut directories = vec![Directory::new(&bundle, ROW_GROUPS, &root.directory)?];
        let mut add = |fences: &Vec<Fence>| {
            directories.push(Directory::new(&bundle, directories.len(), fences)?);
            Ok(directories.len() - 1)
        };
        let mut codes = Vec::new();
        for vector in &root.vectors {
            let inline = vector.inline.then_some(ROW_GROUPS);
            let mut own =
                |fences: &Vec<Fence>| (!fences.is_empty()).then(|| add(fences)).transpose();
            let (by_row, by_cell) = (own(&vector.in_order)?, own(&vector.lists)?);
            let replicas = vector.replicas.iter().flat_map(|it| &it.tables);
            codes.push(CodeDirectories {
                by_row: by_row.or(inline),
                by_cell: by_cell.or(inline.filter(|_| entry.indexes.contains_key(&vector.column))),
                replicas: replicas.map(&mut add).collect::<Result<_>>()?,
            });
        }
        let columns =
            StoredColumns::new(&root, shape).map_err(|why| unreadable(&entry.stored, why))?;
        let (statistics, filters, keywords) = Default::default();
        Ok(Self {
            key,
            bundle,
            root,
            columns,
            hidden,
            directories,
            codes,
            statistics,
            filters,
            keywords,
        })
    }

    /// Whether it is so small that it is one object, which is read whole. It has no codes and no
    /// stripes.
    pub fn is_whole(&self) -> bool {
        self.bundle.stored().packs == 0
    }

    /// The track's vector column with this number, unless no row here has it.
    #[inline]
    pub fn vectors(&self, column: usize) -> Option<SegmentVectors<'_>> {
        let slot = self.columns.vector_slot(column)?;
        Some(SegmentVectors { slot, root: &self.root.vectors[slot], codes: &self.codes[slot] })
    }

    /// Whether a page has a row at this index, and the vector columns that the root says.
    #[inline]
    pub fn fits(&self, page: &Page, row: usize) -> bool {
        let mut dims = self.root.vectors.iter().enumerate();
        row < page.rows() && dims.all(|(slot, it)| page.dim(slot) == it.dim as usize)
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

    /// Whether the bitmap hides all of a row group's rows.
    pub fn hides(&self, row_group: &RowGroup) -> bool {
        !self.hidden.is_empty() && self.hidden.contains_range(row_group.positions())
    }

    /// Reads any of a directory's pages that have not been read.
    pub async fn read_directory(
        &self,
        reader: &Reader,
        number: usize,
        pages: Vec<usize>,
    ) -> Result<()> {
        self.directories[number].read(reader, &self.bundle, pages).await
    }

    /// The error for parts that pass their checksums, yet disagree with each other.
    pub fn damaged(&self, why: &str) -> Error {
        unreadable(self.bundle.stored(), Error::corrupt(why))
    }
}

impl<'a> SegmentVectors<'a> {
    /// Whether its lists by cell are stored apart from the rows.
    pub fn has_lists(self) -> bool {
        !self.root.lists.is_empty()
    }

    /// The directory in which to scan all its codes, if it has any.
    pub fn all_codes(self) -> Option<usize> {
        self.codes.by_row.or(self.codes.by_cell)
    }

    /// The recall of a query with no filter, which has the help of any replica lists.
    pub fn curve(self) -> Option<&'a Curve> {
        self.root.replicas.as_ref().map(|it| &it.curve).or(self.root.curve.as_ref())
    }
}

/// A checksum of all that decides what a segment's rows read as.
fn key_of(entry: &Entry, columns: &Columns) -> Checksum {
    let Entry { stored, base, hidden, .. } = entry;
    let numbers =
        [stored.stamp, base.sequence, base.time.cast_unsigned(), entry.id_base().cast_unsigned()];
    let bitmap = hidden.as_ref().map_or(&[][..], |it| it.stored.address.digest());
    let parts: [&[u8]; 4] =
        [stored.address.digest(), bytemuck::cast_slice(&numbers), &columns.digest.0, bitmap];
    Checksum::of(&parts.concat())
}

pub(super) async fn read_root(reader: &Reader, entry: &Entry) -> Result<(Bundle, Root)> {
    let bundle = reader.bundle(&entry.stored).await?;
    let root = Root::decode(bundle.root(), entry.format1.as_ref());
    Ok((bundle, root.map_err(|why| unreadable(&entry.stored, why))?))
}
