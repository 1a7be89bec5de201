//! Chooses and stores an index before the segments that will share it are written.

use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::track::{Index, Shape};

use super::{IndexChoice, Placement, Spool};
use crate::Work;
use crate::store::WriteContext;

/// With a smaller sample, no shared index is trained, and each segment chooses its own.
const MIN_SAMPLE: usize = 256;

impl IndexChoice {
    /// The stored index for `rows` rows like those of `sample`, and vectors that it was not trained
    /// on. `None` if so few need no index.
    pub async fn store_shared(
        self,
        context: &WriteContext,
        shape: &Shape,
        sample: Spool,
        rows: u64,
        current: Option<&Index>,
    ) -> Result<Option<(Index, Vec<f32>)>> {
        let WriteContext { reader, uploads, .. } = context;
        let input = self.prepare(context, shape, rows as usize, current).await?;
        let Some(input) = input.filter(|_| sample.rows() >= MIN_SAMPLE) else {
            return Ok(None);
        };
        let (shape, current) = (shape.clone(), current.cloned());
        let (stamp, budget) = (uploads.stamp(), reader.budget().clone());
        let settle = move || input.settle(&shape, &sample, current.as_ref(), (stamp, &budget));
        let (Placement { mut index, packs, .. }, queries) =
            reader.cpu().run(Work::HEAVY, settle).await?;
        if !packs.is_empty() {
            index.rows = rows;
        }
        try_join_all(packs.into_iter().map(|it| uploads.put(&it.stored.key(), it.bytes))).await?;
        Ok(Some((index, queries)))
    }
}
