//! Hybrid search: the vector and keyword rankings, fused by reciprocal rank.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Scored, Search, Top};
use crate::Result;
use crate::read::Reader;

/// The row at rank `r` of a ranking, from 1, gains `1 / (DAMPING + r)`.
const DAMPING: f32 = 60.0;
/// Shallower rankings would seldom meet, and a row that both put high could lose to any other.
const MIN_DEPTH: usize = 10;

impl Search {
    /// The best rows of each query with these words, best first. The two searches share round trips.
    pub(super) async fn fuse(self, reader: &Reader, words: &str) -> Result<Vec<Vec<Scored>>> {
        let (table, k, depth) = (self.table.clone(), self.k, self.k.max(MIN_DEPTH));
        let by_words = table.search_words(reader, words, depth, self.allowed.clone());
        let by_vector = Arc::new(Self { k: depth, ..self }).run(reader);
        let (by_words, by_vector) = futures::try_join!(by_words, by_vector)?;
        let fuse = |nearest: Vec<Scored>| {
            let mut gains = HashMap::new();
            for ranking in [&nearest, &by_words] {
                for (rank, Scored { row, .. }) in (1..).zip(ranking) {
                    let place = (row.at.home.segment, row.at.position());
                    gains.entry(place).or_insert((row, 0.0)).1 += (DAMPING + rank as f32).recip();
                }
            }
            let mut top = Top::new(0, k);
            gains.into_values().for_each(|(row, gain)| top.offer(&table, gain, || row.clone()));
            top.into_sorted(&table)
        };
        Ok(by_vector.into_iter().map(fuse).collect())
    }
}
