//! The commit graph, by commit number alone: finding merge bases, and the part of the graph that
//! the collector stores so that they can be found after it deletes old commits. No I/O.
//!
//! A commit's number is greater than its parents', so one pass in descending order visits each
//! commit after all its descendants.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use hashlake_protocol::{Error, Result, cbor, wire};
use serde::{Deserialize, Serialize};

const WHAT: &str = "ancestry";
const MAX_BYTES: usize = 1 << 30;

const OURS: u8 = 0b001;
const THEIRS: u8 = 0b010;
/// Marks an ancestor of a common ancestor, which therefore is not a best common ancestor.
const STALE: u8 = 0b100;

/// A search for the best common ancestors of two sets of commits, as in `git merge-base --all`.
/// The caller supplies the parents of each commit that it is asked about.
pub(crate) struct Search {
    /// The commits still to visit, with the sides that reach each.
    frontier: BTreeMap<u64, u8>,
    best: Vec<u64>,
    /// Whether the search met a commit with unknown parents, so that its answer cannot be trusted.
    has_gap: bool,
}

impl Search {
    pub fn new(ours: &[u64], theirs: u64) -> Self {
        let mut frontier: BTreeMap<_, _> = ours.iter().map(|&number| (number, OURS)).collect();
        *frontier.entry(theirs).or_default() |= THEIRS;
        Self { frontier, best: Vec::new(), has_gap: false }
    }

    /// The next commit to visit, whose parents the caller must supply, and the number of the next
    /// after it, or 0.
    pub fn wanted(&self) -> Option<(u64, u64)> {
        let mut numbers = self.frontier.keys().rev().copied();
        let next = numbers.next().filter(|_| self.is_open() && !self.has_gap)?;
        Some((next, numbers.next().unwrap_or(0)))
    }

    /// Visits the [wanted](Self::wanted) commit.
    pub fn visit(&mut self, parents: Option<&[u64]>) {
        let Some((number, mut sides)) = self.frontier.pop_last() else { return };
        if sides == OURS | THEIRS {
            self.best.push(number);
            sides |= STALE;
        }
        // Every commit descends from the store's origin, which has no parents.
        let parents = match self.frontier.last_key_value() {
            _ if number == 0 => Some(&[][..]),
            Some((0, _)) => Some(&[0][..]),
            _ => parents,
        };
        for &parent in parents.unwrap_or_default() {
            *self.frontier.entry(parent).or_default() |= sides;
        }
        self.has_gap = parents.is_none() && (sides & STALE == 0 || self.is_open());
    }

    /// The best common ancestors, oldest first, or `None` if a gap in the graph hides them.
    pub fn finish(mut self) -> Option<Vec<u64>> {
        self.best.reverse();
        (!self.has_gap && !self.best.is_empty()).then_some(self.best)
    }

    /// Whether another merge base may remain: each side must still have a path that passes through
    /// no base found so far.
    fn is_open(&self) -> bool {
        let is_live = |side| self.frontier.values().any(|sides| sides & (side | STALE) == side);
        is_live(OURS) && is_live(THEIRS)
    }
}

/// A map from commits to their parents. Where a linear run of commits has been left out, the commit
/// before the run stands as the parent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Ancestry(BTreeMap<u64, Vec<u64>>);

impl Ancestry {
    pub fn parents(&self, number: u64) -> Option<&[u64]> {
        self.0.get(&number).map(Vec::as_slice)
    }

    pub fn insert(&mut self, number: u64, parents: Vec<u64>) {
        self.0.insert(number, parents);
    }

    /// The best common ancestors of two commits.
    pub fn bases(&self, ours: u64, theirs: u64) -> Option<Vec<u64>> {
        let mut search = Search::new(&[ours], theirs);
        while let Some((number, _)) = search.wanted() {
            search.visit(self.parents(number));
        }
        search.finish()
    }

    /// The merge bases of any two of `tips`, then of any two of the tips and those bases, and so on
    /// for `levels` rounds. A merge among the tips, or among later merges of them, needs no other
    /// commit.
    pub fn merge_bases_among(&self, tips: &BTreeSet<u64>, levels: usize) -> BTreeSet<u64> {
        let mut met = BTreeSet::new();
        for _ in 0..levels {
            let known = met.len();
            met.extend(self.convergence_points(&(tips | &met)));
            if met.len() == known {
                break;
            }
        }
        met
    }

    /// The commits at which histories converge: each has more of `from` among its descendants than
    /// any one of its children has.
    fn convergence_points(&self, from: &BTreeSet<u64>) -> Vec<u64> {
        // For each commit still to visit: a bit set of its descendants among `from`, and the size
        // of the largest such set among its children.
        let unreached = || (vec![0_u64; from.len().div_ceil(64)], 1);
        let (mut frontier, mut met) = (BTreeMap::new(), Vec::new());
        for (bit, &number) in from.iter().enumerate() {
            frontier.entry(number).or_insert_with(unreached).0[bit / 64] |= 1 << (bit % 64);
        }
        while let Some((number, (bits, most))) = frontier.pop_last() {
            let count: u32 = bits.iter().map(|word| word.count_ones()).sum();
            met.extend((count > most).then_some(number));
            for &parent in self.parents(number).unwrap_or_default() {
                let (above, most) = frontier.entry(parent).or_insert_with(unreached);
                above.iter_mut().zip(&bits).for_each(|(word, more)| *word |= more);
                *most = count.max(*most);
            }
        }
        met
    }

