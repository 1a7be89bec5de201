//! The bucket's log: the commits and heads that it saw, independent of the store's formats.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use hashlake::CommitId;

use crate::client_log::CallId;
use crate::contents::{DatasetId, Settings};

/// The true time, in microseconds since 1970.
pub type Time = i64;
/// The number in a commit's id.
pub type Number = u64;

/// A commit that some head has reached.
#[derive(Clone, Debug)]
pub struct Landed {
    pub id: CommitId,
    pub time: Time,
    pub parent: Option<Number>,
    pub merged: Option<Number>,
    pub message: String,
    pub datasets: BTreeMap<DatasetId, Storage>,
}

/// How a commit stores one dataset.
#[derive(Clone, Debug)]
pub struct Storage {
    /// Datasets with equal digests need be read only once.
    pub digest: blake3::Hash,
    /// Its segments, or its layers.
    pub pieces: usize,
    pub settings: Settings,
}

/// One state of the head.
#[derive(Clone, Debug, Default)]
pub struct HeadState {
    pub time: Time,
    pub branches: BTreeMap<String, Tip>,
    pub tags: BTreeMap<String, Number>,
    /// Whether any collector has raised the watermark yet. `floored` says the same of the floor.
    pub watermarked: bool,
    pub floored: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tip {
    pub commit: Number,
    /// The sequence at which the branch was made, which tells it from others of its name.
    pub created: u64,
}

#[derive(Clone, Debug, Default)]
pub struct BucketLog {
    pub commits: BTreeMap<Number, Landed>,
    pub head_states: Vec<HeadState>,
    /// When each call's latest ticket was stored under `waiting/`.
    pub queued: BTreeMap<CallId, Time>,
}

impl BucketLog {
    pub fn latest(&self) -> &HeadState {
        self.head_states.last().expect("the store is made before anything else")
    }

    /// Every head that a request in this period could have read.
    pub fn during(&self, period: &RangeInclusive<Time>) -> &[HeadState] {
        let first =
            self.head_states.partition_point(|head_state| head_state.time < *period.start());
        let end = self.head_states.partition_point(|head_state| head_state.time <= *period.end());
        &self.head_states[first.saturating_sub(1)..end]
    }

    /// A commit and its first-parent ancestors, newest first.
    pub fn line(&self, from: Number) -> impl Iterator<Item = &Landed> {
        std::iter::successors(self.commits.get(&from), |it| self.commits.get(&it.parent?))
    }

    /// Every commit that was a branch's tip in a period, oldest first, including those in the
    /// middle of a group commit.
    pub fn tips(&self, branch: &str, period: &RangeInclusive<Time>) -> Vec<Tip> {
        let mut tips: Vec<Tip> = Vec::new();
        for tip in
            self.during(period).iter().filter_map(|head_state| head_state.branches.get(branch))
        {
            let Some(&last) = tips.last().filter(|last| last.created == tip.created) else {
                tips.push(*tip);
                continue;
            };
            let line = self.line(tip.commit).map(|landed| landed.id.number());
            let since: Vec<_> = line.take_while(|commit| *commit > last.commit).collect();
            tips.extend(since.into_iter().rev().map(|commit| Tip { commit, ..last }));
        }
        tips
    }

    /// Whether a branch was missing, or was made again, at any time in a period.
    pub fn was_gone(&self, branch: &str, period: &RangeInclusive<Time>) -> bool {
        let created =
            |head_state: &HeadState| head_state.branches.get(branch).map(|tip| tip.created);
        let head_states = self.during(period);
        head_states
            .iter()
            .any(|it| created(it).is_none() || created(it) != created(&head_states[0]))
    }

    /// The sequence at which the branch called `branch` that received `commit` was created.
    pub fn created(&self, branch: &str, commit: Number) -> u64 {
        let tips = self.head_states.iter().filter_map(|head_state| head_state.branches.get(branch));
        tips.map(|tip| tip.created).filter(|created| *created < commit).max().unwrap_or(0)
    }
}
