//! A track opened for reading: its segments, which of their rows are live, and its columns.

mod distinct;
mod filter_mask;
mod ids;
mod keywords;
mod projection;
mod replicas;
mod rows;
mod segment;
mod slices;
mod stored;

use std::sync::OnceLock;

pub(crate) use distinct::Distinct;
pub(crate) use filter_mask::FilterMask;
use filter_mask::FilterMasks;
use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::codes::Rotation;
use hashlake_protocol::spatial::IndexTables;
use hashlake_protocol::track::{Index, Shape, Track};
pub(crate) use ids::IdSet;
pub use ids::ids_in;
use keywords::Keywords;
pub(crate) use keywords::TermPage;
pub(crate) use projection::{ColumnKind, Columns, Projection, QUERY, SCORE, URI};
pub use projection::{MAX_DIM, vector_column};
pub(crate) use rows::{LoadedRow, OpenGroup, RowGroupRef, RowRef, waves};
pub(crate) use segment::Segment;
pub(crate) use slices::{IdColumn, Slice};
use tracing::{Instrument, debug_span};

use crate::read::{LoadedIndex, Reader};

/// One track as of one commit, opened for reading. Opening it is a query's second round trip.
pub struct Table {
    pub(crate) track: Track,
    pub(crate) columns: Columns,
    /// In the track's order: oldest first.
    pub(crate) segments: Vec<Segment>,
    pub(crate) rotation: Rotation,
    filter_masks: FilterMasks,
    keywords: Keywords,
    /// In the order of `track.indexes`.
    indexes: OnceLock<Vec<IndexTables>>,
}

/// When a table reads its vector indexes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Indexes {
    /// In the round trip that opens it, as suits a search.
    Eager,
    /// Only if something asks for them.
    Lazy,
}

impl Table {
    /// Reads the root and the deletion bitmap of every segment.
    pub async fn open(reader: &Reader, track: &Track, indexes: Indexes) -> Result<Self> {
        let span = debug_span!("open_track", segments = track.segments.len());
        Self::open_some(reader, track, 0..track.segments.len(), indexes).instrument(span).await
    }

    /// Opens a run of the segments, as if the track had no other. Later ones still hide rows.
    pub(crate) async fn open_some(
        reader: &Reader,
        track: &Track,
        run: std::ops::Range<usize>,
        indexes: Indexes,
    ) -> Result<Self> {
        let mut table = Self {
            track: track.clone(),
            columns: Columns::new(&track.shape)?,
            segments: Vec::new(),
            rotation: Rotation::new(track.shape.dim as usize),
            filter_masks: FilterMasks::default(),
            keywords: Keywords::default(),
            indexes: OnceLock::new(),
        };
        let segments =
            try_join_all(run.map(|at| Segment::open(reader, track, &track.segments[at])));
        let indexes = async {
            match indexes {
                Indexes::Eager => table.indexes(reader).await.map(drop),
                Indexes::Lazy => Ok(()),
            }
        };
        table.segments = futures::try_join!(segments, indexes)?.0;
        Ok(table)
    }

    pub(crate) fn dim(&self) -> usize {
        self.track.shape.dim as usize
    }

    /// Reads the indexes, unless that has been done.
    pub(crate) async fn indexes(&self, reader: &Reader) -> Result<&[IndexTables]> {
        if let Some(indexes) = self.indexes.get() {
            return Ok(indexes);
        }
        let loads =
            self.track.indexes.iter().map(|index| load_index(reader, &self.track.shape, index));
        let loaded = try_join_all(loads).await?;
        Ok(self.indexes.get_or_init(|| loaded))
    }

    /// The index that placed a segment's rows, once the [indexes](Self::indexes) have been read.
    pub(crate) fn index_of(&self, segment: &Segment) -> Option<&IndexTables> {
        self.indexes.get()?.get(segment.index?)
    }
}

/// Reads an index's objects, and checks them against the registry and the track.
pub(crate) async fn load_index(
    reader: &Reader,
    shape: &Shape,
    index: &Index,
) -> Result<IndexTables> {
    let objects =
        try_join_all(index.tables.iter().map(|it| reader.object::<LoadedIndex>(it))).await?;
    let objects = objects.iter().map(|object| object.index.clone()).collect();
    let tables = IndexTables::new(&index.modality, &index.algorithm, objects)?;
    let first = &tables.indexes()[0];
    if (first.dim(), first.metric()) != (shape.dim as usize, shape.metric) {
        let why = format!("the index {} does not fit the track's vectors", index.modality);
        return Err(hashlake_protocol::Error::ManifestCorrupted(why).into());
    }
    Ok(tables)
}