    /// The smallest graph in which a search from these commits gives the same answer: the commits
    /// themselves and the merges and forks below them, down to where their histories converge.
    pub fn contracted(&self, from: &BTreeSet<u64>) -> Self {
        // For each commit still to visit, the kept commits of which it is now a parent.
        let mut frontier: BTreeMap<_, Vec<u64>> = from.iter().map(|&it| (it, Vec::new())).collect();
        let mut contracted = Self::default();
        while let Some((number, children)) = frontier.pop_last() {
            let is_last = frontier.is_empty();
            match self.parents(number).filter(|_| !is_last) {
                Some(&[parent]) if children.len() == 1 && !from.contains(&number) => {
                    frontier.entry(parent).or_default().extend(children);
                }
                parents => {
                    for child in children {
                        contracted.0.entry(child).or_default().push(number);
                    }
                    for &parent in parents.unwrap_or_default() {
                        frontier.entry(parent).or_default().push(number);
                    }
                }
            }
        }
        contracted
    }

    /// The part at and below `floor`.
    pub fn through(mut self, floor: u64) -> Self {
        self.0.split_off(&floor.saturating_add(1));
        self
    }

    pub fn encode(&self) -> Bytes {
        wire::compress(&cbor::encode(self)).into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let ancestry: Self = cbor::decode(WHAT, &wire::decompress(WHAT, bytes, MAX_BYTES)?)?;
        let leads_back = |(number, parents): (_, &Vec<_>)| parents.iter().all(|it| it < number);
        if ancestry.0.iter().all(leads_back) {
            Ok(ancestry)
        } else {
            Err(Error::malformed(WHAT, "a commit's parent is not older than the commit"))
        }
    }
}

#[cfg(test)]
mod tests {
    use hashlake_protocol::seeded::Rng;

    use super::*;

    const COMMITS: u64 = 40;

    fn random_graph(rng: &mut Rng) -> Ancestry {
        let mut graph = Ancestry::default();
        for number in 1..COMMITS {
            let count = 1 + u64::from(rng.below(3) == 0);
            let parents = (0..count).map(|_| number - 1 - rng.below(number.min(6)));
            graph.insert(number, Vec::from_iter(parents.collect::<BTreeSet<_>>()));
        }
        graph
    }

    fn ancestors(graph: &Ancestry, number: u64) -> BTreeSet<u64> {
        let mut found = BTreeSet::from([number]);
        for number in (1..=number).rev() {
            if found.contains(&number) {
                found.extend(graph.parents(number).unwrap());
            }
        }
        found
    }

    fn by_definition(graph: &Ancestry, ours: u64, theirs: u64) -> Vec<u64> {
        let common = &ancestors(graph, ours) & &ancestors(graph, theirs);
        let is_best =
            |it: &u64| !common.iter().any(|c| c > it && ancestors(graph, *c).contains(it));
        common.iter().copied().filter(is_best).collect()
    }

    #[test]
    fn a_search_is_exact_on_a_contracted_graph_and_never_wrong_on_a_broken_one() {
        let (mut rng, mut criss_crosses, mut refusals) = (Rng::derive("ancestry", 1), 0, 0);
        for _ in 0..300 {
            let graph = random_graph(&mut rng);
            let tips = [(); 3].map(|()| rng.below(COMMITS));
            let expected = by_definition(&graph, tips[0], tips[1]);
            criss_crosses += u32::from(expected.len() > 1);
            assert_eq!(graph.bases(tips[0], tips[1]).as_ref(), Some(&expected));

            let stored = Ancestry::decode(&graph.contracted(&tips.into()).encode()).unwrap();
            assert_eq!(stored.bases(tips[0], tips[1]).as_ref(), Some(&expected));

            let mut broken = graph.clone();
            broken.0.retain(|_, _| rng.below(8) > 0);
            match broken.bases(tips[0], tips[1]) {
                Some(found) => assert_eq!(found, expected),
                None => refusals += 1,
            }
        }
        assert!(criss_crosses > 5 && refusals > 20, "{criss_crosses}, {refusals}");
    }

    #[test]
    fn the_merge_bases_among_tips_include_every_base_and_the_bases_of_those() {
        let mut rng = Rng::derive("meetings", 1);
        for _ in 0..200 {
            let graph = random_graph(&mut rng);
            let tips = BTreeSet::from([(); 4].map(|()| rng.below(COMMITS)));
            let met = graph.contracted(&tips).merge_bases_among(&tips, COMMITS as usize);
            let all = &tips | &met;
            for (&a, &b) in all.iter().flat_map(|a| all.range(..a).map(move |b| (a, b))) {
                assert!(by_definition(&graph, a, b).iter().all(|base| met.contains(base)));
            }
        }
    }

    #[test]
    fn two_branches_that_keep_merging_each_other_meet_once() {
        let mut graph = Ancestry::default();
        (1..100_u64).for_each(|it| graph.insert(it, vec![it.saturating_sub(2), it - 1]));
        graph.insert(100, vec![98]);
        assert_eq!(graph.merge_bases_among(&[99, 100].into(), 8), [98].into());
    }

    #[test]
    fn a_straight_history_leaves_almost_nothing() {
        let mut graph = Ancestry::default();
        (1..1000).for_each(|number| graph.insert(number, vec![number - 1]));
        assert_eq!(graph.contracted(&[999, 500].into()).0, [(999, vec![500])].into());
    }
}
