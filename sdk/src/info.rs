//! What a track holds.

use std::sync::Arc;

use arrow_schema::{Schema, SchemaRef};
use futures::future::try_join_all;

use crate::table::{Segment, Table};
use crate::{CommitId, Metric, Result, Store};

/// A track as of one commit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Info {
    /// The commit.
    pub commit: CommitId,
    /// Its live rows.
    pub rows: u64,
    /// The length of its vectors: 0 before the first write.
    pub dim: usize,
    /// How its vectors are scored.
    pub metric: Metric,
    /// The name of its id column.
    pub id: Option<String>,
    /// The name of its vector column.
    pub vector: Option<String>,
    /// The column that gives rows their time.
    pub time: Option<String>,
    /// The column that keyword search covers.
    pub keywords: Option<String>,
    /// The column whose text becomes its vectors.
    pub embed: Option<String>,
    /// The model that does so.
    pub model: Option<String>,
    /// Its columns.
    pub schema: SchemaRef,
    /// The size of the objects that this commit needs for it.
    pub bytes: u64,
    /// Its segments, oldest first.
    pub segments: Vec<SegmentInfo>,
}

/// One segment of a track.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SegmentInfo {
    /// Its live rows.
    pub rows: u64,
    /// Its rows that later writes replaced or deleted, and that compaction would drop.
    pub hidden: u64,
    /// The ids that it deletes from earlier segments.
    pub tombstones: u64,
    /// The size of its objects.
    pub bytes: u64,
    /// The algorithm of its index. With none, every row is scanned.
    pub algorithm: Option<String>,
}

impl Store {
    /// Describes the track. Counting rows exactly may read parts of the id indexes.
    pub async fn info(&self) -> Result<Info> {
        self.read(|state, reader| async move {
            let table = state.table(&reader, &self.track, false).await?;
            let mut segments = Vec::new();
            if let Some(table) = &table {
                let hidden =
                    try_join_all(table.segments.iter().map(|it| it.all_hidden(&reader))).await?;
                let describe = |(segment, hidden)| describe(table, segment, hidden);
                segments.extend(
                    table.segments.iter().zip(hidden.iter().map(|it| it.len())).map(describe),
                );
            }
            let shape = table.as_ref().map(|table| &table.track.shape);
            let embedding = shape.and_then(|shape| shape.embedding.as_ref());
            let indexes = table.iter().flat_map(|table| &table.track.indexes);
            let index_bytes: u64 = indexes.flat_map(|index| &index.tables).map(|it| it.size).sum();
            Ok(Info {
                commit: state.view.id,
                rows: segments.iter().map(|segment| segment.rows).sum(),
                dim: shape.map_or(0, |shape| shape.dim as usize),
                metric: shape.map(|shape| shape.metric).unwrap_or_default(),
                id: shape.map(|shape| shape.id.clone()),
                vector: shape.map(|shape| shape.vector.clone()),
                time: shape.and_then(|shape| shape.time.clone()),
                keywords: shape.and_then(|shape| shape.keywords.clone()),
                embed: embedding.map(|embedding| embedding.column.clone()),
                model: embedding.map(|embedding| embedding.model.clone()),
                schema: match &table {
                    Some(table) => table.columns.all.schema.clone(),
                    None => Arc::new(Schema::empty()),
                },
                bytes: index_bytes + segments.iter().map(|segment| segment.bytes).sum::<u64>(),
                segments,
            })
        })
        .await
    }
}

fn describe(table: &Table, segment: &Segment, hidden: u64) -> SegmentInfo {
    let entry = &segment.entry;
    SegmentInfo {
        rows: u64::from(entry.rows).saturating_sub(hidden),
        hidden,
        tombstones: entry.tombstones.into(),
        bytes: entry.bytes,
        algorithm: segment.index.map(|at| table.track.indexes[at].algorithm.clone()),
    }
}
