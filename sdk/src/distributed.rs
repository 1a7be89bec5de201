//! Work that is split among processes, for an engine such as Ray to schedule.
//!
//! A driver makes a plan, tasks that know nothing of each other carry it out, and the driver commits
//! their results at once. A task only reads and uploads, so it can fail or run twice with no effect
//! on any row. Plans and results are [`Message`]s, which travel as bytes.
//!
//! | Work | Driver | Each task | Driver |
//! |---|---|---|---|
//! | write | [`Transaction::into_plan`] | [`Transaction::use_plan`], [`Transaction::into_part`] | [`Transaction::add_part`] |
//! | scan | [`Store::split_scan`] | [`Store::scan_share`] | |
//! | compact, reindex | [`Store::plan_rewrite`] | [`Store::run_task`] | [`Store::end_round`] |
//!
//! All of it must end within the collector's grace period.

use hashlake_track::distributed::{self, Task};
pub use hashlake_track::distributed::{Message, Outcome, Part, Rewrite, Share, WritePlan};

use crate::{Batches, Reindex, Result, Scan, Store, Transaction};

impl Store {
    /// Splits the track's rows into at most `count` shares of about the same size.
    pub async fn split_scan(&self, count: usize) -> Result<Vec<Share>> {
        distributed::split_scan(&self.checkout, count).await
    }

    /// Streams the rows of one share. All the shares together give what [`scan`](Self::scan) does.
    pub async fn scan_share(&self, scan: &Scan, share: &Share) -> Result<Batches> {
        distributed::scan_share(&self.checkout, scan, share).await
    }

    /// Plans to compact the track, or with `reindex` to rebuild its index, in at most `tasks` tasks
    /// a round. `None` if there is no row. Writers can go on meanwhile.
    pub async fn plan_rewrite(
        &self,
        reindex: Option<&Reindex>,
        tasks: usize,
    ) -> Result<Option<Rewrite>> {
        distributed::plan_rewrite(&self.checkout, reindex, tasks).await
    }

    /// Runs one task of a rewrite's round, from 0.
    pub async fn run_task(&self, rewrite: &Rewrite, task: usize) -> Result<Outcome> {
        distributed::run_task(&self.checkout, rewrite, task).await
    }

    /// Takes the outcome of every task of a round, in order, and moves on to the next.
    ///
    /// The last round fails with [`Conflict`](crate::ErrorKind::Conflict) only if a revert came
    /// first, or another rewrite of the whole track.
    pub async fn end_round(&self, rewrite: Rewrite, outcomes: Vec<Outcome>) -> Result<Rewrite> {
        distributed::end_round(&self.checkout, rewrite, outcomes).await
    }
}

impl Transaction {
    /// Takes the rows given so far as a sample of about `rows` rows, and writes none of them.
    /// Unless the track's index suits them, it trains one and stores that.
    pub async fn into_plan(mut self, rows: u64) -> Result<WritePlan> {
        self.task().await?.into_plan(rows).await
    }

    /// Makes this a task of a planned write. It comes before any row.
    pub async fn use_plan(&mut self, plan: &WritePlan) -> Result<()> {
        Task::reach_plan(&self.checkout, plan).await?;
        self.task().await?.use_plan(plan).await
    }

    /// Uploads the track's rows, for another transaction to [commit](Self::add_part).
    pub async fn into_part(mut self) -> Result<Part> {
        self.task().await?.into_part().await
    }

    /// Adds a task's rows, which replace any with the same ids that were added before.
    pub async fn add_part(&mut self, part: Part) -> Result<()> {
        // The parts may have been planned on a later commit than this handle has read.
        if self.task().await?.writer.is_empty() {
            self.look_again().await?;
        }
        Task::reach_part(&self.checkout, &part).await?;
        self.task().await?.add_part(part).await
    }
}
