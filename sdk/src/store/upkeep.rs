//! Maintenance: compaction, garbage collection, verification, copies and recovery.

use hashlake_connector::Connector;
use hashlake_timeline::{Env, Timeline};
use hashlake_track::upkeep;

use super::Store;
use crate::{
    Collected, Collection, Compacted, ConnectOptions, Copied, Recovered, Reindex, Reindexed,
    Result, Stage, Usage, Verified,
};

impl Store {
    /// Rewrites the track as one segment, without its replaced and deleted rows, while others read
    /// and write. Writers already merge enough segments by themselves to keep queries fast.
    pub async fn compact(&self) -> Result<Compacted> {
        upkeep::compact(&self.checkout).await
    }

    /// Gives the track a new index, while others read and write. Writers already retrain the index
    /// as a track grows or drifts, so this is for changing its settings, or after large deletes.
    pub async fn reindex(&self, how: &Reindex) -> Result<Reindexed> {
        upkeep::reindex(&self.checkout, how).await
    }

    /// Collects garbage: deletes the objects that no retained commit of any branch needs. It is
    /// safe to run concurrently with writers, readers and other calls of `gc`.
    pub async fn gc(&self, collection: Collection) -> Result<Collected> {
        Ok(Box::pin(self.checkout.shared.timeline.collect(collection)).await?)
    }

    /// Checks every object of every retained commit against its hash. Damage is reported in the
    /// result, not as an error.
    pub async fn verify(&self) -> Result<Verified> {
        Ok(Box::pin(self.checkout.shared.timeline.verify()).await?)
    }

    /// Reports the bytes used by each branch, each tag, history and garbage.
    pub async fn du(&self) -> Result<Usage> {
        Ok(Box::pin(self.checkout.shared.timeline.usage()).await?)
    }

    /// Makes a consistent copy of the store at another URL, even while writers and `gc` run. A
    /// handle that is [fixed](Self::at) on a commit copies only that commit, with no history.
    ///
    /// A repeated copy sends only what is new. It refuses a destination that holds another store,
    /// or a copy that has been written to. If it is interrupted, the destination stays as it was.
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

    /// Rebuilds a head that is missing, damaged or has gone backwards, and reports what may be
    /// lost. It changes nothing in a dry run, and refuses a store whose head is intact.
    pub async fn recover(url: &str, connect: &ConnectOptions, dry_run: bool) -> Result<Recovered> {
        let timeline = Timeline::new(Connector::open(url, connect)?, Env::system());
        Ok(Box::pin(timeline.recover(dry_run)).await?)
    }
}
