//! Copies of a store, and the recovery of its head.

use hashlake_connector::Connector;
use hashlake_timeline::{Copied, Env, Recovered, Timeline};

use crate::{ConnectOptions, Result, Stage, Store};

impl Store {
    /// Makes a consistent copy at another URL, beside writers and collectors: of everything, or from
    /// a handle that is [fixed](Self::at) on a commit, of that commit with no history.
    ///
    /// Run again, it sends only what is new. It refuses a destination that holds another store, or
    /// a copy that has been written to. If it is interrupted, the destination stays as it was.
    pub async fn copy(&self, destination: &str, connect: &ConnectOptions) -> Result<Copied> {
        let only = match self.revision() {
            Some(_) => Some((self.branch_name(), self.commit_id().await?)),
            None => None,
        };
        let progress =
            |done, total| self.shared.options.reporter.report(Stage::Copying, done, total);
        let destination = Connector::open(destination, connect)?;
        Ok(Box::pin(self.shared.timeline.copy(destination, only, &progress)).await?)
    }

    /// Rebuilds a head that is missing, damaged or has gone backwards, and says what may be lost.
    /// It changes nothing in a dry run, and refuses a store whose head is sound.
    pub async fn recover(url: &str, connect: &ConnectOptions, dry_run: bool) -> Result<Recovered> {
        let timeline = Timeline::new(Connector::open(url, connect)?, Env::system());
        Ok(Box::pin(timeline.recover(dry_run)).await?)
    }
}
