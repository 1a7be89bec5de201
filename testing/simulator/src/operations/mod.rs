//! What clients do. To add an operation, give it a variant, a line in [`WEIGHTS`] and an arm in
//! [`Process::perform`], and have it record a call or an observation for the model to check.

mod edits;
mod history;
mod read;
mod upkeep;
mod write;

use hashlake::{CommitId, DEFAULT_BRANCH, Result};

use crate::client::Process;
use crate::client_log::Upkeep;
use crate::contents::{DatasetId, TRACKS};
use crate::dice::Dice;
use crate::swarm::{Feature, Swarm};

/// The branches other than the default one.
pub const BRANCHES: [&str; 3] = ["oak", "elm", "ash"];
const TAGS: [&str; 2] = ["v1", "v2"];

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Write,
    WriteAtOnce,
    WriteAfterIdling,
    DeleteWhere,
    Append,
    Load,
    Purge,
    BulkLoad,
    BulkDelete,
    WriteIdleTracks,
    Rename,
    Branch,
    DeleteBranch,
    Tag,
    Merge,
    Revert,
    Reload,
    Upkeep(Upkeep),
    Collect,
    Verify,
    Read,
    Count,
    ScanInOrder,
    ListTracks,
    Search,
    Diff,
    Log,
    Follow,
}

/// How common each operation is, and the feature that it needs.
const WEIGHTS: [(Operation, u64, Option<Feature>); 34] = [
    (Operation::Write, 24, None),
    (Operation::WriteAtOnce, 5, Some(Feature::Siblings)),
    (Operation::WriteAfterIdling, 3, Some(Feature::StaleHandles)),
    (Operation::DeleteWhere, 3, None),
    (Operation::Append, 6, Some(Feature::AutomaticIds)),
    (Operation::Load, 2, Some(Feature::Indexes)),
    (Operation::Purge, 1, Some(Feature::Indexes)),
    (Operation::BulkLoad, 4, Some(Feature::BulkLoads)),
    (Operation::BulkDelete, 10, Some(Feature::BulkLoads)),
    (Operation::WriteIdleTracks, 8, Some(Feature::ManyTracks)),
    (Operation::Rename, 4, Some(Feature::Renames)),
    (Operation::Branch, 5, Some(Feature::Branches)),
    (Operation::DeleteBranch, 2, Some(Feature::Branches)),
    (Operation::Tag, 2, None),
    (Operation::Merge, 20, Some(Feature::Branches)),
    (Operation::Revert, 3, Some(Feature::Reverts)),
    (Operation::Reload, 2, Some(Feature::Reverts)),
    (Operation::Upkeep(Upkeep::Compact), 3, None),
    (Operation::Upkeep(Upkeep::Reindex), 3, Some(Feature::Indexes)),
    (Operation::Upkeep(Upkeep::Step), 3, Some(Feature::Indexes)),
    (Operation::Upkeep(Upkeep::Distributed), 3, Some(Feature::Indexes)),
    (Operation::Upkeep(Upkeep::Reindex), 1, Some(Feature::BulkLoads)),
    (Operation::Upkeep(Upkeep::Step), 2, Some(Feature::BulkLoads)),
    (Operation::Upkeep(Upkeep::Distributed), 1, Some(Feature::BulkLoads)),
    (Operation::Collect, 5, None),
    (Operation::Verify, 1, None),
    (Operation::Read, 4, None),
    (Operation::Count, 2, None),
    (Operation::ScanInOrder, 2, None),
    (Operation::ListTracks, 1, None),
    (Operation::Search, 2, None),
    (Operation::Diff, 1, None),
    (Operation::Log, 1, None),
    (Operation::Follow, 1, None),
];

/// The operations of one run, each as many times as its weight there.
pub struct OperationMix(Vec<Operation>);

impl OperationMix {
    /// Leaves some operations out, and stresses others.
    pub fn draw(swarm: &Swarm, dice: &Dice) -> Self {
        let mut operations = Vec::new();
        for (operation, weight, needs) in WEIGHTS {
            let factor = match operation {
                _ if needs.is_some_and(|feature| !swarm.has(feature)) => 0,
                Operation::Write
                | Operation::Merge
                | Operation::BulkDelete
                | Operation::WriteIdleTracks => dice.pick(&[1, 1, 2]),
                _ => dice.pick(&[0, 1, 1, 3]),
            };
            operations.extend(std::iter::repeat_n(operation, (weight * factor) as usize));
        }
        Self(operations)
    }

