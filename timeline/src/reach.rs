//! Finds every object that a head keeps, for the collector and the verifier.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hashlake_protocol::head::Bounds;
use hashlake_protocol::manifest::Link;
use hashlake_protocol::pack::{Bundle, Stored};

use crate::retention::kept_by;
use crate::{Error, Result, Snapshot, Timeline};

const READS_AT_ONCE: usize = 32;

/// What has been reached so far. A later walk goes only where earlier ones have not been.
#[derive(Default)]
pub(crate) struct Reach {
    visited: HashSet<Node>,
    /// The key of every object.
    pub keys: BTreeSet<String>,
    /// The objects that refer to no other, and so were not read.
    pub leaves: BTreeMap<String, Stored>,
    /// The objects that are missing or unreadable. What they refer to has not been reached.
    pub faults: BTreeMap<String, Error>,
    pub commits: BTreeSet<u64>,
    pub bytes_read: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Node {
    Manifest(Link),
    Bundle(Stored),
}

impl Node {
    fn key(&self) -> String {
        match self {
            Self::Manifest(link) => link.key(),
            Self::Bundle(stored) => stored.key(),
        }
    }
}

impl Reach {
    /// Adds what `snapshot` keeps under `bounds`, which are no lower than any used before.
    pub async fn walk(&mut self, timeline: &Timeline, snapshot: &Snapshot, bounds: Bounds) -> Result<()> {
        let mut queue: VecDeque<_> = snapshot.roots().map(Node::Manifest).collect();
        queue.extend(snapshot.head().keys.older.map(Node::Bundle));
        let mut reads = FuturesUnordered::new();
        loop {
            while reads.len() < READS_AT_ONCE
                && let Some(node) = queue.pop_front()
            {
                if !self.visited.insert(node) {
                    continue;
                }
                self.keys.insert(node.key());
                match node {
                    Node::Bundle(leaf) if leaf.packs == 0 => drop(self.leaves.insert(leaf.key(), leaf)),
                    _ => reads.push(async move { (node, expand(timeline, snapshot, bounds, node).await) }),
                }
            }
            match reads.next().await {
                None => return Ok(()),
                Some((node, Ok((bytes, children)))) => {
                    self.bytes_read += bytes;
                    if let Node::Manifest(link @ Link { number: 1.., .. }) = node {
                        self.commits.insert(link.number);
                    }
                    queue.extend(children.into_iter().filter(|child| !self.visited.contains(child)));
                }
                Some((node, Err(fault @ (Error::Missing(_) | Error::Unreadable { .. })))) => {
                    self.faults.insert(node.key(), fault);
                }
                Some((_, Err(error))) => return Err(error),
            }
        }
    }
}

/// An object's size, and what it refers to.
async fn expand(
    timeline: &Timeline,
    snapshot: &Snapshot,
    bounds: Bounds,
    node: Node,
) -> Result<(u64, Vec<Node>)> {
    match node {
        Node::Manifest(link) => {
            let commit = timeline.read_manifest(snapshot, link).await?;
            let bundles = commit.registry.stored().copied().map(Node::Bundle);
            let children = kept_by(&commit, bounds).map(Node::Manifest).chain(bundles);
            Ok((commit.bytes().len() as u64, children.collect()))
        }
        Node::Bundle(stored) => {
            let key = stored.key();
            let root = timeline.read_object(&key, stored.address).await?;
            let bundle = Bundle::decode(stored, root).map_err(Error::unreadable(&key))?;
            Ok((stored.size, bundle.packs().map(Node::Bundle).collect()))
        }
    }
}
