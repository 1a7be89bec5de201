//! Centrality: PageRank over the weighted edges.

use std::collections::HashMap;

use hashlake_base::Result;
use serde::Serialize;

use super::Follow;
use crate::Reader;
use crate::edge::Link;
use crate::entity::Record;
use crate::layer::Log;
use crate::topic::{Scored, take_best};

/// The chance that the surfer follows an edge, and does not start anew.
const DAMPING: f64 = 0.85;
/// Iteration ends when the ranks together move by less than this, which takes at most 130 rounds.
const TOLERANCE: f64 = 1e-9;
const MOST_ROUNDS: usize = 200;

/// An entity, and its share of all importance.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Central {
    /// Its id.
    pub id: String,
    /// Its PageRank. Those of all entities sum to 1.
    pub score: f32,
}

impl Reader<'_> {
    /// The `k` most central entities, by the edges that `follow` takes and in its direction. The
    /// first call reads the whole graph, and the ranks are cached.
    pub fn centrality(&self, follow: &Follow, k: usize) -> Result<Vec<Central>> {
        let reader = self.rewound()?;
        let edges = Follow { filter: None, ..follow.clone() };
        let ranks = self.pages.cache.get_or_insert_with(
            self.key(("ranks", &edges, self.clock())),
            || {
                let ranks = reader.page_rank(&edges)?;
                let size = size_of_val(&ranks[..]);
                Ok((ranks, size))
            },
        )?;
        let mut ranks = (*ranks).clone();
        if let Some(filter) = &follow.filter {
            let passed = reader.passing(filter, ranks.iter().map(|it| it.0))?;
            ranks.retain(|it| passed.contains(it.0));
        }
        let best = take_best(&mut ranks, k);
        let names = reader.names(best.iter().map(|it| it.0))?;
        Ok(best.iter().zip(names).map(|(it, name)| Central { id: name.id, score: it.1 }).collect())
    }

    fn page_rank(&self, follow: &Follow) -> Result<Vec<Scored>> {
        // Entities and edges both come in the order of ids, so one pass finds each edge's near end.
        let (expired, mut ids, mut numbers) = (self.expired()?, Vec::new(), Vec::new());
        self.each_newest(Log::Entities, |key, value| {
            let record = Record::decode(value)?;
            if !record.body.is_empty() && !expired.contains(record.number) {
                ids.push(crate::entity::id_of(key)?.to_owned());
                numbers.push(record.number);
            }
            Ok(())
        })?;
        let places: HashMap<u32, usize> = numbers.iter().copied().zip(0..).collect();
        let (mut edges, mut spread, mut near) = (Vec::new(), vec![0.0; ids.len()], 0);
        self.each_newest(Log::Edges, |key, value| {
            let link = Link::decode(key, value)?;
            near += ids[near..].iter().take_while(|id| id.as_str() < link.near).count();
            let taken = follow.direction.ways().contains(&link.outgoing)
                && (follow.types.is_empty() || follow.types.iter().any(|kind| kind == link.kind))
                && ids.get(near).is_some_and(|id| id == link.near);
            let weight = follow.weigh(&link, self.now)?.filter(|&weight| taken && weight > 0.0);
            if let (Some(weight), Some(&far)) = (weight, places.get(&link.far_number)) {
                edges.push((near, far, weight));
                spread[near] += weight;
            }
            Ok(())
        })?;

        let count = ids.len() as f64;
        let mut ranks = vec![1.0 / count; ids.len()];
        for _ in 0..MOST_ROUNDS {
            let mut next = vec![0.0; ranks.len()];
            for &(near, far, weight) in &edges {
                next[far] += DAMPING * ranks[near] * (weight / spread[near]);
            }
            // What no edge carried, a dead end's rank included, is shared out evenly.
            let share = (1.0 - next.iter().sum::<f64>()) / count;
            next.iter_mut().for_each(|rank| *rank += share);
            let moved: f64 = ranks.iter().zip(&next).map(|(old, new)| (old - new).abs()).sum();
            ranks = next;
            if moved < TOLERANCE {
                break;
            }
        }
        Ok(numbers.into_iter().zip(ranks).map(|(number, rank)| (number, rank as f32)).collect())
    }
}
