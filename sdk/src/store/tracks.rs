//! Listing, dropping and renaming tracks.

use hashlake_timeline::{Change, Prepared};

use super::Store;
use crate::transaction::check_track_name;
use crate::{CommitId, Result};

impl Store {
    /// The names of all the tracks, in order.
    pub async fn tracks(&self) -> Result<Vec<String>> {
        self.checkout.read(|state, reader| async move { state.tracks(&reader).await }).await
    }

    /// How many tracks there are. Unlike [`tracks`](Self::tracks), it reads no names.
    pub async fn track_count(&self) -> Result<u64> {
        Ok(self.checkout.state().await?.view.registry.track_count())
    }

    /// Removes a track from this branch, in one commit. Earlier commits keep it, until `gc` deletes
    /// them.
    ///
    /// It acts on whichever track has the name when it lands, with all that others have written to
    /// it. A write to that track which is still under way fails with a conflict.
    pub async fn drop_track(&self, name: &str) -> Result<CommitId> {
        check_track_name(name)?;
        let change = Change::Drop { name: name.to_owned() };
        Box::pin(self.commit_change(change, format!("Drop the track {name}"))).await
    }

    /// Gives a track a name that no other has on this branch, in one commit. No row is rewritten.
    ///
    /// To handles, diffs and merges, it is as if the track had been [dropped](Self::drop_track),
    /// and another created with the same rows.
    pub async fn rename_track(&self, old: &str, new: &str) -> Result<CommitId> {
        check_track_name(old)?;
        check_track_name(new)?;
        let change = Change::Rename { old: old.to_owned(), new: new.to_owned() };
        Box::pin(self.commit_change(change, format!("Rename the track {old} to {new}"))).await
    }

    async fn commit_change(&self, change: Change, message: String) -> Result<CommitId> {
        let context = self.checkout.write_context().await?;
        let prepared = (Prepared::new(vec![change]).uploads(context.uploads).message(message))
            .author(&self.checkout.shared.settings.author);
        let landed = context.timeline.commit(self.branch_name(), prepared).await;
        let committed = self.checkout.refresh_if_refused(landed.map_err(Into::into)).await?;
        self.checkout.advance(committed.snapshot);
        Ok(committed.commit)
    }
}
