//! A track opened for reading: its segments, which of their rows are live, and its columns.

mod distinct;
mod ids;
mod projection;
mod rows;
mod segment;
mod slices;
mod stored;

use std::sync::OnceLock;

pub(crate) use distinct::Distinct;
use futures::future::try_join_all;
use hashlake_protocol::codes::Rotation;
use hashlake_protocol::spatial::Tables;
use hashlake_protocol::track::{Index, Shape, Track};
pub(crate) use ids::{IdSet, ids_in};
pub(crate) use projection::{Columns, Part, Projection, URI};
pub(crate) use rows::{Loaded, Located, Opened, RowGroupRef, waves};
pub(crate) use segment::Segment;
pub(crate) use slices::{IdColumn, Slice};

use crate::Result;
use crate::read::{LoadedIndex, Reader};
use crate::search::{Filters, Keywords};

/// One track as of one commit. Opening it is a query's second round trip.
pub(crate) struct Table {
    pub track: Track,
    pub columns: Columns,
    /// In the track's order: oldest first.
    pub segments: Vec<Segment>,
    pub rotation: Rotation,
    pub filters: Filters,
    pub keywords: Keywords,
    /// In the order of `track.indexes`.
    indexes: OnceLock<Vec<Tables>>,
}

impl Table {
    pub async fn open(reader: &Reader, track: &Track, with_indexes: bool) -> Result<Self> {
        Self::open_some(reader, track, 0..track.segments.len(), with_indexes).await
    }

    /// Opens a run of the segments, as if the track had no other. Later ones still hide rows.
    pub async fn open_some(
        reader: &Reader,
        track: &Track,
        run: std::ops::Range<usize>,
        with_indexes: bool,
    ) -> Result<Self> {
        let mut table = Self {
            track: track.clone(),
            columns: Columns::new(&track.shape)?,
            segments: Vec::new(),
            rotation: Rotation::new(track.shape.dim as usize),
            filters: Filters::default(),
            keywords: Keywords::default(),
            indexes: OnceLock::new(),
        };
        let segments =
            try_join_all(run.map(|at| Segment::open(reader, track, &track.segments[at])));
        let indexes =
            async { if with_indexes { table.indexes(reader).await.map(drop) } else { Ok(()) } };
        table.segments = futures::try_join!(segments, indexes)?.0;
        Ok(table)
    }

    pub fn dim(&self) -> usize {
        self.track.shape.dim as usize
    }

    /// Reads the indexes, unless that has been done.
    pub async fn indexes(&self, reader: &Reader) -> Result<&[Tables]> {
        if let Some(indexes) = self.indexes.get() {
            return Ok(indexes);
        }
        let loads =
            self.track.indexes.iter().map(|index| load_index(reader, &self.track.shape, index));
        let loaded = try_join_all(loads).await?;
        Ok(self.indexes.get_or_init(|| loaded))
    }

    /// The index that placed a segment's rows, once the [indexes](Self::indexes) have been read.
    pub fn index_of(&self, segment: &Segment) -> Option<&Tables> {
        self.indexes.get()?.get(segment.index?)
    }
}

/// Reads an index's objects, and checks them against the registry and the track.
pub(crate) async fn load_index(reader: &Reader, shape: &Shape, index: &Index) -> Result<Tables> {
    let objects =
        try_join_all(index.tables.iter().map(|it| reader.object::<LoadedIndex>(it))).await?;
    let objects = objects.iter().map(|object| object.index.clone()).collect();
    let tables = Tables::new(&index.modality, &index.algorithm, objects)?;
    let first = &tables.indexes()[0];
    if (first.dim(), first.metric()) != (shape.dim as usize, shape.metric) {
        let why = format!("the index {} does not fit the track's vectors", index.modality);
        return Err(hashlake_protocol::Error::ManifestCorrupted(why).into());
    }
    Ok(tables)
}
