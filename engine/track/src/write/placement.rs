//! Chooses the index for a segment's rows: the track's own, a rebalanced child of that, or a new
//! one.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use hashlake_base::{ErrorKind, Result};
use hashlake_protocol::Checksum;
use hashlake_protocol::kernel::Kernel;
use hashlake_protocol::pack::{Pack, Stored};
use hashlake_protocol::seeded::Rng;
use hashlake_protocol::segment::Curve;
use hashlake_protocol::spatial::{
    IndexTables, Kind, Modality, SpatialIndex, Step, Training, sample_size,
};
use hashlake_protocol::track::{Index, VectorShape};

use super::index_spec::MIN_ROWS_IF_ASKED;
use super::{IndexSpec, Spool};
use crate::Budget;
use crate::store::WriteContext;
use crate::table::load_index;

/// An index has drifted once the cell of a typical row holds this many times the mean number of
/// rows.
const MAX_IMBALANCE: f64 = 2.0;
/// The sample size for measuring that.
const JUDGING_ROWS: usize = 8192;
/// The rows held out as queries, to measure recall.
const QUERIES: usize = 512;
const SEED: u64 = 0;

/// How a segment's indexes are chosen. By default, each column has the track's index if that suits
/// the rows, and otherwise a new one.
#[derive(Clone, Default)]
pub(crate) struct IndexChoice {
    /// The id of a column whose index is to be trained from scratch.
    pub fresh: Option<String>,
    /// The indexes to use for their columns.
    pub given: Vec<Placement>,
}

/// An index to place rows with.
#[derive(Clone)]
pub(crate) struct Placement {
    pub index: Index,
    pub tables: IndexTables,
    /// The index's objects, if they are new.
    pub packs: Vec<Pack>,
    /// An upper bound on the segment's recall curve, where its own rows would overstate the recall.
    pub ceiling: Option<Curve>,
}

/// What is known of a segment's index before its rows are looked at.
pub(super) enum IndexInput {
    Given(Box<Placement>),
    Spec {
        /// The column's id.
        column: String,
        spec: IndexSpec,
        /// The index that the track's writers use.
        current: Option<Box<Index>>,
        /// Its tables, if it is of the right kind and size.
        reusable: Option<IndexTables>,
    },
}

impl IndexChoice {
    /// For a column, given with its id, in which `rows` rows have a vector. `None` if it is to have
    /// no index. `indexes` are the track's.
    pub(super) async fn prepare(
        &self,
        context: &WriteContext,
        (shape, column): (&VectorShape, &str),
        rows: usize,
        indexes: &[Index],
    ) -> Result<Option<IndexInput>> {
        let given = self.given.iter().find(|it| it.index.column == column);
        if let Some(given) = given.filter(|_| rows >= MIN_ROWS_IF_ASKED) {
            return Ok(Some(IndexInput::Given(Box::new(given.clone()))));
        }
        let parent = indexes.iter().find(|it| it.column == column);
        let current = parent.filter(|_| self.fresh.as_deref() != Some(column));
        let Some(spec) = IndexSpec::for_rows(shape, rows, current.is_some()) else {
            return Ok(None);
        };
        let reusable = match current.filter(|index| spec.may_reuse(index, rows)) {
            // The cache may hold an index that has since been replaced and collected.
            Some(index) => {
                match futures::try_join!(
                    load_index(&context.reader, shape, index),
                    context.is_kept(&index.tables)
                ) {
                    Err(error) if error.kind() == ErrorKind::Expired => None,
                    loaded => loaded.map(|(tables, is_kept)| is_kept.then_some(tables))?,
                }
            }
            None => None,
        };
        Ok(Some(IndexInput::Spec {
            column: column.to_owned(),
            spec,
            current: parent.cloned().map(Box::new),
            reusable,
        }))
    }
}

impl IndexInput {
    /// The index, and vectors that it was not trained on, to measure its recall with.
    pub fn settle(
        self,
        shape: &VectorShape,
        spool: &Spool,
        (stamp, budget): (u64, &Budget),
    ) -> Result<(Placement, Vec<f32>)> {
        let (metric, dim) = (shape.metric, shape.dim as usize);
        let (column, spec, current, reusable) = match self {
            Self::Given(placement) => {
                return Ok((*placement, sample(spool, shape, 4 * QUERIES)?.1));
            }
            Self::Spec { column, spec, current, reusable } => {
                (column, spec, current.map(|it| *it), reusable)
            }
        };
        let size = sample_size(spec.kind().unwrap_or(Kind::Ivf), spec.cells);
        let size = size.min(budget.sample() / (4 * dim)).max(spec.cells.min(1 << 16) as usize);
        let (sample, queries) = sample(spool, shape, size)?;

        let mut indexes = Vec::new();
        if let Some((index, tables)) = current.as_ref().zip(reusable) {
            if spec.fits(&tables.indexes()[0], &sample) {
                let placement =
                    Placement { index: index.clone(), tables, packs: Vec::new(), ceiling: None };
                return Ok((placement, queries));
            }
            indexes.extend(spec.step(&tables.indexes()[0], &sample)?);
        }
        for table in indexes.len()..spec.tables as usize {
            let (cells, seed, kernel) = (spec.cells, SEED + table as u64, Kernel::best());
            let mut index = Training { metric, dim, sample: &sample, cells, seed, kernel }
                .run(&spec.algorithm)?;
            if let Some(parent) = current.as_ref().and_then(|it| it.tables.get(table)) {
                index = index.with_parent(parent.address);
            }
            // A sample of few distinct rows can give index tables that are identical, or whose keys
            // differ in width. Those are dropped.
            let suits = |other: &SpatialIndex| {
                other.bits() == index.bits() && other.object().params != index.object().params
            };
            if indexes.iter().all(suits) {
                indexes.push(index);
            }
        }
        Ok((
            Placement::new(
                column,
                indexes,
                spec.replicate_probes,
                spool.count(shape) as u64,
                stamp,
            )?,
            queries,
        ))
    }
}

