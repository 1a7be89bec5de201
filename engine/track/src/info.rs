//! What a track holds.

use std::sync::Arc;

use arrow_schema::{Schema, SchemaRef};
use futures::future::try_join_all;
use hashlake_base::{ErrorKind, Result};
use hashlake_protocol::manifest::CommitId;
use hashlake_protocol::track::{Index, VectorShape};
use hashlake_protocol::{Metric, Precision};

use crate::read::Reader;
use crate::search::DEFAULT_RECALL;
use crate::table::{OpenTrack, Table};

/// A track as of one commit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Info {
    /// The commit.
    pub commit: CommitId,
    /// Its live rows.
    pub rows: u64,
    /// The length of the vectors of its first vector column, or 0 if it has none.
    pub dim: usize,
    /// How those are scored.
    pub metric: Metric,
    /// The name of its id column.
    pub id: Option<String>,
    /// The name of that column.
    pub vector: Option<String>,
    /// The column that gives rows their time.
    pub time: Option<String>,
    /// The column that keyword search covers.
    pub keywords: Option<String>,
    /// The column whose text becomes its first vector column.
    pub embed: Option<String>,
    /// The model that does so.
    pub model: Option<String>,
    /// Each of its vector columns.
    pub vectors: Vec<VectorInfo>,
    /// The columns by which writers order its rows: its cluster key, or else `_time` if it has a
    /// time column. With none, rows are ordered by the cell of their first vector.
    pub cluster_by: Vec<String>,
    /// Its columns.
    pub schema: SchemaRef,
    /// The size of the objects that this commit needs for it.
    pub bytes: u64,
    /// Its segments, oldest first.
    pub segments: Vec<SegmentInfo>,
}

/// One vector column of a track.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VectorInfo {
    /// The column's name.
    pub name: String,
    /// The length of its vectors, or 0 while no row has had one.
    pub dim: usize,
    /// How they are scored.
    pub metric: Metric,
    /// How they are stored.
    pub precision: Precision,
    /// Whether a row may lack one.
    pub optional: bool,
    /// The column whose text becomes its vectors.
    pub embed: Option<String>,
    /// The model that does so.
    pub model: Option<String>,
    /// The algorithm of its largest index. With none, every row is scanned.
    pub algorithm: Option<String>,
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
    /// The columns that its rows are ordered by, which a change of the track's key leaves as they
    /// are until the segment is rewritten.
    pub cluster_by: Vec<String>,
    /// The algorithm of its index of the first vector column. With none, every row is scanned.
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
pub async fn info(track: Option<Arc<OpenTrack>>, reader: Reader, commit: CommitId) -> Result<Info> {
    let (mut segments, mut vectors) = (Vec::new(), Vec::new());
    if let Some(track) = &track {
        let table = track.table(&reader).await?;
        // A track can be described without the algorithm that searching it needs.
        if !table.columns.vectors.is_empty() {
            match table.read_indexes(&reader, 0).await {
                Err(error) if error.kind() != ErrorKind::Unsupported => return Err(error),
                _ => {}
            }
        }
        let each = (0..table.segments.len()).map(|at| describe(&table, &reader, at));
        segments = try_join_all(each.collect::<Vec<_>>()).await?;
        vectors.extend(table.track.shape.vectors.iter().map(|it| describe_vectors(&table, it)));
    }
    let (shape, first) = (track.as_ref().map(|it| &it.track.shape), vectors.first());
    let indexes = track.iter().flat_map(|it| &it.track.indexes);
    let index_bytes: u64 = indexes.flat_map(|index| &index.tables).map(|it| it.size).sum();
    Ok(Info {
        commit,
        rows: segments.iter().map(|segment| segment.rows).sum(),
        dim: first.map_or(0, |it| it.dim),
        metric: first.map(|it| it.metric).unwrap_or_default(),
        id: shape.map(|shape| shape.id.clone()),
        vector: first.map(|it| it.name.clone()),
        time: shape.and_then(|shape| shape.time.clone()),
        keywords: shape.and_then(|shape| shape.keywords.clone()),
        embed: first.and_then(|it| it.embed.clone()),
        model: first.and_then(|it| it.model.clone()),
        cluster_by: shape.iter().flat_map(|it| it.order()).map(str::to_owned).collect(),
        schema: track
            .as_ref()
            .map_or_else(|| Arc::new(Schema::empty()), |it| it.columns.all.schema.clone()),
        bytes: index_bytes + segments.iter().map(|segment| segment.bytes).sum::<u64>(),
        vectors,
        segments,
    })
}

fn describe_vectors(table: &Table, shape: &VectorShape) -> VectorInfo {
    let (id, embedding) = (table.track.shape.id_of(&shape.name), shape.embedding.as_ref());
    VectorInfo {
        name: shape.name.clone(),
        dim: shape.dim as usize,
        metric: shape.metric,
        precision: shape.precision,
        optional: shape.optional,
        embed: embedding.map(|it| it.column.clone()),
        model: embedding.map(|it| it.model.clone()),
        algorithm: table
            .track
            .indexes
            .iter()
            .find(|it| it.column == id)
            .map(|it| it.algorithm.clone()),
    }
}

async fn describe(table: &Table, reader: &Reader, at: usize) -> Result<SegmentInfo> {
    let (segment, Table { track, columns, .. }) = (&table.segments[at], table);
    let (hidden, cells) =
        futures::try_join!(segment.all_hidden(reader), table.cells(reader, at, 0))?;
    let entry = &segment.entry;
    let name = |id: &String| {
        track.shape.columns.iter().find(|it| it.id == *id).map_or(id, |it| &it.name).clone()
    };
    let index = columns.vectors.first().and_then(|it| track.index_of(entry, &it.id));
    let sizes = cells.values().map(|rows| rows.difference_len(&hidden)).collect();
    Ok(SegmentInfo {
        rows: u64::from(entry.rows).saturating_sub(hidden.len()),
        hidden: hidden.len(),
        tombstones: entry.tombstones.into(),
        bytes: entry.kept_bytes(),
        cluster_by: entry.order.iter().map(name).collect(),
        algorithm: index.map(|it| it.algorithm.clone()),
        index: index.and_then(|index| describe_index(table, at, index, sizes)),
    })
}

/// `sizes` has the live rows of each cell.
fn describe_index(
    table: &Table,
    at: usize,
    index: &Index,
    mut sizes: Vec<u64>,
) -> Option<IndexInfo> {
    let segment = &table.segments[at];
    let tables = table.index_of(segment, 0)?;
    sizes.retain(|&rows| rows > 0);
    sizes.sort_unstable();
    let moment = |power| sizes.iter().map(|&rows| (rows as f64).powi(power)).sum::<f64>().max(1.0);
    let curve = segment.vectors(0)?.curve();
    Some(IndexInfo {
        address: index.address()?.to_string(),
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
