//! Gives a track a new index: for all its rows at once, or by a step that moves only some.

use std::collections::BTreeSet;

use hashlake_base::{Error, Result};
use hashlake_protocol::Cost;
use hashlake_protocol::spatial::Kind as IndexKind;
use hashlake_protocol::track::{Indexing, Shape, Track, TrackChange, Write};

use super::merge::merge_as;
use super::step::steps;
use super::{commit_rewrite, retry};
use crate::store::{Checkout, WriteContext};
use crate::table::find_vector;
use crate::write::{IndexChoice, IndexSpec};

/// How to reindex a track. The track remembers these settings, and keeps any that are not given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Reindex {
    step: bool,
    automatic: bool,
    using: Option<String>,
    indexing: Indexing,
}

impl Reindex {
    /// Trains a new index and rewrites every row under it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Splits the heavy cells of inverted files and merges the light ones, and rewrites only the
    /// rows of those. It takes no other setting but its [column](Self::using).
    pub fn step() -> Self {
        Self { step: true, ..Self::default() }
    }

    /// The vector column whose index this is for. The default is the track's first.
    pub fn using(self, column: impl Into<String>) -> Self {
        Self { using: Some(column.into()), ..self }
    }

    /// Forgets the track's settings first, so that writers choose whatever is not given here.
    pub fn automatic(self) -> Self {
        Self { automatic: true, ..self }
    }

    /// See [`WriteOptions::index`](crate::write::WriteOptions::index).
    pub fn index(self, kind: IndexKind) -> Self {
        self.algorithm(kind.name())
    }

    /// See [`WriteOptions::algorithm`](crate::write::WriteOptions::algorithm).
    pub fn algorithm(self, name: impl Into<String>) -> Self {
        Self { indexing: Indexing { index: Some(name.into()), ..self.indexing }, ..self }
    }

    /// See [`WriteOptions::cells`](crate::write::WriteOptions::cells).
    pub fn cells(self, cells: u64) -> Self {
        Self { indexing: Indexing { cells: Some(cells), ..self.indexing }, ..self }
    }

    /// See [`WriteOptions::tables`](crate::write::WriteOptions::tables).
    pub fn tables(self, tables: u32) -> Self {
        Self { indexing: Indexing { tables: Some(tables), ..self.indexing }, ..self }
    }

    /// See [`WriteOptions::replicate_probes`](crate::write::WriteOptions::replicate_probes).
    pub fn replicate_probes(self, probes: u32) -> Self {
        Self { indexing: Indexing { replicate_probes: Some(probes), ..self.indexing }, ..self }
    }

    /// The write that gives a track these settings, if it lacks them, and its shape after that.
    pub(crate) fn settings(&self, track: &Track) -> Result<(Vec<TrackChange>, Shape)> {
        let (mut asked, mut shape) = (track.shape.fixed(), track.shape.clone());
        let column = self.column(&shape)?;
        asked.vectors[column].indexing = self.indexing.clone();
        let resets =
            BTreeSet::from_iter(self.automatic.then(|| shape.vectors[column].name.clone()));
        shape.reset_indexes(&resets);
        shape.absorb(&asked).map_err(Error::invalid)?;
        let write = Write { resets, ..Write::new(asked, Some(track.found())) };
        let changes = Vec::from_iter((shape != track.shape).then(|| write.into()));
        IndexSpec::check(&shape.vectors[column])?;
        Ok((changes, shape))
    }

    /// The choice of a new index for its column.
    pub(crate) fn choice(&self, shape: &Shape) -> Result<IndexChoice> {
        let fresh = Some(shape.id_of(&shape.vectors[self.column(shape)?].name).to_owned());
        Ok(IndexChoice { fresh, ..IndexChoice::default() })
    }

    /// Whether it is a step.
    pub(crate) fn is_step(&self) -> bool {
        self.step
    }

    fn column(&self, shape: &Shape) -> Result<usize> {
        find_vector(shape, self.using.as_deref())
    }
}

/// What `Store::reindex` did.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Reindexed {
    /// The rows that it rewrote.
    pub rows: u64,
    /// The cells that a step split.
    pub split: usize,
    /// The cells that a step merged into their neighbours.
    pub merged: usize,
    /// What it asked of the store.
    pub cost: Cost,
}

/// Gives a checkout's track a new index.
pub async fn reindex(checkout: &Checkout, how: &Reindex) -> Result<Reindexed> {
    if how.step && (how.automatic || !how.indexing.is_automatic()) {
        return Err(Error::invalid("a step keeps the index's settings: rebuild it to change them"));
    }
    retry(checkout, |context| async move {
        let mut done = Reindexed::default();
        match context.track(&checkout.track).await?.as_deref() {
            Some(track) if how.step => {
                steps(checkout, &context, (track, how.column(&track.shape)?), &mut done).await?
            }
            Some(track) => {
                let changes = rebuild(&context, track, how, &mut done).await?;
                if !changes.is_empty() {
                    commit_rewrite(checkout, &context, changes).await?;
                }
            }
            None => {}
        }
        Ok(Reindexed { cost: context.reader.cost(), ..done })
    })
    .await
}

async fn rebuild(
    context: &WriteContext,
    track: &Track,
    how: &Reindex,
    done: &mut Reindexed,
) -> Result<Vec<TrackChange>> {
    let (mut changes, shape) = how.settings(track)?;
    if !track.segments.is_empty() {
        let track = Track { shape, ..track.clone() };
        let change =
            merge_as(context, &track, 0..track.segments.len(), how.choice(&track.shape)?).await?;
        if let TrackChange::Merge { segments, .. } = &change {
            done.rows = segments.iter().map(|it| u64::from(it.rows)).sum();
        }
        changes.push(change);
    }
    Ok(changes)
}
