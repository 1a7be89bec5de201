//! What a track holds.

use std::sync::Arc;

use arrow_schema::{Schema, SchemaRef};
use futures::future::try_join_all;
use hashlake_base::{ErrorKind, Result};
use hashlake_protocol::Metric;
use hashlake_protocol::manifest::CommitId;
use hashlake_protocol::segment::RowGroup;
use roaring::RoaringBitmap;

use crate::read::Reader;
use crate::search::DEFAULT_RECALL;
use crate::table::{Segment, Table};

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
    /// How that index divides its rows.
    pub index: Option<IndexInfo>,
}

/// A segment's index, and how well it suits the segment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct IndexInfo {
    /// The address of its SpatialIndex object, or of the first of several.
    pub address: String,
    /// The address of the index that it was made from.
    pub parent: Option<String>,
    /// Its modality tag, which gives the key's width, the tables and the replicas.
    pub modality: String,
    /// Its cells.
    pub cells: u64,
    /// The cells that hold a live row.
    pub occupied: u64,
    /// The live rows of the median occupied cell.
    pub median_rows: u64,
    /// The live rows of the largest cell.
    pub most_rows: u64,
    /// The size of the cell that a row is typically in, over the mean of those occupied: 1 if even.
    pub imbalance: f64,
    /// Numbers of probes, each with the share of the nearest 10 rows that lay within them when the
    /// segment was written.
    pub curve: Vec<(u32, f32)>,
    /// The probes of a query with no settings, or `None` if it reads every cell.
    pub probes: Option<usize>,
}

/// Describes a track as of `commit`. Counting rows exactly may read parts of the id indexes.
pub async fn info(table: Option<Arc<Table>>, reader: Reader, commit: CommitId) -> Result<Info> {
    let mut segments = Vec::new();
    if let Some(table) = &table {
        table.read_directories(&reader, |_| true).await?;
        // A track can be described without the algorithm that searching it needs.
        match table.indexes(&reader).await {
            Err(error) if error.kind() != ErrorKind::Unsupported => return Err(error),
            _ => {}
        }
        let hidden = try_join_all(table.segments.iter().map(|it| it.all_hidden(&reader))).await?;
        let describe = |(segment, hidden)| describe(table, segment, hidden);
        segments.extend(table.segments.iter().zip(hidden.iter().map(|it| &**it)).map(describe));
    }
    let shape = table.as_ref().map(|table| &table.track.shape);
    let embedding = shape.and_then(|shape| shape.embedding.as_ref());
    let indexes = table.iter().flat_map(|table| &table.track.indexes);
    let index_bytes: u64 = indexes.flat_map(|index| &index.tables).map(|it| it.size).sum();
    Ok(Info {
        commit,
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
}

fn describe(table: &Table, segment: &Segment, bitmap: &RoaringBitmap) -> SegmentInfo {
    let hidden = bitmap.len();
    let entry = &segment.entry;
    SegmentInfo {
        rows: u64::from(entry.rows).saturating_sub(hidden),
        hidden,
        tombstones: entry.tombstones.into(),
        bytes: entry.bytes,
        algorithm: segment.index.map(|at| table.track.indexes[at].algorithm.clone()),
        index: describe_index(table, segment, bitmap),
    }
}

fn describe_index(table: &Table, segment: &Segment, hidden: &RoaringBitmap) -> Option<IndexInfo> {
    let tables = table.index_of(segment)?;
    let live = |it: &&RowGroup| u64::from(it.rows) - hidden.range_cardinality(it.positions());
    let row_groups: Vec<_> = segment.row_groups().collect();
    let cells = row_groups.chunk_by(|a, b| a.cell == b.cell);
    let mut sizes: Vec<u64> = cells.map(|cell| cell.iter().map(live).sum()).collect();
    sizes.retain(|&rows| rows > 0);
    sizes.sort_unstable();
    let moment = |power| sizes.iter().map(|&rows| (rows as f64).powi(power)).sum::<f64>().max(1.0);
    let curve = segment.curve();
    Some(IndexInfo {
        address: segment.entry.index?.to_string(),
        parent: tables.indexes()[0].parents().first().map(ToString::to_string),
        modality: tables.modality().to_string(),
        cells: tables.indexes()[0].cells(),
        occupied: sizes.len() as u64,
        median_rows: sizes.get(sizes.len() / 2).copied().unwrap_or(0),
        most_rows: sizes.last().copied().unwrap_or(0),
        imbalance: moment(0) * moment(2) / moment(1).powi(2),
        curve: curve.iter().flat_map(|it| &it.0).map(|it| (it.probes, it.recall_10)).collect(),
        probes: curve.and_then(|it| it.probes_for(DEFAULT_RECALL, 10)),
    })
}
