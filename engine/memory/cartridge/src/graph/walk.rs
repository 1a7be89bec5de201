//! Walks, related entities and paths: breadth first, with one read of the graph for each hop.

use std::collections::hash_map::{Entry, HashMap};
use std::fmt;
use std::ops::Range;

use hashlake_base::Result;
use roaring::RoaringBitmap;
use serde::Serialize;

use super::Follow;
use crate::Reader;
use crate::edge::Link;
use crate::layer::Section;
use crate::topic::Query;

/// An entity that a walk reached.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Visit {
    /// Its id.
    pub id: String,
    /// The fewest hops that reach it.
    pub depth: u32,
    /// The product of the weights along the heaviest path of that length.
    pub score: f64,
    /// The entity before it on that path.
    pub from: String,
    /// The type of the edge between the two.
    pub via: String,
}

/// One edge of a path, as the path takes it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Hop {
    /// The entity that the path leaves.
    pub from: String,
    /// The edge's type.
    #[serde(rename = "type")]
    pub kind: String,
    /// The entity that the path reaches.
    pub to: String,
    /// Whether that is the edge's target.
    pub forwards: bool,
    /// The edge's weight, after decay.
    pub weight: f64,
}

impl Hop {
    fn reversed(self) -> Self {
        Self { from: self.to, to: self.from, forwards: !self.forwards, ..self }
    }
}

/// The edge, from its source to its target.
impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (source, target) =
            if self.forwards { (&self.from, &self.to) } else { (&self.to, &self.from) };
        write!(f, "{source} {} {target}", self.kind)
    }
}

/// An entity in a tree of paths, and the edge from its parent.
#[derive(Clone, Default)]
pub(crate) struct Node {
    pub id: String,
    pub number: u32,
    pub score: f64,
    depth: u32,
    parent: usize,
    kind: String,
    forwards: bool,
    weight: f64,
}

impl Node {
    pub fn start(id: String, number: u32, score: f64) -> Self {
        Self { id, number, score, ..Self::default() }
    }

    /// Where `link` leads from `nodes[parent]`.
    pub fn child(nodes: &[Self], parent: usize, link: &Link<'_>, weight: f64) -> Self {
        Self {
            id: link.far.to_owned(),
            number: link.far_number,
            score: (nodes[parent].score * weight).min(f64::MAX),
            depth: nodes[parent].depth + 1,
            parent,
            kind: link.kind.to_owned(),
            forwards: link.outgoing,
            weight,
        }
    }

    /// The start that leads to `nodes[at]`, and the hops from there.
    pub fn trace(nodes: &[Self], mut at: usize) -> (&Self, Vec<Hop>) {
        let mut hops = Vec::new();
        while nodes[at].depth > 0 {
            let Self { id, kind, parent, forwards, weight, .. } = nodes[at].clone();
            hops.push(Hop { from: nodes[parent].id.clone(), kind, to: id, forwards, weight });
            at = parent;
        }
        hops.reverse();
        (&nodes[at], hops)
    }
}

/// A breadth-first search, which reaches each entity once.
struct Tree {
    follow: Follow,
    nodes: Vec<Node>,
    places: HashMap<u32, usize>,
    /// The nodes of the last level.
    frontier: Range<usize>,
}

impl Tree {
    fn new(reader: &Reader<'_>, id: &str, follow: Follow) -> Result<Self> {
        let number = reader.number(id)?;
        let nodes = vec![Node::start(id.to_owned(), number, 1.0)];
        Ok(Self { follow, nodes, places: [(number, 0)].into(), frontier: 0..1 })
    }

    /// Adds a level, and says whether it has any node.
    fn grow(&mut self, reader: &Reader<'_>, expired: &RoaringBitmap) -> Result<bool> {
        let Self { follow, nodes, places, frontier } = self;
        let ids: Vec<_> = nodes[frontier.clone()].iter().map(|node| &node.id).collect();
        let mut level = Vec::new();
        reader.neighbours(&ids, follow, expired, |at, link, weight| {
            let parent = frontier.start + at;
            match places.entry(link.far_number) {
                Entry::Vacant(place) => {
                    place.insert(nodes.len() + level.len());
                    level.push(Node::child(nodes, parent, link, weight));
                }
                Entry::Occupied(place) => {
                    let rival = place.get().checked_sub(nodes.len()).map(|at| &mut level[at]);
                    if let Some(rival) = rival.filter(|it| it.score < nodes[parent].score * weight)
                    {
                        *rival = Node::child(nodes, parent, link, weight);
                    }
                }
            }
            Ok(())
        })?;
        *frontier = nodes.len()..nodes.len() + level.len();
        nodes.append(&mut level);
        Ok(frontier.start < frontier.end)
    }
}

