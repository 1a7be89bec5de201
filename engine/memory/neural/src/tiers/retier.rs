//! Moves each node to the tier that its use calls for.
//!
//! A vector is only ever encoded from its exact value, so precision that was given up comes back
//! with a promotion. The graph has that value only for hot nodes, and asks its caller for the rest.

use std::collections::HashMap;

use hashlake_protocol::Id;
use rayon::prelude::*;

use super::{Codebooks, Record, Tier, to_halves};
use crate::config::Tiers;
use crate::graph::Graph;
use crate::image::Section;
use crate::{Error, Result};

/// A node's frequency is its reads divided by a reference count, which this share of the nodes that
/// have been read exceed.
const REFERENCE: usize = 100;
/// The budget, in bytes, for the exact vectors that are in RAM at once.
const STEP_BYTES: usize = 64 << 20;
const ROWS_A_TASK: usize = 512;

/// A change of tiers under way. [`Graph::supply`] feeds it until it [wants](Graph::wanted) nothing,
/// and [`Graph::retier`] then carries it out. The graph must not change in between.
pub struct Retier {
    now: u32,
    /// The nodes to train new codebooks on, until that is done.
    sample: Vec<u32>,
    trained: Option<(Vec<f32>, Codebooks)>,
    /// The nodes that are still to be encoded.
    moves: Vec<(Tier, u32)>,
    encoded: HashMap<u32, (Tier, Vec<u8>)>,
}

/// The tier for a frequency. A node must pass a threshold by a margin to cross it either way.
fn tier_for(frequency: f64, current: Tier, config: &Tiers) -> Tier {
    let Tiers { hot_threshold, warm_threshold, cool_threshold, cold_threshold, .. } = *config;
    let thresholds = [hot_threshold, warm_threshold, cool_threshold, cold_threshold];
    let reaches = |&(tier, threshold): &(Tier, f64)| {
        let margin =
            if tier < current { config.promotion_threshold } else { config.demotion_threshold };
        frequency >= threshold * margin
    };
    Tier::ALL.into_iter().zip(thresholds).find(reaches).map_or(Tier::Archive, |(tier, _)| tier)
}

impl Graph {
    /// Whether `recompress_interval_s` has passed since the tiers last changed.
    pub fn is_retier_due(&self, now: u32) -> bool {
        let since = u64::from(now.saturating_sub(self.state.retiered_at));
        since >= self.state.config.tiers.recompress_interval_s
    }

    /// Plans to move each node by its use, or else all of them to one tier. With no use to go by,
    /// nothing moves.
    pub fn plan_tiers(&mut self, all_to: Option<Tier>, now: u32) -> Result<Retier> {
        self.settle_usage(now)?;
        let (config, nodes) = (&self.state.config.tiers, self.live_nodes()?);
        let reads = |&node: &u32| Ok(self.usage(node)?.at(now, config.access_decay_halflife_s));
        let reads = nodes.iter().map(reads).collect::<Result<Vec<_>>>()?;
        let mut read: Vec<_> = reads.iter().copied().filter(|&it| it > 0.0).collect();
        read.sort_unstable_by(|a, b| b.total_cmp(a));
        let reference = read.get(read.len() / REFERENCE);

        let is_stale = self.image.count::<u8>(Section::Codebooks) == 0
            || self.state.inserts_since_codebooks >= config.codebook_update_freq;
        let mut moves = Vec::new();
        for (&node, &reads) in nodes.iter().zip(&reads) {
            let current = self.place(node)?.0;
            let by_use = reference.map(|it| tier_for((reads / it).into(), current, config));
            let tier = all_to.or(by_use).unwrap_or(current);
            if tier != current || is_stale && tier > Tier::Warm {
                moves.push((tier, node));
            }
        }
        moves.sort_unstable();
        let trains = is_stale && moves.last().is_some_and(|&(tier, _)| tier > Tier::Warm);
        let size = if trains { config.codebook_sample_size.min(nodes.len()) } else { 0 };
        let sample = (0..size).map(|at| nodes[at * nodes.len() / size]).collect();
        Ok(Retier { now, sample, trained: None, moves, encoded: HashMap::new() })
    }

