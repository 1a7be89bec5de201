//! Swarm testing: each seed turns on a random subset of features, since a run that does a little
//! of everything seldom does enough of anything.

use std::collections::BTreeSet;

use crate::dice::Dice;

/// Something that only some runs have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Feature {
    /// Requests fail before or after they land, or land late.
    Failures,
    /// Requests are held up for as long as minutes.
    Pauses,
    /// The bucket throttles a write of the head that comes too soon after the last.
    Throttling,
    /// Listings leave out the newest objects.
    StaleListings,
    /// Some clients may not list.
    NoListing,
    /// Clocks are wrong, by up to an hour.
    Skew,
    /// Processes die at any time.
    Crashes,
    /// A commit is cancelled while its process lives on.
    Cancels,
    /// Collectors use little or no grace period, and delete history.
    HastyCollectors,
    /// A process makes several commits at once.
    Siblings,
    /// Handles are kept and not refreshed.
    StaleHandles,
    /// Branches are made from anywhere, merged, deleted and made again.
    Branches,
    /// Branches are reverted to any commit.
    Reverts,
    /// Writes bring new columns, struct fields, column types and settings.
    Schemas,
    /// A third track has text ids.
    TextIds,
    /// Rows come with no ids.
    AutomaticIds,
    /// Writes carry idempotency keys.
    Keys,
    /// More keys than the head holds.
    ManyKeys,
    /// Documents and blobs.
    Memories,
    /// Writes large enough for an index, packs and bitmaps.
    Indexes,
    /// One client writes continuously while the others, which are slow, are at work.
    SteadyWriter,
    /// At the end, one process commits to every track at once, over and over.
    Lockstep,
    /// Writes set and change cluster keys.
    ClusterKeys,
    /// Keyed loads large enough for deletes to free packs and drop segments.
    BulkLoads,
    /// So many idle tracks that the others move in and out of pages.
    ManyTracks,
    /// Some rows have a second vector, in half precision.
    SecondVectors,
    /// Tracks are dropped and renamed.
    Renames,
}

use Feature::*;

/// The share of seeds that draw each feature. The costly ones are rare.
const SHARES: [(Feature, f64); 27] = [
    (Failures, 0.6),
    (Pauses, 0.5),
    (Throttling, 0.1),
    (StaleListings, 0.2),
    (NoListing, 0.15),
    (Skew, 0.4),
    (Crashes, 0.6),
    (Cancels, 0.3),
    (HastyCollectors, 0.7),
    (Siblings, 0.5),
    (StaleHandles, 0.6),
    (Branches, 0.75),
    (Reverts, 0.45),
    (Schemas, 0.45),
    (TextIds, 0.3),
    (AutomaticIds, 0.3),
    (Keys, 0.4),
    (ManyKeys, 0.03),
    (Memories, 0.25),
    (Indexes, 0.06),
    (SteadyWriter, 0.04),
    (Lockstep, 0.01),
    (ClusterKeys, 0.3),
    (BulkLoads, 0.04),
    (ManyTracks, 0.03),
    (SecondVectors, 0.25),
    (Renames, 0.25),
];

/// The features that may make a valid operation fail.
const HAZARDS: [Feature; 6] = [Failures, Pauses, Throttling, Crashes, Cancels, HastyCollectors];
/// The share of seeds that are *calm*, with no hazards, to test liveness.
const CALM: f64 = 0.25;

/// The features of one run.
#[derive(Clone, Debug)]
pub struct Swarm(BTreeSet<Feature>);

impl Swarm {
    pub fn draw(dice: &Dice, forced: &[Feature]) -> Self {
        let drawn = SHARES.into_iter().filter(|(_, share)| dice.chance(*share));
        let mut swarm = Self(drawn.map(|(feature, _)| feature).collect());
        if dice.chance(CALM) || swarm.has(SteadyWriter) || forced.contains(&SteadyWriter) {
            swarm.remove(&HAZARDS);
        }
        swarm.0.extend(forced);
        // These use other threads, which would race with concurrent commits of the same process.
        if swarm.has_any(&[Memories, Indexes, BulkLoads]) {
            swarm.remove(&[Siblings, Lockstep]);
        }
        swarm
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.0.contains(&feature)
    }

    pub fn has_any(&self, features: &[Feature]) -> bool {
        features.iter().any(|feature| self.has(*feature))
    }

    /// Whether every operation must succeed, unless the model can say why not.
    pub fn is_calm(&self) -> bool {
        !self.has_any(&HAZARDS)
    }

    /// Whether a segment may have more packs than the SDK uploads at once.
    pub fn has_many_packs(&self) -> bool {
        self.has(BulkLoads) || self.has(Indexes) && self.has(SecondVectors)
    }

    fn remove(&mut self, features: &[Feature]) {
        self.0.retain(|feature| !features.contains(feature));
    }
}
