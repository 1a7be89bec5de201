//! Chooses and stores indexes before the segments that will share them are written.

use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::track::{Index, Shape};

use super::{IndexChoice, Placement, Spool};
use crate::Work;
use crate::store::WriteContext;

/// With a smaller sample, no shared index is trained, and each segment chooses its own.
const MIN_SAMPLE: usize = 256;

impl IndexChoice {
    /// For each vector column that needs one, the stored index for `rows` rows like those of
    /// `sample`, and vectors that it was not trained on. `current` has the track's indexes.
    pub async fn store_shared(
        &self,
        context: &WriteContext,
        shape: &Shape,
        sample: Spool,
        rows: u64,
        current: &[Index],
    ) -> Result<Vec<(Index, Vec<f32>)>> {
        let (WriteContext { reader, uploads, .. }, sample) = (context, Arc::new(sample));
        let mut stored = Vec::new();
        for vectors in shape.vectors.iter().filter(|it| sample.count(it) >= MIN_SAMPLE) {
            let rows =
                (u128::from(rows) * sample.count(vectors) as u128 / sample.rows() as u128) as u64;
            let column = (vectors, shape.id_of(&vectors.name));
            let Some(input) = self.prepare(context, column, rows as usize, current).await? else {
                continue;
            };
            let (vectors, sample) = (vectors.clone(), sample.clone());
            let (stamp, budget) = (uploads.stamp(), reader.budget().clone());
            let settle = move || input.settle(&vectors, &sample, (stamp, &budget));
            let (Placement { mut index, packs, .. }, queries) =
                reader.cpu().run(Work::HEAVY, settle).await?;
            if !packs.is_empty() {
                index.rows = rows;
            }
            try_join_all(packs.into_iter().map(|it| uploads.put(&it.stored.key(), it.bytes)))
                .await?;
            stored.push((index, queries));
        }
        Ok(stored)
    }
}