impl Reader<'_> {
    /// Every other entity that `follow` reaches from `id`, once each: by depth, and then by id.
    pub fn walk(&self, id: &str, follow: &Follow) -> Result<Vec<Visit>> {
        let (mut tree, expired) = (Tree::new(self, id, follow.clone())?, self.expired()?);
        for _ in 0..follow.depth {
            if !tree.grow(self, &expired)? {
                break;
            }
        }
        let mut reached: Vec<_> = tree.nodes[1..].iter().collect();
        if let Some(filter) = &follow.filter {
            let passed = self.passing(filter, reached.iter().map(|node| node.number))?;
            reached.retain(|node| passed.contains(node.number));
        }
        reached.sort_unstable_by_key(|&node| (node.depth, &node.id));
        let visit = |node: &Node| Visit {
            id: node.id.clone(),
            depth: node.depth,
            score: node.score,
            from: tree.nodes[node.parent].id.clone(),
            via: node.kind.clone(),
        };
        Ok(reached.into_iter().map(visit).collect())
    }

    /// The `k` entities of a walk with the highest scores.
    pub fn related(&self, id: &str, follow: &Follow, k: usize) -> Result<Vec<Visit>> {
        let mut visits = self.walk(id, follow)?;
        visits.sort_by(|a, b| b.score.total_cmp(&a.score));
        visits.truncate(k);
        Ok(visits)
    }

    /// The heaviest of the shortest paths, if `follow` allows one. Answers are cached.
    pub fn path(&self, from: &str, to: &str, follow: &Follow) -> Result<Option<Vec<Hop>>> {
        let path = self.pages.cache.get_or_insert_with(
            self.key(("path", from, to, follow, self.clock())),
            || {
                let path = self.find_path(from, to, follow)?;
                let size =
                    |hop: &Hop| size_of::<Hop>() + hop.from.len() + hop.kind.len() + hop.to.len();
                let size = path.iter().flatten().map(size).sum();
                Ok((path, size))
            },
        )?;
        Ok((*path).clone())
    }

    /// Searches from both ends, each time from the one with the smaller frontier.
    fn find_path(&self, from: &str, to: &str, follow: &Follow) -> Result<Option<Vec<Hop>>> {
        let backwards = follow.clone().direction(follow.direction.reversed());
        let mut trees = [Tree::new(self, from, follow.clone())?, Tree::new(self, to, backwards)?];
        let (expired, mut hops_left) = (self.expired()?, follow.depth);
        loop {
            let [ahead, behind] = &trees;
            let meetings = ahead.frontier.clone().filter_map(|at| {
                let there = *behind.places.get(&ahead.nodes[at].number)?;
                Some((ahead.nodes[at].score * behind.nodes[there].score, at, there))
            });
            if let Some((_, here, there)) = meetings.max_by(|a, b| a.0.total_cmp(&b.0)) {
                let mut path = Node::trace(&ahead.nodes, here).1;
                path.extend(
                    Node::trace(&behind.nodes, there).1.into_iter().rev().map(Hop::reversed),
                );
                return Ok(Some(path));
            }
            let smaller = usize::from(behind.frontier.len() < ahead.frontier.len());
            if hops_left == 0 || !trees[smaller].grow(self, &expired)? {
                return Ok(None);
            }
            hops_left -= 1;
        }
    }

    /// Those of some entities that match a topic query.
    pub(crate) fn passing(
        &self,
        query: &str,
        numbers: impl Iterator<Item = u32>,
    ) -> Result<RoaringBitmap> {
        let among: Vec<_> = RoaringBitmap::from_iter(numbers).iter().map(|it| (it, 0.0)).collect();
        let query = Query::bind(&self.rewound()?, Section::Terms, query)?;
        Ok(query.matches(Some(&among)).into_iter().map(|(number, _)| number).collect())
    }
}
