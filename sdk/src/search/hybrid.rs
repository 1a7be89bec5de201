//! Hybrid search: the vector and keyword rankings, fused by reciprocal rank.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Scored, Search, Top};
use crate::Result;
use crate::read::Reader;
use crate::table::Loaded;

/// Each ranking is followed to this many times `k`.
const DEPTH: usize = 2;
/// The row at rank `r` of a ranking, from 1, gains `1 / (DAMPING + r)`.
const DAMPING: f32 = 60.0;

impl Search {
    /// The best rows of each query with these words, best first.
    pub(super) async fn fuse(self, reader: &Reader, words: &str) -> Result<Vec<Vec<Scored>>> {
        let (k, deep) = (self.k, Arc::new(Self { k: DEPTH * self.k, ..self }));
        let table = &deep.table;
        // A row that only its words recommend is behind every row with a better keyword rank. So no
        // more than `k` need be read, and those before the vector ranking is known.
        let by_words = async {
            let hits = table.rank_words(reader, words, deep.k, deep.allowed.clone()).await?;
            Ok((table.load_hits(reader, &hits[..k.min(hits.len())]).await?, hits))
        };
        let ((leaders, hits), by_vector) = futures::try_join!(by_words, deep.clone().run(reader))?;

        let gain = |place: usize| (DAMPING + 1.0 + place as f32).recip();
        let gains: HashMap<_, _> =
            hits.iter().enumerate().map(|(at, hit)| ((hit.source, hit.doc), gain(at))).collect();
        let key = |row: &Loaded| (row.at.home.segment, row.at.position());
        let fuse = |nearest: Vec<Scored>| {
            let mut rows: HashMap<_, _> =
                leaders.iter().map(|it| (key(&it.row), (it.row.clone(), 0.0))).collect();
            rows.extend(
                nearest.into_iter().enumerate().map(|(at, it)| (key(&it.row), (it.row, gain(at)))),
            );
            let mut top = Top::new(0, k);
            for (key, (row, gain)) in rows {
                top.offer(table, gain + gains.get(&key).unwrap_or(&0.0), || row);
            }
            top.into_sorted(table)
        };
        Ok(by_vector.into_iter().map(fuse).collect())
    }
}
