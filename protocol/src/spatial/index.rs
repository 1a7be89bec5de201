//! A SpatialIndex object, loaded and ready to assign rows to cells and choose a query's probes.

use std::fmt;

use rayon::prelude::*;

use super::{Kind, Object, Partition, Probe, kmeans::TASK_ROWS, object::malformed, registry};
use crate::{Address, Metric, Result, cbor, kernel::Kernel};

/// A function from vectors to cells that every writer and reader computes alike.
///
/// Vectors are given as they are stored: an index normalises them if its metric needs that.
/// The methods that take vectors panic if their length is not [`dim`](Self::dim).
pub struct SpatialIndex {
    object: Object,
    partition: Box<dyn Partition>,
    kernel: Kernel,
}

impl SpatialIndex {
    /// Checks an object and loads it with the algorithm that it names.
    pub fn new(object: Object) -> Result<Self> {
        object.check()?;
        let partition = registry::find(&object.algorithm)?.load(&object)?;
        let (cells, bits) = (partition.cells(), object.bits);
        if !(1..=1 << bits).contains(&cells) {
            return Err(malformed(format!("it has {cells} cells for keys of {bits} bits")));
        }
        Ok(Self { object, partition, kernel: Kernel::best() })
    }

    /// Reads a stored object.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Self::new(Object::decode(bytes)?)
    }

    /// The object's canonical bytes.
    pub fn encode(&self) -> Vec<u8> {
        cbor::encode(&self.object)
    }

    /// The address of [`encode`](Self::encode), computed anew on each call.
    pub fn address(&self) -> Address {
        Address::of(&self.encode())
    }

    /// The same index on another kernel. No key changes.
    pub fn with_kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// The same function, recorded as the successor of `parent`.
    pub fn with_parent(mut self, parent: Address) -> Self {
        self.object.parents = vec![parent];
        self
    }

    /// The object's fields.
    pub fn object(&self) -> &Object {
        &self.object
    }

    /// The name of its algorithm.
    pub fn algorithm(&self) -> &str {
        &self.object.algorithm
    }

    /// The family of its algorithm, if that is built in.
    pub fn kind(&self) -> Option<Kind> {
        Kind::of(self.algorithm()).map(|(kind, _)| kind)
    }

    /// The length of a vector.
    pub fn dim(&self) -> usize {
        self.object.dim
    }

    /// The similarity metric.
    pub fn metric(&self) -> Metric {
        self.object.metric
    }

    /// The width of a key, in bits.
    pub fn bits(&self) -> u32 {
        self.object.bits
    }

    /// How many cells there are. Every key is below this, but under LSH most cells are empty.
    pub fn cells(&self) -> u64 {
        self.partition.cells()
    }

    /// The indexes that it was made from. Only the first counts for lineage.
    pub fn parents(&self) -> &[Address] {
        &self.object.parents
    }

    /// The centroid of a cell. Under cosine it has length 1, or for IMI each half has. LSH has
    /// none.
    pub fn centroid(&self, key: u64) -> Option<Vec<f32>> {
        if key < self.cells() { self.partition.centroid(key) } else { None }
    }

    /// The cell of one vector.
    pub fn key(&self, vector: &[f32]) -> u64 {
        assert_eq!(vector.len(), self.dim(), "a vector of the wrong length");
        self.partition.keys(self.kernel, vector)[0]
    }

    /// The cell of each row, computed on the current thread pool.
    pub fn keys(&self, rows: &[f32]) -> Vec<u64> {
        assert!(rows.len().is_multiple_of(self.dim()), "rows of the wrong length");
        let tasks = rows.par_chunks(TASK_ROWS * self.dim());
        tasks.map(|rows| self.partition.keys(self.kernel, rows)).collect::<Vec<_>>().concat()
    }

    /// Replaces `keys` by the `count` cells nearest to `query`, nearest first, or by all if there
    /// are fewer. A greater count extends the same list.
    pub fn probes(&self, query: &[f32], count: usize, keys: &mut Vec<u64>) {
        self.probes_within(query, count, u32::MAX, keys);
    }

    /// As [`probes`](Self::probes), but LSH flips at most `max_hamming` bits of the query's key.
    pub fn probes_within(
        &self,
        query: &[f32],
        count: usize,
        max_hamming: u32,
        keys: &mut Vec<u64>,
    ) {
        assert_eq!(query.len(), self.dim(), "a query of the wrong length");
        keys.clear();
        let count = self.cells().min(count as u64) as usize;
        if count > 0 {
            self.partition.probes(self.kernel, query, Probe { count, max_hamming }, keys);
        }
    }

    /// The most probes that `max_hamming` allows.
    pub fn reachable(&self, max_hamming: u32) -> u64 {
        if !self.partition.flips_bits() {
            return self.cells();
        }
        let bits = u128::from(self.bits());
        let choices = (1..=bits.min(max_hamming.into())).scan(1, |ways, flips| {
            *ways = *ways * (bits + 1 - flips) / flips;
            Some(*ways as u64)
        });
        1 + choices.sum::<u64>()
    }
}

impl fmt::Debug for SpatialIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SpatialIndex").field(&self.object).finish()
    }
}
