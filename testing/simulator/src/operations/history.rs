//! Branches, tags, merges, reverts, and dropping and renaming tracks.

use hashlake::{CommitId, MergeOptions, Prefer, Result, Store};

use super::{BRANCHES, TAGS};
use crate::client::{Handle, Process};
use crate::client_log::{CallId, Intent, Merge, Outcome, Rename};
use crate::contents::TRACKS;

impl Process<'_> {
    /// Starts a branch from anywhere. If every name is taken, one is deleted and made again.
    pub(super) async fn branch(&self, handle: &Handle) -> Result<()> {
        let live = self.live_branches();
        let name = match BRANCHES.into_iter().find(|name| !live.contains(name)) {
            Some(free) => free,
            None if self.dice().chance(0.6) => return Ok(()),
            None => {
                let taken = self.dice().pick(&BRANCHES);
                self.store.delete_branch(taken).await?;
                taken
            }
        };
        let start = self.any_revision(handle).await?;
        let intent = Intent::Name { name, at: start.commit_id().await? };
        let create = async |_| start.create_branch(name).await.map(|_| Outcome::Done);
        self.call(handle, intent, create).await;
        Ok(())
    }

    pub(super) async fn delete_branch(&self) -> Result<()> {
        self.store.delete_branch(self.dice().pick(&BRANCHES)).await
    }

    /// Makes a tag, or deletes it if it exists.
    pub(super) async fn tag(&self, handle: &Handle) -> Result<()> {
        let name = self.dice().pick(&TAGS);
        if self.client.stage.network.world().bucket.bucket_log.latest().tags.contains_key(name) {
            return self.store.delete_tag(name).await;
        }
        let start = self.any_revision(handle).await?;
        let intent = Intent::Name { name, at: start.commit_id().await? };
        let create = async |_| start.create_tag(name).await.map(|_| Outcome::Done);
        self.call(handle, intent, create).await;
        Ok(())
    }

    pub(super) async fn merge(&self, handle: &Handle) {
        let mut others = self.live_branches();
        others.retain(|name| *name != handle.branch);
        if others.is_empty() {
            return;
        }
        let merge = Merge {
            from: self.dice().pick(&others),
            prefer: self.dice().pick(&[None, Some(Prefer::Ours), Some(Prefer::Theirs)]),
            dry_run: self.dice().chance(0.1),
        };
        let call = async |id: CallId| {
            let options = MergeOptions::new().message(id.to_string()).dry_run(merge.dry_run);
            let options = merge.prefer.into_iter().fold(options, MergeOptions::prefer);
            handle.store.merge(merge.from, &options).await.map(Outcome::Merged)
        };
        self.call(handle, Intent::Merge(merge), call).await;
    }

    pub(super) async fn revert(&self, handle: &Handle, target: CommitId) {
        let call = async |_| handle.store.revert(target).await.map(Outcome::Reverted);
        self.call(handle, Intent::Revert(target), call).await;
    }

    /// Drops a track, or gives one the name of the other whose ids are of the same kind, often just
    /// after dropping that.
    pub(super) async fn rename(&self, handle: &Handle) {
        let [old, new] = self.dice().pick(&[[TRACKS[0], TRACKS[1]], [TRACKS[1], TRACKS[0]]]);
        let rename = Rename { old, new: Some(new) };
        let steps = match self.dice().below(3) {
            0 => vec![Rename { old: self.any_track(), new: None }],
            1 => vec![rename],
            _ => vec![Rename { old: new, new: None }, rename],
        };
        for step in steps {
            let call = async |_| match step.new {
                Some(new) => handle.store.rename_track(step.old, new).await.map(Outcome::Renamed),
                None => handle.store.drop_track(step.old).await.map(Outcome::Renamed),
            };
            self.call(handle, Intent::Rename(step), call).await;
        }
    }

    /// Goes back to one of the store's first commits, and loads every track anew.
    pub(super) async fn reload(&self, handle: &Handle) {
        let commits = self.commits();
        self.revert(handle, self.dice().pick(&commits[..commits.len().min(3)])).await;
        self.submit(handle, self.any_batch(&self.any_columns())).await;
    }

    /// This handle, or one derived from it at a random branch, tag or commit.
    pub(super) async fn any_revision(&self, handle: &Handle) -> Result<Store> {
        match self.dice().below(8) {
            0 => handle.store.at(self.dice().pick(&TAGS)).await,
            1 | 2 => handle.store.at(self.any_branch()).await,
            3 | 4 => handle.store.at(self.any_commit()).await,
            _ => Ok(handle.store.clone()),
        }
    }
}
