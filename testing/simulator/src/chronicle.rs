//! What the bucket saw happen, free of the store's formats.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use hashlake::CommitId;

use crate::contents::{Place, Settings};
use crate::ledger::CallId;

/// The true time, in microseconds since 1970.
pub type Time = i64;
/// The number in a commit's id.
pub type Number = u64;

/// A commit that a head has led to.
#[derive(Clone, Debug)]
pub struct Landed {
    pub id: CommitId,
    pub time: Time,
    pub parent: Option<Number>,
    pub merged: Option<Number>,
    pub message: String,
    pub tables: BTreeMap<Place, Storage>,
}

/// How a commit stores one table.
#[derive(Clone, Debug)]
pub struct Storage {
    /// Tables with equal digests need be read only once.
    pub digest: blake3::Hash,
    /// Its segments, or its layers.
    pub pieces: usize,
    pub settings: Settings,
}

/// One state of the head.
#[derive(Clone, Debug, Default)]
pub struct Moment {
    pub time: Time,
    pub branches: BTreeMap<String, Tip>,
    pub tags: BTreeMap<String, Number>,
    /// Whether any collector has yet raised the watermark, and the floor.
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
pub struct Chronicle {
    pub commits: BTreeMap<Number, Landed>,
    pub moments: Vec<Moment>,
    /// When each call's latest ticket was stored under `waiting/`.
    pub queued: BTreeMap<CallId, Time>,
}

impl Chronicle {
    pub fn latest(&self) -> &Moment {
        self.moments.last().expect("the store is made before anything else")
    }

    /// Every head that a request in this period could have read.
    pub fn during(&self, period: &RangeInclusive<Time>) -> &[Moment] {
        let first = self.moments.partition_point(|moment| moment.time < *period.start());
        let end = self.moments.partition_point(|moment| moment.time <= *period.end());
        &self.moments[first.saturating_sub(1)..end]
    }

    /// A commit and its first-parent ancestors, newest first.
    pub fn line(&self, from: Number) -> impl Iterator<Item = &Landed> {
        std::iter::successors(self.commits.get(&from), |it| self.commits.get(&it.parent?))
    }

    /// Every commit that was a branch's tip in a period, even within one swap, oldest first.
    pub fn tips(&self, branch: &str, period: &RangeInclusive<Time>) -> Vec<Tip> {
        let mut tips: Vec<Tip> = Vec::new();
        for tip in self.during(period).iter().filter_map(|moment| moment.branches.get(branch)) {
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
        let created = |moment: &Moment| moment.branches.get(branch).map(|tip| tip.created);
        let moments = self.during(period);
        moments.iter().any(|it| created(it).is_none() || created(it) != created(&moments[0]))
    }

    /// When the branch that took a commit under this name was made.
    pub fn created(&self, branch: &str, commit: Number) -> u64 {
        let tips = self.moments.iter().filter_map(|moment| moment.branches.get(branch));
        tips.map(|tip| tip.created).filter(|created| *created < commit).max().unwrap_or(0)
    }
}
