//! Many processes write segments under one index, and one commits them.

use hashlake_protocol::track::{Column, Index, Shape, TrackChange};
use serde::{Deserialize, Serialize};

use super::{Place, under};
use crate::write::{Choice, Tally};
use crate::{Error, Result, Transaction};

/// The columns and the index that all the tasks of a write share.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WritePlan {
    place: Place,
    shape: Option<Shape>,
    /// The track's columns before the sample, and after.
    seen: Vec<Column>,
    /// With none, the rows are too few to need one.
    index: Option<Index>,
}

/// The segments that one task has uploaded. Nobody sees them until they are committed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    place: Place,
    change: Option<TrackChange>,
    tally: Tally,
}

impl Transaction {
    /// Takes the rows given so far as a sample of about `rows` rows, and writes none of them.
    /// Unless the track's index suits them, it trains one and stores that.
    pub async fn into_plan(mut self, rows: u64) -> Result<WritePlan> {
        let place = Place::of(&self.store);
        let (context, track) = self.sole_track().await?;
        let (shape, mut index) = (track.shape.clone(), None);
        if let Some((shape, sample)) = shape.as_ref().zip(track.take_rows()) {
            let current = track.current.as_ref();
            let settled = Choice::Automatic.ahead(&context, shape, sample, rows, current).await?;
            index = settled.map(|(index, _)| index);
        }
        let seen = track.seen.iter().chain(shape.iter().flat_map(|it| &it.columns));
        Ok(WritePlan { place, seen: seen.cloned().collect(), shape, index })
    }

    /// Makes this a task of a planned write. It comes before any row.
    pub async fn use_plan(&mut self, plan: &WritePlan) -> Result<()> {
        plan.place.check(&self.store)?;
        let (context, track) = self.sole_track().await?;
        if track.tally.offered > 0 {
            return Err(Error::invalid(
                "a transaction must be given its plan before it takes rows",
            ));
        }
        if let Some((shape, index)) = plan.shape.as_ref().zip(plan.index.as_ref()) {
            track.choice = under(&context.reader, shape, index, None).await?;
        }
        (track.shape, track.seen) = (plan.shape.clone(), plan.seen.clone());
        Ok(())
    }

    /// Uploads the track's rows, for another transaction to [commit](Self::add_part).
    pub async fn into_part(mut self) -> Result<Part> {
        let place = Place::of(&self.store);
        let (context, track) = self.sole_track().await?;
        track.flush(&context.reader, &context.uploads).await?;
        let change = track.change(&context.reader, &context.uploads, &context.state).await?;
        Ok(Part { place, change, tally: track.tally.clone() })
    }

    /// Adds a task's rows, which replace any with the same ids that were added before.
    pub async fn add_part(&mut self, part: Part) -> Result<()> {
        part.place.check(&self.store)?;
        let (context, track) = self.sole_track().await?;
        track.flush(&context.reader, &context.uploads).await?;
        track.adopt(part.change, part.tally)
    }
}