    /// The rows whose exact vectors the next step needs, which may be none; or `None` if it is done.
    pub fn wanted(&self, plan: &Retier) -> Result<Option<Vec<Id>>> {
        let (nodes, mut ids) = (self.next_nodes(plan), Vec::new());
        for &node in &nodes {
            if self.place(node)?.0 != Tier::Hot {
                ids.push(self.id(node)?.to_id());
            }
        }
        Ok((!nodes.is_empty()).then_some(ids))
    }

    /// Takes the next step, with the vectors of the [wanted](Self::wanted) rows in their order.
    pub fn supply(&self, plan: &mut Retier, given: &[f32]) -> Result<()> {
        let (nodes, dim, config) = (self.next_nodes(plan), self.dim(), &self.state.config.tiers);
        let (mut given, mut exact) = (given.chunks(dim), Vec::with_capacity(nodes.len() * dim));
        for &node in &nodes {
            if self.place(node)?.0 == Tier::Hot {
                exact.extend_from_slice(&self.rough(node)?);
            } else {
                let vector = self.admit(given.next().unwrap_or_default());
                exact
                    .extend(vector.map_err(|_| Error::invalid("the track lacks one of its rows"))?);
            }
        }
        if !std::mem::take(&mut plan.sample).is_empty() {
            let stored = Codebooks::train(&exact, dim, config);
            plan.trained = Codebooks::read(&stored, dim, config).map(|read| (stored, read));
            return Ok(());
        }
        let tier = plan.moves[plan.moves.len() - 1].0;
        let codebooks = || plan.trained.as_ref().map_or_else(|| self.codebooks(), |it| Ok(&it.1));
        let encode = |rows: &[f32]| -> Result<Vec<Vec<u8>>> {
            let each = |encode: &dyn Fn(&[f32]) -> Vec<u8>| rows.chunks(dim).map(encode).collect();
            Ok(match tier {
                Tier::Hot => each(&|row| bytemuck::cast_slice(row).to_vec()),
                Tier::Warm => each(&to_halves),
                Tier::Cool => codebooks()?.encode_cool(rows),
                Tier::Cold => codebooks()?.encode_cold(rows),
                Tier::Archive => codebooks().map(|it| each(&|row| it.encode_bits(row)))?,
            })
        };
        let records =
            exact.par_chunks(ROWS_A_TASK * dim).map(encode).collect::<Result<Vec<_>>>()?;
        plan.moves.truncate(plan.moves.len() - nodes.len());
        let records = records.into_iter().flatten().map(|bytes| (tier, bytes));
        plan.encoded.extend(nodes.into_iter().zip(records));
        Ok(())
    }

    /// The sample, or else some nodes that all go to one tier.
    fn next_nodes(&self, plan: &Retier) -> Vec<u32> {
        if !plan.sample.is_empty() {
            return plan.sample.clone();
        }
        let tier = plan.moves.last().map(|&(tier, _)| tier);
        let moves = plan.moves.iter().rev().take_while(|(it, _)| Some(*it) == tier);
        moves.take(STEP_BYTES / (self.dim() * 4)).map(|&(_, node)| node).collect()
    }

    /// Carries out a plan that wants nothing more, and returns how many vectors it encoded.
    pub fn retier(&mut self, plan: Retier) -> Result<usize> {
        assert!(plan.sample.is_empty() && plan.moves.is_empty(), "the plan is not finished");
        if !plan.encoded.is_empty() {
            let change =
                |node| plan.encoded.get(&node).map(|(tier, bytes)| Record { tier: *tier, bytes });
            self.rewrite(change)?;
        }
        if let Some((stored, _)) = &plan.trained {
            self.image.set(Section::Codebooks, stored)?;
            self.state.inserts_since_codebooks = 0;
        }
        self.state.retiered_at = plan.now;
        Ok(plan.encoded.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_near_a_threshold_stays_on_the_side_that_it_is_on() {
        let tier = |frequency, current| tier_for(frequency, current, &Tiers::default());
        for frequency in [0.06, 0.1, 0.14] {
            assert_eq!(tier(frequency, Tier::Cool), Tier::Cool);
            assert_eq!(tier(frequency, Tier::Cold), Tier::Cold);
        }
        assert_eq!((tier(0.16, Tier::Cold), tier(0.04, Tier::Cool)), (Tier::Cool, Tier::Cold));
        assert_eq!((tier(2.0, Tier::Archive), tier(0.0, Tier::Hot)), (Tier::Hot, Tier::Archive));
    }
}
