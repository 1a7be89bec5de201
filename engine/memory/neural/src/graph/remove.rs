//! Removes rows, repairs the links around them, and reclaims their space.
//!
//! Links have one direction, so only a pass over the whole graph finds all that lead to a node. A
//! removed node therefore stays, as a way through, until enough have gathered to pay for that pass.

use hashlake_protocol::Id;
use rayon::prelude::*;

use super::{Graph, NONE, State, Status};
use crate::Result;
use crate::image::{Image, Section};
use crate::tiers::Record;

/// The graph is rewritten once one node in this many is removed.
const SWEEP: usize = 10;

impl Graph {
    /// Removes the rows with these ids, and returns how many it had. Call [`link`](Self::link)
    /// afterwards: a graph that loses most of its rows is linked anew.
    pub fn remove<'a>(&mut self, ids: impl IntoIterator<Item = &'a Id>) -> Result<usize> {
        let by_id = self.by_id_mut()?;
        let nodes: Vec<_> = ids.into_iter().filter_map(|id| by_id.remove(id)).collect();
        self.bury(&nodes).map(|()| nodes.len())
    }

    pub(super) fn bury(&mut self, nodes: &[u32]) -> Result<()> {
        nodes.iter().try_for_each(|&node| self.set_status(node, Status::REMOVED))?;
        self.state.removed += nodes.len() as u32;
        if self.state.removed as usize * SWEEP > self.count() {
            return self.rewrite(|_| None);
        }
        let mut neighbours = Vec::new();
        for &node in nodes {
            for level in 0..=self.node(node)?.level.into() {
                neighbours.extend(self.links(node, level)?);
            }
        }
        neighbours.sort_unstable();
        neighbours.dedup();
        self.relink(&neighbours)
    }

    /// Replaces each of these nodes' links to a removed node by the nearest of that node's own links.
    fn relink(&mut self, nodes: &[u32]) -> Result<()> {
        for part in nodes.chunks(1 << 16) {
            let mend = |&node: &u32| {
                let levels =
                    if self.is_live(node)? { self.node(node)?.level as usize + 1 } else { 0 };
                let lists = (0..levels).map(|level| Ok((node, level, self.mended(node, level)?)));
                lists.collect::<Result<Vec<_>>>()
            };
            let lists = part.par_iter().map(mend).collect::<Result<Vec<_>>>()?;
            for (node, level, links) in lists.into_iter().flatten() {
                links.map_or(Ok(()), |links| self.set_links(node, level, &links))?;
            }
        }
        Ok(())
    }

    /// A node's new links on a level, unless none leads to a removed node.
    fn mended(&self, node: u32, level: usize) -> Result<Option<Vec<u32>>> {
        let (old, mut kept, mut lost) = (self.links(node, level)?, Vec::new(), Vec::new());
        for &link in old {
            if self.is_live(link)? { &mut kept } else { &mut lost }.push(link);
        }
        if lost.is_empty() {
            return Ok(None);
        }
        let vector = self.rough(node)?;
        for gone in lost {
            let mut heirs = Vec::new();
            for &heir in self.links(gone, level)? {
                if heir != node && !kept.contains(&heir) && self.is_live(heir)? {
                    heirs.push(heir);
                }
            }
            kept.extend(self.rank(&vector, &heirs)?.first().map(|nearest| nearest.node));
        }
        Ok(Some(kept))
    }

    /// Copies the graph without its removed nodes. `change` may give a node another vector.
    pub(crate) fn rewrite<'a>(&mut self, change: impl Fn(u32) -> Option<Record<'a>>) -> Result<()> {
        let kept = self.nodes(0, |status| status != Status::REMOVED)?;
        // With half the nodes gone, the remaining links may not connect the graph.
        let keeps_links = kept.len() * 2 > self.count();
        if keeps_links && self.state.removed > 0 {
            self.relink(&kept)?;
        }
        let mut renumbered = vec![NONE; self.count()];
        kept.iter().zip(0..).for_each(|(&old, new)| renumbered[old as usize] = new);
        let linked =
            if keeps_links { kept.partition_point(|&it| it < self.state.linked) } else { 0 };
        let state = State { entry: NONE, linked: linked as u32, removed: 0, ..self.state.clone() };

        let mut copy = Self::assemble(Image::empty()?, state)?;
        copy.image.set::<u8>(Section::Codebooks, self.image.all(Section::Codebooks)?)?;
        copy.image.set::<u8>(Section::Weights, self.image.all(Section::Weights)?)?;
        let sizes = self.columns().map(|(section, size)| (section, size * kept.len()));
        copy.image.reserve(&Vec::from_iter(sizes))?;
        for &old in &kept {
            let record = change(old).map_or_else(|| self.record(old), Ok)?;
            copy.store_vector(record.tier, record.bytes)?;
            copy.image.extend(Section::Usage, &[self.usage(old)?])?;
            copy.append_learned(self, old, &renumbered)?;

            let node = self.node(old)?;
            let status = if keeps_links { node.status } else { Status::STAGED };
            let new = copy.append_node(self.id(old)?, node.fingerprint, node.level, status)?;
            if status == Status::LIVE {
                for level in 0..=node.level.into() {
                    let links = self.links(old, level)?.iter();
                    let links = links.filter_map(|&it| renumbered.get(it as usize).copied());
                    copy.set_links(new, level, &Vec::from_iter(links.filter(|&it| it != NONE)))?;
                }
                if copy.top()? < Some(node.level.into()) {
                    copy.state.entry = new;
                }
            }
        }
        copy.tally = self.tally.renumbered(&kept);
        *self = copy;
        Ok(())
    }
}
