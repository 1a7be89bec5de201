//! The settings of a graph. `docs/neural.md` explains each.

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::image::PAGE;
use crate::{Error, Result};

const MAX_BYTES: usize = 64 << 10;

/// How to build, train and compress a graph. A graph keeps the settings that it was built with.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(alias = "ruvector")]
    pub(crate) neural: Neural,
    #[serde(alias = "tensor_compress")]
    pub(crate) tiers: Tiers,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Neural {
    #[serde(skip_serializing)]
    pub embedding_dim: Option<usize>,
    pub max_nodes: usize,
    pub hnsw_m: usize,
    pub hnsw_ef_construction: usize,
    pub hnsw_ef_search: usize,
    pub hnsw_ml: Option<f64>,
    pub gnn_layers: usize,
    pub gnn_hidden_dim: usize,
    pub gnn_heads: usize,
    pub gnn_dropout: f64,
    pub rerank_depth: usize,
    pub edge_decay_halflife_s: Option<f64>,
    #[serde(skip_serializing)]
    mmap_path: Option<PathBuf>,
    #[serde(skip_serializing)]
    page_size: usize,
    pub flush_interval_ms: u64,
    pub prefetch_depth: usize,
    pub learning_rate: f64,
    pub node_learning_rate: f64,
    pub temperature: f64,
    pub batch_size: usize,
    pub negative_samples: usize,
    pub epochs: usize,
    pub local_steps: usize,
    pub propagate_updates: bool,
    pub learn_on_insert: bool,
}

impl Default for Neural {
    fn default() -> Self {
        Self {
            embedding_dim: None,
            max_nodes: 100_000_000,
            hnsw_m: 16,
            hnsw_ef_construction: 100,
            hnsw_ef_search: 64,
            hnsw_ml: None,
            gnn_layers: 2,
            gnn_hidden_dim: 64,
            gnn_heads: 4,
            gnn_dropout: 0.3,
            rerank_depth: 100,
            edge_decay_halflife_s: None,
            mmap_path: None,
            page_size: PAGE,
            flush_interval_ms: 1000,
            prefetch_depth: 1,
            learning_rate: 0.002,
            node_learning_rate: 20.0,
            temperature: 0.07,
            batch_size: 64,
            negative_samples: 24,
            epochs: 20,
            local_steps: 3,
            propagate_updates: false,
            learn_on_insert: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Tiers {
    pub hot_threshold: f64,
    pub warm_threshold: f64,
    pub cool_threshold: f64,
    pub cold_threshold: f64,
    #[serde(skip_serializing)]
    pq_subvectors: Option<usize>,
    pub pq8_centroids: usize,
    pub pq4_centroids: usize,
    pub outlier_threshold: f64,
    pub entropy_coder: EntropyCoder,
    pub residual_bits: usize,
    pub recompress_interval_s: u64,
    pub access_decay_halflife_s: f64,
    pub promotion_threshold: f64,
    pub demotion_threshold: f64,
    pub decompress_cache_size_mb: usize,
    pub prefetch_neighbors: bool,
    pub codebook_sample_size: usize,
    pub codebook_iterations: usize,
    pub codebook_update_freq: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum EntropyCoder {
    Ans,
    None,
}

impl Default for Tiers {
    fn default() -> Self {
        Self {
            hot_threshold: 0.8,
            warm_threshold: 0.4,
            cool_threshold: 0.1,
            cold_threshold: 0.01,
            pq_subvectors: None,
            pq8_centroids: 256,
            pq4_centroids: 16,
            outlier_threshold: 2.5,
            entropy_coder: EntropyCoder::Ans,
            residual_bits: 4,
            recompress_interval_s: 300,
            access_decay_halflife_s: 3600.0,
            promotion_threshold: 1.5,
            demotion_threshold: 0.5,
            decompress_cache_size_mb: 64,
            prefetch_neighbors: true,
            codebook_sample_size: 4096,
            codebook_iterations: 8,
            codebook_update_freq: 10_000,
        }
    }
}

impl Config {
    /// Reads the TOML sections `[neural]` and `[tiers]`. A key that is left out keeps its default.
    pub fn from_toml(text: &str) -> Result<Self> {
        if text.len() > MAX_BYTES {
            return Err(Error::invalid(format!("the settings are over {MAX_BYTES} bytes long")));
        }
        let config: Self = toml::from_str(text).map_err(|why| {
            let before = &text.as_bytes()[..why.span().map_or(0, |it| it.start.min(text.len()))];
            let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
            Error::invalid(format!("line {line} of the settings: {}", why.message()))
        })?;
        if config.tiers.pq_subvectors.is_some() {
            tracing::warn!("pq_subvectors is not used: the tiers' sizes decide it");
        }
        config.check().map(|()| config)
    }

    /// The setting `mmap_path`: where the process that builds the graph is to keep it.
    pub fn path(&self) -> Option<&Path> {
        self.neural.mmap_path.as_deref()
    }

    pub(crate) fn check(&self) -> Result<()> {
        let Self { neural, tiers } = self;
        macro_rules! limits {
            ($($section:ident.$key:ident: $range:expr,)*) => {
                $(within(stringify!($key), &$section.$key, $range)?;)*
            };
        }
        limits! {
            neural.max_nodes: 1..=u32::MAX as usize - 1,
            neural.hnsw_m: 2..=256,
            neural.hnsw_ef_construction: 1..=10_000,
            neural.hnsw_ef_search: 1..=crate::MAX_K,
            neural.gnn_layers: 0..=8,
            neural.gnn_hidden_dim: 2..=1024,
            neural.gnn_heads: 1..=16,
            neural.gnn_dropout: 0.0..=0.9,
            neural.rerank_depth: 1..=crate::MAX_K,
            neural.page_size: PAGE..=PAGE,
            neural.learning_rate: 0.0..=10.0,
            neural.node_learning_rate: 0.0..=1e4,
            neural.temperature: 1e-3..=100.0,
            neural.batch_size: 1..=4096,
            neural.negative_samples: 1..=256,
            neural.epochs: 1..=10_000,
            neural.local_steps: 1..=100,
            tiers.hot_threshold: tiers.warm_threshold..=1e9,
            tiers.warm_threshold: tiers.cool_threshold..=1e9,
            tiers.cool_threshold: tiers.cold_threshold..=1e9,
            tiers.cold_threshold: 0.0..=1e9,
            tiers.pq8_centroids: 2..=256,
            tiers.pq4_centroids: 2..=16,
            tiers.outlier_threshold: 0.0..=1e9,
            tiers.residual_bits: 1..=6,
            tiers.access_decay_halflife_s: 1.0..=1e12,
            tiers.promotion_threshold: 1.0..=1e9,
            tiers.demotion_threshold: 0.0..=1.0,
            tiers.decompress_cache_size_mb: 0..=1 << 20,
            tiers.codebook_sample_size: 1..=1_000_000,
            tiers.codebook_iterations: 1..=1000,
        }
        neural.hnsw_ml.map_or(Ok(()), |it| within("hnsw_ml", &it, 0.0..=2.0))?;
        let half_life = neural.edge_decay_halflife_s;
        half_life.map_or(Ok(()), |it| within("edge_decay_halflife_s", &it, 1.0..=1e12))
    }
}

fn within<T: PartialOrd + Debug>(key: &str, value: &T, range: RangeInclusive<T>) -> Result<()> {
    if range.contains(value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(Error::invalid(format!("{key} is {value:?}, and must be from {least:?} to {most:?}")))
}
