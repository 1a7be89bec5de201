//! A table's keyword indexes, one for each segment, and the statistics of its live rows.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};

use futures::future::try_join_all;
use hashlake_base::{Error, Result, lock};
use hashlake_protocol::Checksum;
use hashlake_protocol::pack::{BundleOffset, Extent};
use hashlake_protocol::text::{self, Lengths, Postings, Statistics};
use roaring::RoaringBitmap;

use super::{Segment, Table};
use crate::Work;
use crate::read::{Decode, Reader};

/// What has been read of one segment's keyword index, and of which column. A track's keyword column
/// can differ between branches.
#[derive(Default)]
pub(super) struct KeywordMemo(Mutex<Option<(String, Arc<Index>)>>);

struct Index {
    root: Arc<text::Root>,
    /// The pages, by number, of an index that is not in the store.
    built: Option<Vec<Arc<TermPage>>>,
    /// The statistics of the rows that are not in the segment's bitmap.
    unhidden: OnceLock<Statistics>,
}

/// The live rows, which alone count towards scores.
pub(crate) struct Corpus {
    indexes: Vec<Arc<Index>>,
    pub statistics: Statistics,
    /// For each segment, the positions of its hidden rows.
    pub dead: Vec<Arc<RoaringBitmap>>,
}

/// A page of an index, and those of its terms' postings that have been asked for.
pub(crate) struct TermPage {
    pub bytes: Vec<u8>,
    decoded: Mutex<HashMap<String, Arc<Postings>>>,
}

impl TermPage {
    fn new(bytes: &[u8]) -> Self {
        Self { bytes: bytes.to_vec(), decoded: Mutex::default() }
    }

    pub fn postings(&self, term: &str) -> hashlake_protocol::Result<Arc<Postings>> {
        if let Some(postings) = lock(&self.decoded).get(term) {
            return Ok(postings.clone());
        }
        let postings = Arc::new(Postings::decode(&self.bytes, term)?);
        if !postings.docs.is_empty() {
            lock(&self.decoded).insert(term.to_owned(), postings.clone());
        }
        Ok(postings)
    }
}

impl Decode for TermPage {
    fn decode(bytes: &[u8]) -> hashlake_protocol::Result<Self> {
        Ok(Self::new(bytes))
    }

    /// A posting of two bytes is twelve once decoded.
    fn size(&self) -> usize {
        7 * self.bytes.len()
    }
}

impl Decode for Lengths {
    fn decode(bytes: &[u8]) -> hashlake_protocol::Result<Self> {
        Self::decode(bytes)
    }

    fn size(&self) -> usize {
        self.size()
    }
}

impl Decode for text::Root {
    fn decode(bytes: &[u8]) -> hashlake_protocol::Result<Self> {
        Self::decode(bytes)
    }

    fn size(&self) -> usize {
        self.memory()
    }
}

/// For each segment and each term, the page that may hold the term.
pub(crate) type TermPages = Vec<Vec<Option<Arc<TermPage>>>>;

impl Table {
    /// Reads what ranking by these terms needs, in two round trips.
    pub(crate) async fn read_terms(
        &self,
        reader: &Reader,
        terms: &[String],
    ) -> Result<(TermPages, Arc<Corpus>)> {
        let indexes = self.keyword_indexes(reader).await?;
        let mut pages = Vec::new();
        for (segment, index) in self.segments.iter().zip(&indexes) {
            pages.push(term_pages(reader, segment, index, terms));
        }
        futures::try_join!(try_join_all(pages), self.corpus(reader, &indexes))
    }

    /// The column that keyword search covers.
    pub(crate) fn keyword_column(&self) -> Result<&str> {
        let why = "the track has no keyword column: name one when you add rows";
        self.track.shape.keywords.as_deref().ok_or_else(|| Error::invalid(why))
    }

    /// Reads all that keyword search can need.
    pub(crate) async fn prefetch_keywords(&self, reader: &Reader) -> Result<()> {
        if self.track.shape.keywords.is_none() {
            return Ok(());
        }
        let indexes = self.keyword_indexes(reader).await?;
        for (segment, index) in self.segments.iter().zip(&indexes) {
            let pages = index.root.pages().iter().map(|page| page.postings).collect();
            futures::try_join!(index.read(reader, segment, pages), index.lengths(reader, segment))?;
        }
        self.corpus(reader, &indexes).await.map(drop)
    }

    async fn keyword_indexes(&self, reader: &Reader) -> Result<Vec<Arc<Index>>> {
        if let Some(corpus) = self.corpus.get() {
            return Ok(corpus.indexes.clone());
        }
        let column = self.keyword_column()?;
        let open = |at: usize| async move {
            let segment = &self.segments[at];
            if let Some((_, known)) = lock(&segment.keywords.0).as_ref().filter(|it| it.0 == column)
            {
                return Ok(known.clone());
            }
            let index = match segment.keywords(column) {
                Some(root) => Index::new(reader.load_one(&segment.bundle, root).await?, None),
                None => Box::pin(self.build_index(reader, at, column)).await?,
            };
            Ok(lock(&segment.keywords.0).insert((column.to_owned(), Arc::new(index))).1.clone())
        };
        try_join_all((0..self.segments.len()).map(open)).await
    }

