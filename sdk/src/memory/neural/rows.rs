//! Feeds a graph from its track: the rows that changed, and the exact vectors that a change of
//! tiers needs.

use std::collections::HashSet;

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_array::{Array, ArrayRef, RecordBatch};
use futures::TryStreamExt;
use hashlake_neural::Tier;
use hashlake_track::table::{find_vector, ids_in};

use super::state::{GraphWriter, Job};
use crate::{ChangeKind, Difference, Error, ErrorKind, Id, Result, Scan, Stage, Store};

/// What a graph took in from its track.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CaughtUp {
    /// The rows that are new, or have a new vector.
    pub upserted: usize,
    /// The rows that are gone.
    pub deleted: usize,
}

impl GraphWriter {
    /// Gives the graph the rows of the store's snapshot.
    pub async fn catch_up(&mut self) -> Result<CaughtUp> {
        let (commit, mut done) = (self.store.commit_id().await?, CaughtUp::default());
        if self.state().commit == Some(commit) {
            return Ok(done);
        }
        let known = self.graph().source().commit.clone();
        if known != commit.to_string() {
            let pinned = self.store.pinned().await?;
            // Mark the graph as at no commit, so that after an interruption every row is compared.
            self.state().commit = None;
            self.graph().advance(String::new());
            match Box::pin(self.take_differences(&pinned, &known, &mut done)).await {
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Expired) => {
                    Box::pin(self.take_all(&pinned, &mut done)).await?;
                }
                taken => taken?,
            }
            let reporter = self.store.checkout.shared.settings.reporter.clone();
            self.run(move |graph, job| {
                graph.link(job.now, &|done, total| {
                    reporter.report(Stage::Linking, done, total);
                    !job.is_cancelled()
                })
            })
            .await?;
            let commit = pinned.commit_id().await?;
            self.graph().advance(commit.to_string());
            self.state().commit = Some(commit);
            return self.flush_if_due().await.map(|()| done);
        }
        self.state().commit = Some(commit);
        Ok(done)
    }

    async fn take_differences(
        &mut self,
        to: &Store,
        from: &str,
        done: &mut CaughtUp,
    ) -> Result<()> {
        if from.is_empty() {
            return Err(Error::not_found("the graph is at no commit"));
        }
        let (vector, mut differences) =
            (self.names(to).await?.1, to.diff(from, to.commit_id().await?).await?);
        while let Some(difference) = differences.try_next().await? {
            match difference {
                Difference::Rows { track, kind, ids, rows } if track == to.track_name() => {
                    match kind {
                        ChangeKind::Removed => done.deleted += self.remove(ids).await?,
                        _ => self.stage(ids, rows[&vector].clone(), done).await?,
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn take_all(&mut self, store: &Store, done: &mut CaughtUp) -> Result<()> {
        let missing = (store.info().await?.rows as usize).saturating_sub(self.graph().rows());
        let unseen = self.run(move |graph, _| {
            graph.reserve(missing)?;
            Ok(HashSet::<Id>::from_iter(graph.ids()?.cloned()))
        });
        let (mut unseen, (id, vector)) = (unseen.await?, self.names(store).await?);
        let mut batches = store.scan(&Scan::new().select([id, vector])).await?;
        while let Some(batch) = batches.try_next().await? {
            let ids = ids_in(batch.column(0))?;
            ids.iter().for_each(|id| _ = unseen.remove(id));
            self.stage(ids, batch.column(1).clone(), done).await?;
        }
        let mut gone = Vec::from_iter(unseen);
        gone.sort_unstable();
        done.deleted += self.remove(gone).await?;
        Ok(())
    }

    /// Takes in some rows as they now are. One that has no vector leaves the graph.
    async fn stage(&mut self, ids: Vec<Id>, vectors: ArrayRef, done: &mut CaughtUp) -> Result<()> {
        let nulls = vectors.logical_nulls();
        let has = move |row: usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        let lacking = (0..ids.len()).filter(|&row| !has(row)).map(|row| ids[row].clone());
        let lacking = Vec::from_iter(lacking);
        if lacking.len() < ids.len() {
            let stage = move |graph: &mut hashlake_neural::Graph, job: &Job| {
                let (elements, dim) = elements(&vectors);
                let rows = ids.iter().map(Into::into).zip(elements.chunks(dim)).enumerate();
                graph.stage(rows.filter_map(|(at, row)| has(at).then_some(row)), job.now)
            };
            done.upserted += self.run(stage).await?;
        }
        if !lacking.is_empty() {
            done.deleted += self.remove(lacking).await?;
        }
        Ok(())
    }

    async fn remove(&mut self, ids: Vec<Id>) -> Result<usize> {
        self.run(move |graph, _| graph.remove(&ids)).await
    }

    pub async fn retier(&mut self, all_to: Option<Tier>) -> Result<usize> {
        let commit = self.graph().source().commit.clone();
        let store = self.store.at(commit.as_str()).await?;
        let vector = self.names(&store).await?.1;
        let mut plan = self.run(move |graph, job| graph.plan_tiers(all_to, job.now)).await?;
        while let Some(ids) = self.graph().wanted(&plan)? {
            let rows: RecordBatch = store.get_columns(ids, [&vector]).await?;
            let supply = move |graph: &mut hashlake_neural::Graph, _: &Job| {
                graph.supply(&mut plan, elements(rows.column(1)).0).map(|()| plan)
            };
            plan = self.run(supply).await?;
        }
        let encoded = self.run(|graph, _| graph.retier(plan)).await?;
        self.flush().await.map(|_| encoded)
    }

    /// The names of the track's id column, and of the graph's vector column.
    async fn names(&mut self, store: &Store) -> Result<(String, String)> {
        let vector = self.graph().source().vector.clone();
        let track = store.checkout.read_track().await?;
        let shape = &track.ok_or_else(|| Error::not_found("the store has no track"))?.shape;
        Ok((shape.id.clone(), shape.vectors[find_vector(shape, vector.as_deref())?].name.clone()))
    }
}

/// The elements of a column of vectors, row after row, and how many make a row.
fn elements(vectors: &ArrayRef) -> (&[f32], usize) {
    let vectors = vectors.as_fixed_size_list();
    (vectors.values().as_primitive::<Float32Type>().values(), vectors.value_length() as usize)
}
