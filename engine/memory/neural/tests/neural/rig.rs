//! A graph beside a plain map of its rows.

use std::collections::BTreeMap;

use hashlake_neural::{Answer, Config, Feedback, Graph, Mode, Search, Source, Tier};
use hashlake_protocol::kernel::{Kernel, normalize};
use hashlake_protocol::seeded::Rng;
use hashlake_protocol::{Id, IdKind, Metric};

/// A network that an unoptimised build trains in seconds.
pub const SMALL: &str = "[neural]\ngnn_hidden_dim = 8\ngnn_heads = 2\ngnn_dropout = 0.0\n\
    batch_size = 8\nepochs = 2\nlearning_rate = 0.03\nhnsw_ef_construction = 40\n";

pub struct Rig {
    pub graph: Graph,
    pub rows: BTreeMap<Id, Vec<f32>>,
}

pub fn vectors(count: usize, dim: usize, seed: u64) -> Vec<Vec<f32>> {
    let mut rng = Rng::derive("vectors", seed);
    (0..count).map(|_| (0..dim).map(|_| rng.signed()).collect()).collect()
}

pub fn by(mode: Mode) -> Search {
    Search { mode, attention: true, ..Search::default() }
}

impl Rig {
    pub fn new(metric: Metric, config: &str, rows: Vec<Vec<f32>>) -> Self {
        let (track, commit, dim) = ("track".into(), String::new(), rows[0].len());
        let source = Source { vector: None, track, commit, dim, metric, ids: IdKind::Text };
        let graph = Graph::new(source, Config::from_toml(config).unwrap()).unwrap();
        let mut rig = Self { graph, rows: BTreeMap::new() };
        rig.upsert(0, rows);
        rig
    }

    pub fn upsert(&mut self, first: usize, rows: Vec<Vec<f32>>) -> usize {
        let rows: Vec<(Id, _)> = (first..).map(|id| id.to_string().into()).zip(rows).collect();
        let taken = self.graph.stage(rows.iter().map(|(id, it)| (id.into(), &it[..])), 0).unwrap();
        self.graph.link(0, &|_, _| true).unwrap();
        self.rows.extend(rows);
        taken
    }

    pub fn remove(&mut self, ids: impl Iterator<Item = usize>) {
        let ids: Vec<Id> = ids.map(|id| id.to_string().into()).collect();
        let known = ids.iter().filter_map(|id| self.rows.remove(id)).count();
        assert_eq!(self.graph.remove(&ids).unwrap(), known);
        self.graph.link(0, &|_, _| true).unwrap();
    }

    pub fn retier(&mut self, to: Option<Tier>, now: u32) -> usize {
        let mut plan = self.graph.plan_tiers(to, now).unwrap();
        while let Some(ids) = self.graph.wanted(&plan).unwrap() {
            let exact: Vec<_> = ids.iter().flat_map(|id| self.rows[id].clone()).collect();
            self.graph.supply(&mut plan, &exact).unwrap();
        }
        self.graph.retier(plan).unwrap()
    }

    pub fn ask(&self, query: &[f32], mode: Mode) -> Answer {
        self.graph.search(query, &by(mode), 0).unwrap()
    }

    pub fn nearest(&self, query: &[f32], k: usize) -> Vec<Id> {
        let (metric, mut query) = (self.graph.source().metric, query.to_vec());
        if metric == Metric::Cosine {
            normalize(&mut query);
        }
        let score = |row| metric.score(Kernel::best(), &query, row);
        let mut scored: Vec<_> = self.rows.iter().map(|(id, row)| (score(row), id)).collect();
        scored.sort_by(|a, b| b.0.total_cmp(&a.0));
        scored.into_iter().take(k).map(|(_, id)| id.clone()).collect()
    }

    pub fn recall(&self, queries: &[Vec<f32>]) -> f64 {
        let found = queries.iter().map(|query| {
            let (truth, hits) = (self.nearest(query, 10), self.ask(query, Mode::Vector).ids);
            assert_eq!(hits.len(), truth.len());
            assert!(hits.iter().all(|id| self.rows.contains_key(id)));
            hits.iter().filter(|id| truth.contains(id)).count()
        });
        found.sum::<usize>() as f64 / (self.rows.len().min(10) * queries.len()) as f64
    }

    /// Feedback on the 20 nearest rows to each query.
    pub fn feedback(
        &self,
        queries: &[Vec<f32>],
        mut is_right: impl FnMut(&[f32], &[f32]) -> bool,
    ) -> Vec<Feedback> {
        let judge = |query: &Vec<f32>| {
            let near = self.nearest(query, 20).into_iter();
            Feedback::new(query.clone(), near.filter(|id| is_right(query, &self.rows[id])))
        };
        queries.iter().map(judge).collect()
    }

    pub fn export(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.graph.export(&mut bytes, 0).unwrap();
        bytes
    }
}