    /// Indexes a segment that was written before the track had a keyword column.
    async fn build_index(&self, reader: &Reader, at: usize, column: &str) -> Result<Index> {
        let (segment, mut slices) = (&self.segments[at], self.slices_of(at));
        slices.retain(|_| segment.lacks_keywords(column));
        if !slices.is_empty() && !segment.is_whole() {
            let rows = segment.root.rows;
            tracing::warn!(
                "{rows} rows have no keyword index, so their text is read whole; compact the track to add one"
            );
        }
        let projection = self.columns.select(&[column], false)?;
        let batches = Box::pin(self.read_slices(reader, &slices, &projection)).await?;
        let work = Work(batches.iter().map(|batch| 16 * batch.get_array_memory_size()).sum());
        let build = move || {
            let (mut builder, mut pages, mut value) =
                (text::Builder::new(), Vec::new(), Vec::new());
            for (slice, batch) in slices.into_iter().zip(batches) {
                let values = hashlake_columns::Encoder::new(batch.column(0))?;
                for (row, position) in slice.positions.enumerate() {
                    value.clear();
                    if values.encode(row, &mut value) {
                        builder.add(position, &String::from_utf8_lossy(&value));
                    }
                }
            }
            let root = builder.finish(|page| {
                pages.push(Arc::new(TermPage::new(page)));
                BundleOffset { pack: 0, offset: pages.len() as u32 - 1 }.extent(
                    0,
                    0,
                    Checksum::of(&[]),
                )
            });
            Ok(Index::new(Arc::new(text::Root::decode(&root)?), Some(pages)))
        };
        reader.cpu().run(work, build).await
    }

    async fn corpus(&self, reader: &Reader, indexes: &[Arc<Index>]) -> Result<Arc<Corpus>> {
        if let Some(corpus) = self.corpus.get() {
            return Ok(corpus.clone());
        }
        let mut lengths = Vec::new();
        for (segment, index) in self.segments.iter().zip(indexes) {
            let hides = !segment.hidden.is_empty() || !segment.unresolved.is_empty();
            lengths.push(async move {
                if hides { index.lengths(reader, segment).await } else { Ok(Arc::default()) }
            });
        }
        let slices = self.slices();
        let (lengths, shadowed) =
            futures::try_join!(try_join_all(lengths), Box::pin(self.shadowed(reader, &slices)))?;
        let (mut parts, mut dead) = (Vec::new(), Vec::new());
        for (((segment, index), lengths), shadowed) in
            self.segments.iter().zip(indexes).zip(lengths).zip(shadowed)
        {
            let (hidden, shadowed) = (&segment.hidden, shadowed - &*segment.hidden);
            let unhidden = index
                .unhidden
                .get_or_init(|| Statistics::of(&index.root).hide(&lengths, &**hidden));
            parts.push(unhidden.hide(&lengths, &shadowed));
            dead.push(if shadowed.is_empty() {
                hidden.clone()
            } else {
                Arc::new(shadowed | &**hidden)
            });
        }
        let corpus =
            Corpus { indexes: indexes.to_vec(), statistics: parts.into_iter().sum(), dead };
        Ok(self.corpus.get_or_init(|| Arc::new(corpus)).clone())
    }
}

impl Index {
    fn new(root: Arc<text::Root>, built: Option<Vec<Arc<TermPage>>>) -> Self {
        Self { root, built, unhidden: OnceLock::new() }
    }

    async fn lengths(&self, reader: &Reader, segment: &Segment) -> Result<Arc<Lengths>> {
        let extent = self.root.lengths();
        match &self.built {
            Some(built) => Ok(Arc::new(Lengths::decode(&built[extent.offset as usize].bytes)?)),
            None => reader.load_one(&segment.bundle, extent).await,
        }
    }

    async fn read(
        &self,
        reader: &Reader,
        segment: &Segment,
        extents: Vec<Extent>,
    ) -> Result<Vec<Arc<TermPage>>> {
        if let Some(built) = &self.built {
            return Ok(extents
                .iter()
                .map(|extent| built[extent.offset as usize].clone())
                .collect());
        }
        let wanted: Vec<_> = extents.into_iter().map(|extent| (&segment.bundle, extent)).collect();
        reader.load(&wanted).await
    }
}

/// For each term, the page of a segment's index that may hold it.
async fn term_pages(
    reader: &Reader,
    segment: &Segment,
    index: &Index,
    terms: &[String],
) -> Result<Vec<Option<Arc<TermPage>>>> {
    let extents: Vec<_> = terms.iter().map(|term| Some(index.root.page(term)?.postings)).collect();
    let mut pages =
        index.read(reader, segment, extents.iter().flatten().copied().collect()).await?.into_iter();
    Ok(extents.iter().map(|extent| extent.and_then(|_| pages.next())).collect())
}
