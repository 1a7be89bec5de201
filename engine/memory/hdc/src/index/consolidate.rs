//! Consolidation: keys recalled together move closer, and cold items go to the attic.
//!
//! A pass is a pure function of the index. The log keeps its effects, so no reader repeats it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use super::{ItemIndex, Row};
use crate::bundle::Tally;
use crate::change::Change;
use crate::config::Consolidation;
use crate::hypervector::Hypervector;
use crate::item::Id;

const DAY_MS: u64 = 24 * 60 * 60 * 1000;
/// A key flips at most one bit in this many in a pass, so no similarity moves by more than 0.02.
const BITS_PER_FLIP: usize = 100;
/// A pull leaves at least one bit in this many different. Otherwise repeated passes would make two
/// keys equal.
const BITS_PER_DIFFERENCE: usize = 10;
/// A bundle has one member for this many bits of dimension. Each member is then about 18 standard
/// deviations nearer to the summary than chance.
const BITS_PER_MEMBER: usize = 512;

/// What a pass of consolidation did.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Pairs of items whose keys moved closer.
    pub pairs_pulled: usize,
    /// Bits flipped in all.
    pub bits_flipped: usize,
    /// Items moved to the attic.
    pub archived: usize,
    /// The summaries that stand for them.
    pub bundles: usize,
}

/// The changes of a pass, each with its key. It has none if there is nothing to do.
#[derive(Debug, Default)]
pub(crate) struct Pass {
    pub(crate) changes: Vec<(Change, Hypervector)>,
    pub(crate) report: Report,
}

/// A key during a pass.
struct Moving {
    key: Hypervector,
    flips_left: usize,
    partners_left: usize,
}

impl Moving {
    /// The flips that this key can give its next partner.
    fn next_share(&mut self) -> usize {
        self.partners_left -= 1;
        self.flips_left.div_ceil(self.partners_left + 1)
    }
}

impl ItemIndex {
    pub(crate) fn consolidation_is_due(&self, settings: &Consolidation) -> bool {
        let (latest, last_pass) = (self.history.latest, self.history.consolidated);
        let idle = latest.zip(last_pass).map(|(latest, pass)| latest.saturating_sub(pass));
        settings.enabled && idle.is_some_and(|idle| idle >= settings.interval_ms.into())
    }

    pub(crate) fn consolidate(&self, settings: &Consolidation) -> Pass {
        let mut pass = Pass::default();
        let pulled = self.pull(&self.co_active_pairs(settings), &mut pass.report);
        // The order of a summary's members is fixed, so that every replica bundles alike.
        let mut cold: Vec<Row> = self.cold(settings).collect();
        cold.sort_unstable_by_key(|row| row.id());
        let mut archives = Vec::new();
        for members in cold.chunks((self.dimension / BITS_PER_MEMBER) | 1) {
            let mut tally = Tally::new(self.dimension);
            for row in members {
                tally.add(pulled.get(row.id()).cloned().unwrap_or_else(|| row.key()));
            }
            let ids = members.iter().map(|row| row.id().clone()).collect();
            archives.push((Change::Archive(ids), tally.majority()));
        }
        (pass.report.archived, pass.report.bundles) = (cold.len(), archives.len());
        pass.changes.extend(pulled.into_iter().map(|(id, key)| (Change::Pull(id), key)));
        pass.changes.extend(archives);
        pass
    }

    /// The pairs that more recalls of the window returned than the threshold, most frequent first.
    fn co_active_pairs(&self, settings: &Consolidation) -> Vec<[&Id; 2]> {
        let recalls = self.history.recalls.iter().rev().take(settings.window as usize);
        let mut hits: HashMap<&Id, u32> = HashMap::new();
        recalls.clone().flatten().for_each(|id| *hits.entry(id).or_default() += 1);
        let is_hot = |id: &Id| self.slots.get(id).is_some_and(|slot| slot.bundle.is_none());
        hits.retain(|id, hits| *hits > settings.pull_threshold && is_hot(id));

        let mut counts: HashMap<[&Id; 2], u32> = HashMap::new();
        for recall in recalls {
            let frequent: Vec<&Id> = recall.iter().filter(|id| hits.contains_key(id)).collect();
            for a in &frequent {
                for b in frequent.iter().filter(|b| a < *b) {
                    *counts.entry([a, b]).or_default() += 1;
                }
            }
        }
        let mut pairs: Vec<_> = counts.into_iter().collect();
        pairs.retain(|(_, count)| *count > settings.pull_threshold);
        pairs.sort_unstable_by_key(|&(pair, count)| (Reverse(count), pair));
        pairs.into_iter().map(|(pair, _)| pair).collect()
    }

    /// The keys of all items in `pairs`, after the pull.
    fn pull(&self, pairs: &[[&Id; 2]], report: &mut Report) -> BTreeMap<Id, Hypervector> {
        let mut keys: HashMap<&Id, Moving> = HashMap::new();
        for row in pairs.as_flattened().iter().filter_map(|id| self.get(id)) {
            let flips_left = self.dimension / BITS_PER_FLIP;
            let moving = || Moving { key: row.key(), flips_left, partners_left: 0 };
            keys.entry(row.id()).or_insert_with(moving).partners_left += 1;
        }
        for [a, b] in pairs {
            let [Some(first), Some(second)] = keys.get_disjoint_mut([a, b]) else { continue };
            let mut differing = first.key.clone();
            differing.xor(&second.key);
            let mut bits: Vec<usize> = differing.ones().collect();
            let room = bits.len().saturating_sub(self.dimension / BITS_PER_DIFFERENCE);
            let mut draws = blake3::Hasher::new().update(differing.as_bytes()).finalize_xof();
            let mut flipped = 0;
            for moving in [first, second] {
                let flips = moving.next_share().min(room - flipped);
                for _ in 0..flips {
                    let mut draw = [0; 4];
                    draws.fill(&mut draw);
                    moving
                        .key
                        .flip(bits.swap_remove(u32::from_le_bytes(draw) as usize % bits.len()));
                }
                moving.flips_left -= flips;
                flipped += flips;
            }
            report.pairs_pulled += usize::from(flipped > 0);
            report.bits_flipped += flipped;
        }
        keys.into_iter().map(|(id, moving)| (id.clone(), moving.key)).collect()
    }

    /// Age runs up to the latest recorded recall, so where none is recorded nothing grows cold.
    fn cold(&self, settings: &Consolidation) -> impl Iterator<Item = Row<'_>> {
        let now = self.history.latest.unwrap_or(0);
        let cutoff = now.saturating_sub(u64::from(settings.cold_days) * DAY_MS);
        (0..self.hot.len()).map(|row| self.hot.row(row, false)).filter(move |row| {
            let record = &row.entry.record;
            record.last_accessed_at < cutoff && record.access_count < settings.cold_min_access
        })
    }
}