impl Placement {
    /// A new index of the column with this id, of one or more tables, sized for `rows` rows.
    pub fn new(
        column: String,
        indexes: Vec<SpatialIndex>,
        replicate_probes: u32,
        rows: u64,
        stamp: u64,
    ) -> Result<Self> {
        let pack =
            |bytes: Vec<u8>| Pack { stored: Stored::plain(&bytes, stamp), bytes: bytes.into() };
        let packs: Vec<Pack> = indexes.iter().map(SpatialIndex::encode).map(pack).collect();
        let modality = Modality {
            tables: indexes.len() as u32,
            replicate_probes,
            ..Modality::of(&indexes[0])
        };
        let index = Index {
            column,
            modality: modality.to_string(),
            algorithm: indexes[0].algorithm().to_owned(),
            tables: packs.iter().map(|pack| pack.stored).collect(),
            rows,
        };
        let tables = IndexTables::new(
            &index.modality,
            &index.algorithm,
            indexes.into_iter().map(Arc::new).collect(),
        )?;
        Ok(Self { index, tables, packs, ceiling: None })
    }

    /// The first index table, which decides the cell in which each row is at home.
    pub fn home(&self) -> &SpatialIndex {
        &self.tables.indexes()[0]
    }

    /// Whether rows are listed in more cells than their home.
    pub fn has_replica_lists(&self) -> bool {
        self.tables.modality() != Modality::of(self.home())
    }
}

impl IndexSpec {
    /// Rows that have drifted from an index crowd into a few of its cells.
    fn fits(&self, index: &SpatialIndex, sample: &[f32]) -> bool {
        if self.fixed && !(self.cells..2 * self.cells).contains(&index.cells()) {
            return false;
        }
        let keys = index.keys(&sample[..sample.len().min(JUDGING_ROWS * index.dim())]);
        let mut counts = HashMap::new();
        keys.iter().for_each(|key| *counts.entry(key).or_insert(0u64) += 1);
        let pairs: u64 = counts.values().map(|count| count * (count - 1)).sum();
        let imbalance = pairs as f64 / (keys.len() as f64).powi(2) * index.cells() as f64;
        self.kind() == Some(Kind::Lsh) || imbalance <= MAX_IMBALANCE
    }

    /// A child of `index`, with heavy cells split and light ones merged, if that fits the sample
    /// and most rows keep their centroid. It takes a fraction of the work of training anew.
    fn step(&self, index: &SpatialIndex, sample: &[f32]) -> Result<Option<SpatialIndex>> {
        if self.kind() != Some(Kind::Ivf) || self.fixed || self.tables > 1 {
            return Ok(None);
        }
        let (keys, mut sizes) = (index.keys(sample), vec![0; index.cells() as usize]);
        keys.iter().for_each(|&key| sizes[key as usize] += 1);
        let step = Step::plan(&sizes, keys.len() as u64 / self.cells);
        if step.split.keys().map(|&key| sizes[key as usize]).sum::<u64>() > keys.len() as u64 / 2 {
            return Ok(None);
        }
        let mut heavy = BTreeMap::<u64, Vec<f32>>::new();
        for (row, key) in
            sample.chunks(index.dim()).zip(keys).filter(|(_, key)| step.split.contains_key(key))
        {
            heavy.entry(key).or_default().extend(row);
        }
        Ok(Some(step.apply(index, &heavy, SEED)?).filter(|child| self.fits(child, sample)))
    }
}

/// Vectors to train on, in random order, and others, all distinct, to hold out as queries.
fn sample(spool: &Spool, shape: &VectorShape, wanted: usize) -> Result<(Vec<f32>, Vec<f32>)> {
    let source = spool.source(shape).expect("a column is indexed only if rows have it");
    let dim = source.dim;
    let (rows, mut rng) = (spool.count(shape), Rng::derive("hashlake sample", SEED));
    let count = rows.min(wanted + 2 * QUERIES);
    let start = |part: usize| (part as u128 * rows as u128 / count as u128) as usize;
    let place = |part| start(part) + rng.below((start(part + 1) - start(part)) as u64) as usize;
    let mut vectors = spool.nth_vectors(source, (0..count).map(place))?;
    for last in (1..count).rev() {
        let (before, from_last) = vectors.split_at_mut(last * dim);
        if let Some(other) = before.chunks_exact_mut(dim).nth(rng.below(last as u64 + 1) as usize) {
            other.swap_with_slice(&mut from_last[..dim]);
        }
    }
    let (mut queries, mut seen) = (Vec::new(), HashSet::new());
    while seen.len() < QUERIES && vectors.len() > count * dim * 3 / 4 {
        let query = vectors.split_off(vectors.len() - dim);
        if seen.insert(Checksum::of(bytemuck::cast_slice(&query))) {
            queries.extend(query);
        }
    }
    Ok((vectors, queries))
}
