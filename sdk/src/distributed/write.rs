//! Many processes write segments under one index, and one commits them.

use hashlake_protocol::track::{Index, Write};
use serde::{Deserialize, Serialize};

use super::{Place, under};
use crate::write::{Choice, Context, Intent, Tally, TrackWrite};
use crate::{Error, Result, Transaction};

/// The columns and the index that all the tasks of a write share.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WritePlan {
    place: Place,
    intent: Intent,
    /// With none, the rows are too few to need one.
    index: Option<Index>,
}

/// The segments that one task has uploaded. Nobody sees them until they are committed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    place: Place,
    intent: Intent,
    write: Option<Write>,
    tally: Tally,
}

impl Transaction {
    /// Takes the rows given so far as a sample of about `rows` rows, and writes none of them.
    /// Unless the track's index suits them, it trains one and stores that.
    pub async fn into_plan(mut self, rows: u64) -> Result<WritePlan> {
        let place = self.place().await?;
        let (context, track) = self.sole_track().await?;
        // Every task is then tied to this track, even one that only deletes.
        track.intent.rely();
        let (intent, mut index) = (track.intent.clone(), None);
        if let Some((shape, sample)) = intent.shape().zip(track.take_rows()) {
            let current = track.current.as_ref();
            let settled = Choice::Automatic.ahead(&context, shape, sample, rows, current).await?;
            index = settled.map(|(index, _)| index);
        }
        Ok(WritePlan { place, intent, index })
    }

    /// Makes this a task of a planned write. It comes before any row.
    pub async fn use_plan(&mut self, plan: &WritePlan) -> Result<()> {
        let (context, track) = self.track_at(&plan.place).await?;
        if track.tally.offered > 0 {
            return Err(Error::invalid(
                "a transaction must be given its plan before it takes rows",
            ));
        }
        if let Some((shape, index)) = plan.intent.shape().zip(plan.index.as_ref()) {
            track.choice = under(&context.reader, shape, index, None).await?;
        }
        track.intent = plan.intent.clone();
        Ok(())
    }

    /// Uploads the track's rows, for another transaction to [commit](Self::add_part).
    pub async fn into_part(mut self) -> Result<Part> {
        let place = self.place().await?;
        let (context, track) = self.sole_track().await?;
        track.flush(&context.reader, &context.uploads).await?;
        Ok(Part {
            place,
            intent: track.intent.clone(),
            write: track.write(),
            tally: track.tally.clone(),
        })
    }

    /// Adds a task's rows, which replace any with the same ids that were added before.
    pub async fn add_part(&mut self, part: Part) -> Result<()> {
        // The parts may have been planned on a later commit than this handle has read.
        if self.sole_track().await?.1.intent.is_empty() {
            self.look_again().await?;
        }
        let (context, track) = self.track_at(&part.place).await?;
        track.adopt(&context, part.intent, part.write, part.tally).await
    }

    async fn place(&mut self) -> Result<Place> {
        let context = self.context().await?;
        Ok(Place::of(&self.store, context.uploads.snapshot()))
    }

    async fn track_at(&mut self, place: &Place) -> Result<(Context, &mut TrackWrite)> {
        place.check(&self.store).await?;
        let context = self.context().await?;
        place.check_at(&self.store, context.uploads.snapshot())?;
        self.sole_track().await
    }
}
