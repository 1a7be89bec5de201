//! Many processes write segments under one index, and one commits them.

use hashlake_base::{Error, Result};
use hashlake_protocol::track::{Index, Write};
use serde::{Deserialize, Serialize};

use super::{JobTarget, stored_indexes};
use crate::store::{Checkout, WriteContext};
use crate::write::{IndexChoice, Intent, Tally, TrackWriter};

/// The columns and the indexes that all the tasks of a write share.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WritePlan {
    target: JobTarget,
    intent: Intent,
    /// One for each vector column that has enough rows to need one.
    indexes: Vec<Index>,
}

/// The segments that one task has uploaded. Nobody sees them until they are committed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    target: JobTarget,
    intent: Intent,
    write: Option<Write>,
    tally: Tally,
}

/// One process's side of a distributed write: its transaction's writer for the track.
pub struct Task<'a> {
    /// The transaction's track and branch.
    pub checkout: &'a Checkout,
    /// The commit that the transaction started from.
    pub context: WriteContext,
    /// What it has written.
    pub writer: &'a mut TrackWriter,
}

impl Task<'_> {
    /// Takes the rows given so far as a sample of about `rows` rows, and stores an index for those
    /// unless the track's suits them.
    pub async fn into_plan(self, rows: u64) -> Result<WritePlan> {
        let (target, Self { context, writer, .. }) = (self.target(), self);
        // This ties every task to the track as it is, even a task that only deletes.
        writer.intent.rely();
        let (intent, mut indexes) = (writer.intent.clone(), Vec::new());
        if let Some((shape, sample)) = intent.shape().zip(writer.take_rows()) {
            let choice = IndexChoice::default();
            let stored =
                choice.store_shared(&context, shape, sample, rows, &writer.current).await?;
            indexes.extend(stored.into_iter().map(|(index, _)| index));
        }
        Ok(WritePlan { target, intent, indexes })
    }

    /// Makes the writer follow a plan. It must come before any row.
    pub async fn use_plan(self, plan: &WritePlan) -> Result<()> {
        self.check(&plan.target)?;
        if self.writer.tally.offered > 0 {
            return Err(Error::invalid(
                "a transaction must be given its plan before it takes rows",
            ));
        }
        if let Some(shape) = plan.intent.shape() {
            self.writer.choice =
                stored_indexes(&self.context.reader, shape, &plan.indexes, None).await?;
        }
        self.writer.intent = plan.intent.clone();
        Ok(())
    }

    /// Uploads the writer's rows, for another process to commit.
    pub async fn into_part(self) -> Result<Part> {
        let (target, Self { context, writer, .. }) = (self.target(), self);
        writer.flush(&context).await?;
        let (intent, tally) = (writer.intent.clone(), writer.tally.clone());
        Ok(Part { target, intent, write: writer.write(), tally })
    }

    /// Adds another process's rows, after those that the writer has.
    pub async fn add_part(self, part: Part) -> Result<()> {
        self.check(&part.target)?;
        self.writer.adopt(&self.context, part.intent, part.write, part.tally).await
    }

    /// Refreshes a checkout that is older than a plan's branch. Call it before the write begins.
    pub async fn reach_plan(checkout: &Checkout, plan: &WritePlan) -> Result<()> {
        plan.target.check(checkout).await
    }

    /// The same for a part.
    pub async fn reach_part(checkout: &Checkout, part: &Part) -> Result<()> {
        part.target.check(checkout).await
    }

    fn target(&self) -> JobTarget {
        JobTarget::of(self.checkout, self.context.uploads.snapshot())
    }

    fn check(&self, target: &JobTarget) -> Result<()> {
        target.check_at(self.checkout, self.context.uploads.snapshot())
    }
}
