//! Looking after a store: compaction, garbage collection, checks, copies and recovery.

use hashlake_connector::Connector;
use hashlake_timeline::{Env, Timeline};
use hashlake_track::upkeep;

use super::Store;
use crate::{
    Collected, Collection, Compacted, ConnectOptions, Copied, Recovered, Reindex, Reindexed,
    Result, Stage, Usage, Verified,
};

impl Store {
    /// Rewrites the track as one segment, without its replaced and deleted rows. It runs beside
    /// writers and readers. Writers do enough of this by themselves to keep queries fast.
    pub async fn compact(&self) -> Result<Compacted> {
        upkeep::compact(&self.checkout).await
    }

    /// Gives the track a new index, beside writers and readers. Writers keep the index fit as a
    /// track grows or drifts, so this is for changing its settings, or for after large deletes.
    pub async fn reindex(&self, how: &Reindex) -> Result<Reindexed> {
        upkeep::reindex(&self.checkout, how).await
    }

    /// Deletes the objects that no kept commit needs, on any branch. It is safe beside writers,
    /// readers and other collectors.
    pub async fn gc(&self, collection: Collection) -> Result<Collected> {
        Ok(Box::pin(self.checkout.shared.timeline.collect(collection)).await?)
    }

    /// Checks every object of every kept commit against its hash. Damage is reported in the result,
    /// and is no error.
    pub async fn verify(&self) -> Result<Verified> {
        Ok(Box::pin(self.checkout.shared.timeline.verify()).await?)
    }

    /// Says what holds the store's space: each branch, each tag, history and garbage.
    pub async fn du(&self) -> Result<Usage> {
        Ok(Box::pin(self.checkout.shared.timeline.usage()).await?)
    }

    /// Makes a consistent copy at another URL, beside writers and collectors: of everything, or
    /// from a handle that is [fixed](Self::at) on a commit, of that commit with no history.
    ///
    /// Run again, it sends only what is new. It refuses a destination that holds another store, or
    /// a copy that has been written to. If it is interrupted, the destination stays as it was.
    pub async fn copy(&self, destination: &str, connect: &ConnectOptions) -> Result<Copied> {
        let only = match self.checkout.revision() {
            Some(_) => Some((self.branch_name(), self.commit_id().await?)),
            None => None,
        };
        let progress = |done, total| {
            self.checkout.shared.settings.reporter.report(Stage::Copying, done, total)
        };
        let destination = Connector::open(destination, connect)?;
        Ok(Box::pin(self.checkout.shared.timeline.copy(destination, only, &progress)).await?)
    }

    /// Rebuilds a head that is missing, damaged or has gone backwards, and says what may be lost.
    /// It changes nothing in a dry run, and refuses a store whose head is sound.
    pub async fn recover(url: &str, connect: &ConnectOptions, dry_run: bool) -> Result<Recovered> {
        let timeline = Timeline::new(Connector::open(url, connect)?, Env::system());
        Ok(Box::pin(timeline.recover(dry_run)).await?)
    }
}
