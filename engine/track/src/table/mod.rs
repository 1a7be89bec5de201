//! A track opened for reading: its segments, which of their rows are live, and its columns.

mod cells;
mod contents;
mod directory;
mod distinct;
mod filter_mask;
mod ids;
mod keywords;
mod list_matches;
mod open;
mod passing;
mod project;
mod projection;
mod pruning;
mod rows;
mod segment;
mod slices;
mod stored;

use std::sync::{Arc, OnceLock};

pub(crate) use contents::{Contents, SegmentVectors};
pub(crate) use directory::{BlockRef, Directory, ROW_GROUPS};
pub(crate) use distinct::Distinct;
use filter_mask::Remembered;
pub(crate) use filter_mask::{FilterMask, SegmentMask};
use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::spatial::IndexTables;
use hashlake_protocol::track::{Entry, Index, Track, VectorShape};
pub(crate) use ids::IdSet;
pub use ids::ids_in;
use keywords::Corpus;
pub(crate) use keywords::TermPage;
pub(crate) use list_matches::ListMatches;
pub use open::OpenTrack;
pub(crate) use projection::{ColumnKind, Columns, Projection, QUERY, SCORE, URI, VectorColumn};
pub use projection::{MAX_DIM, find_vector, vector_column};
pub(crate) use rows::{LoadedRow, OpenBlock, RowAddress, RowRef, waves};
pub(crate) use segment::Segment;
pub(crate) use slices::{IdColumn, Slice};

use crate::read::{LoadedIndex, Reader};

/// Some or all of a track's segments as of one commit, opened for reading.
pub struct Table {
    pub(crate) track: Arc<Track>,
    pub(crate) columns: Arc<Columns>,
    /// In the track's order: oldest first.
    pub(crate) segments: Vec<Arc<Segment>>,
    /// In the order of `track.indexes`.
    indexes: Arc<[OnceLock<IndexTables>]>,
    filter_masks: Remembered<FilterMask>,
    corpus: OnceLock<Arc<Corpus>>,
}

impl Table {
    /// Opens all of a track's segments.
    pub(crate) async fn open(reader: &Reader, track: &Track) -> Result<Arc<Self>> {
        OpenTrack::new(Arc::new(track.clone()))?.table(reader).await
    }

    /// Reads the indexes of a vector column, unless that has been done.
    pub(crate) async fn read_indexes(&self, reader: &Reader, column: usize) -> Result<()> {
        let entries = self.segments.iter().map(|it| &it.entry);
        read_indexes(reader, &self.track, &self.columns.vectors[column], entries, &self.indexes)
            .await
    }

    /// A segment's index of a vector column, once that column's indexes have been read.
    #[inline]
    pub(crate) fn index_of(&self, segment: &Segment, column: usize) -> Option<&IndexTables> {
        self.indexes[segment.indexes[column]?].get()
    }

    fn has_indexes(&self, column: usize) -> bool {
        let mut places = self.segments.iter().filter_map(|it| it.indexes[column]);
        places.all(|at| self.indexes[at].get().is_some())
    }
}

/// Fills in the indexes that some segments have of one vector column.
async fn read_indexes<'a>(
    reader: &Reader,
    track: &Track,
    column: &VectorColumn,
    entries: impl Iterator<Item = &'a Entry>,
    loaded: &[OnceLock<IndexTables>],
) -> Result<()> {
    let entries: Vec<_> = entries.collect();
    let is_wanted =
        |index: &Index| index.column == column.id && entries.iter().any(|it| it.uses(index));
    let mut loads = Vec::new();
    for (index, slot) in track.indexes.iter().zip(loaded) {
        if slot.get().is_none() && is_wanted(index) {
            loads.push(async {
                load_index(reader, &column.shape, index).await.map(|tables| _ = slot.set(tables))
            });
        }
    }
    try_join_all(loads).await.map(drop)
}

/// Reads an index's objects, and checks them against the registry and the column.
pub(crate) async fn load_index(
    reader: &Reader,
    vectors: &VectorShape,
    index: &Index,
) -> Result<IndexTables> {
    let objects =
        try_join_all(index.tables.iter().map(|it| reader.object::<LoadedIndex>(it))).await?;
    let objects = objects.iter().map(|object| object.index.clone()).collect();
    let tables = IndexTables::new(&index.modality, &index.algorithm, objects)?;
    let first = &tables.indexes()[0];
    if (first.dim(), first.metric()) != (vectors.dim as usize, vectors.metric) {
        let why = format!("the index {} does not fit the track's vectors", index.modality);
        return Err(hashlake_protocol::Error::ManifestCorrupted(why).into());
    }
    Ok(tables)
}