    pub fn pick(&self, dice: &Dice) -> Operation {
        dice.pick(&self.0)
    }
}

impl Process<'_> {
    pub async fn perform(&self, operation: Operation) -> Result<()> {
        let handle = &*self.handle(self.any_branch()).await?;
        match operation {
            Operation::Write => self.submit(handle, self.any_write()).await,
            Operation::WriteAtOnce => self.write_at_once(handle).await,
            Operation::WriteAfterIdling => self.write_after_idling(handle).await,
            Operation::DeleteWhere => self.submit(handle, self.any_filter()).await,
            Operation::Append => self.submit(handle, self.any_append()).await,
            Operation::Load => self.submit(handle, self.any_load()).await,
            Operation::Purge => self.submit(handle, self.any_purge()).await,
            Operation::BulkLoad => self.submit(handle, self.any_bulk_load()).await,
            Operation::BulkDelete => self.submit(handle, self.any_bulk_delete()).await,
            Operation::WriteIdleTracks => self.submit(handle, self.any_idle_write()).await,
            Operation::Rename => self.rename(handle).await,
            Operation::Branch => self.branch(handle).await?,
            Operation::DeleteBranch => self.delete_branch().await?,
            Operation::Tag => self.tag(handle).await?,
            Operation::Merge => self.merge(handle).await,
            Operation::Revert => self.revert(handle, self.any_commit()).await,
            Operation::Reload => self.reload(handle).await,
            Operation::Upkeep(upkeep) => self.run_upkeep(handle, upkeep).await,
            Operation::Collect => self.collect().await?,
            Operation::Verify => self.verify().await?,
            Operation::Read => self.read(handle).await?,
            Operation::Count => self.count(handle).await?,
            Operation::ScanInOrder => self.scan_in_order(handle).await?,
            Operation::ListTracks => self.list_tracks(handle).await?,
            Operation::Search => self.search(handle).await?,
            Operation::Diff => self.diff().await?,
            Operation::Log => self.log(handle).await?,
            Operation::Follow => self.follow(handle).await?,
        }
        Ok(())
    }

    fn dice(&self) -> &Dice {
        &self.client.dice
    }

    /// Clients peek at the bucket to choose names and commits, so that few operations are wasted.
    fn live_branches(&self) -> Vec<&'static str> {
        let world = self.client.stage.network.world();
        let branches = &world.bucket.bucket_log.latest().branches;
        let all = BRANCHES.into_iter().chain([DEFAULT_BRANCH]);
        all.filter(|name| branches.contains_key(*name)).collect()
    }

    fn any_branch(&self) -> &'static str {
        if self.client.may(Feature::SteadyWriter, 0.5) {
            return DEFAULT_BRANCH;
        }
        self.dice().pick(&self.live_branches())
    }

    /// The commits of every branch, living or not, oldest first.
    fn commits(&self) -> Vec<CommitId> {
        let world = self.client.stage.network.world();
        world.bucket.bucket_log.commits.values().map(|landed| landed.id).collect()
    }

    /// A random commit, most often a recent one.
    fn any_commit(&self) -> CommitId {
        let commits = self.commits();
        let oldest = if self.dice().chance(0.3) { 0 } else { commits.len().saturating_sub(8) };
        self.dice().pick(&commits[oldest..])
    }

    fn tracks(&self) -> &'static [&'static str] {
        if self.client.stage.swarm.has(Feature::TextIds) { &TRACKS } else { &TRACKS[..2] }
    }

    fn any_track(&self) -> &'static str {
        self.dice().pick(self.tracks())
    }

    fn any_dataset(&self) -> DatasetId {
        if self.client.may(Feature::Memories, 0.6) {
            return self.dice().pick(&[DatasetId::Documents, DatasetId::Blobs]);
        }
        DatasetId::Track(self.any_track())
    }
}
