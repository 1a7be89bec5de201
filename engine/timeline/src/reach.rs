//! Reachability: finds every object that a head keeps, for `gc`, `verify`, `copy` and `usage`.

use std::collections::{BTreeMap, HashSet, VecDeque};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hashlake_protocol::Checksum;
use hashlake_protocol::head::{Bounds, Head};
use hashlake_protocol::manifest::Link;
use hashlake_protocol::memory::decode_references;
use hashlake_protocol::pack::{Extent, Stored};

use crate::retention::kept_by;
use crate::snapshot::named;
use crate::{Error, Result, Snapshot, Timeline};

const READS_AT_ONCE: usize = 32;

/// The objects reached so far. A later walk skips what earlier ones visited.
#[derive(Default)]
pub(crate) struct Reach {
    visited: HashSet<Node>,
    /// The key of every object, and its size unless it is a manifest.
    pub keys: BTreeMap<String, Option<u64>>,
    /// The objects that refer to no other, and so were not read.
    pub leaves: BTreeMap<String, Stored>,
    /// The objects that are missing or unreadable. What they refer to has not been reached.
    pub faults: BTreeMap<String, Error>,
    /// A manifest of each commit, and the numbers of its parents.
    pub commits: BTreeMap<u64, (Link, Vec<u64>)>,
    pub bytes_read: u64,
    only_commits: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Node {
    Manifest(Link),
    Bundle(Stored),
    /// The list, within a memory's layer, of the other bundles that the layer refers to.
    References(Stored, Extent),
}

impl Node {
    fn size(&self) -> Option<u64> {
        match self {
            Self::Manifest(_) => None,
            Self::Bundle(stored) | Self::References(stored, _) => Some(stored.size),
        }
    }

    fn key(&self) -> String {
        match self {
            Self::Manifest(link) => link.key(),
            Self::Bundle(stored) | Self::References(stored, _) => stored.key(),
        }
    }
}

impl Reach {
    /// For walks that read only manifests, and skip the objects that they name.
    pub fn of_commits() -> Self {
        Self { only_commits: true, ..Self::default() }
    }

    /// Records a missing or unreadable object as a fault. Returns any other error.
    pub fn note_fault(&mut self, error: Error) -> Result<()> {
        let (Error::Missing(key) | Error::Unreadable { key, .. }) = &error else {
            return Err(error);
        };
        self.faults.insert(key.clone(), error);
        Ok(())
    }

    /// Adds what `head` keeps. `head` is that of `snapshot`, possibly with a collector's new
    /// bounds, which must be no lower than those of any earlier walk.
    pub async fn walk(
        &mut self,
        timeline: &Timeline,
        snapshot: &Snapshot,
        head: &Head,
    ) -> Result<()> {
        let roots = std::iter::once(snapshot.tip().link()).chain(named(head)).map(Node::Manifest);
        let objects = head.keys.older.into_iter().chain(head.ancestry).map(Node::Bundle);
        self.walk_from(timeline, snapshot, head.bounds, roots.chain(objects).collect()).await
    }

    /// Adds one commit, without its history.
    pub async fn walk_one(
        &mut self,
        timeline: &Timeline,
        snapshot: &Snapshot,
        link: Link,
    ) -> Result<()> {
        let nothing_older = Bounds { watermark: u64::MAX, floor: u64::MAX };
        self.walk_from(timeline, snapshot, nothing_older, [Node::Manifest(link)].into()).await
    }

    async fn walk_from(
        &mut self,
        timeline: &Timeline,
        snapshot: &Snapshot,
        bounds: Bounds,
        mut queue: VecDeque<Node>,
    ) -> Result<()> {
        let mut reads = FuturesUnordered::new();
        loop {
            while reads.len() < READS_AT_ONCE
                && let Some(node) = queue.pop_front()
            {
                let is_wanted = !self.only_commits || matches!(node, Node::Manifest(_));
                if !is_wanted || !self.visited.insert(node) {
                    continue;
                }
                self.keys.insert(node.key(), node.size());
                match node {
                    Node::Bundle(leaf) if leaf.packs == 0 => {
                        _ = self.leaves.insert(leaf.key(), leaf)
                    }
                    _ => {
                        reads.push(
                            async move { (node, expand(timeline, snapshot, bounds, node).await) },
                        )
                    }
                }
            }
            match reads.next().await {
                None => return Ok(()),
                Some((node, Ok(Expanded { bytes, parents, children }))) => {
                    self.bytes_read += bytes;
                    if let Node::Manifest(link) = node {
                        // Of a commit's manifests, the latest is the one that its children keep.
                        let known = self.commits.entry(link.number).or_insert((link, parents));
                        known.0 = std::cmp::max_by_key(known.0, link, |it| it.sequence);
                    }
                    queue
                        .extend(children.into_iter().filter(|child| !self.visited.contains(child)));
                }
                Some((_, Err(error))) => self.note_fault(error)?,
            }
        }
    }
}

/// What reading an object showed.
#[derive(Default)]
struct Expanded {
    bytes: u64,
    /// For a manifest, the numbers of its commit's parents.
    parents: Vec<u64>,
    /// The objects that it keeps alive.
    children: Vec<Node>,
}

async fn expand(
    timeline: &Timeline,
    snapshot: &Snapshot,
    bounds: Bounds,
    node: Node,
) -> Result<Expanded> {
    match node {
        Node::Manifest(link) => {
            let commit = timeline.read_manifest(snapshot, link).await?;
            let bundles = commit.registry.stored().copied().map(Node::Bundle);
            let referenced =
                commit.registry.references().map(|(layer, at)| Node::References(*layer, at));
            let children =
                kept_by(&commit, bounds).map(Node::Manifest).chain(bundles).chain(referenced);
            let parents = commit.parents().map(|parent| parent.number).collect();
            Ok(Expanded {
                bytes: commit.bytes().len() as u64,
                parents,
                children: children.collect(),
            })
        }
        Node::Bundle(stored) => {
            let bundle = timeline.read_bundle(stored).await?;
            let children = bundle.packs().map(Node::Bundle).collect();
            Ok(Expanded { bytes: stored.size, children, ..Expanded::default() })
        }
        Node::References(layer, extent) => {
            let (key, bundle) = (layer.key(), timeline.read_bundle(layer).await?);
            let list = match bundle.inline(&extent).map_err(Error::unreadable(&key))? {
                Some(list) => list,
                None => {
                    let pack = bundle.object_of(&extent).map_err(Error::unreadable(&key))?;
                    let range = extent.range();
                    let bytes = timeline.read_object(&pack.key(), pack.address).await?;
                    let end = bytes.len().min(range.end as usize);
                    bytes.slice(end.min(range.start as usize)..end)
                }
            };
            if Checksum::of(&list) != extent.checksum {
                let cause =
                    hashlake_protocol::Error::malformed("layer", "a checksum does not match");
                return Err(Error::unreadable(&key)(cause));
            }
            let referenced = decode_references(&list, &layer).map_err(Error::unreadable(&key))?;
            Ok(Expanded {
                children: referenced.into_iter().map(Node::Bundle).collect(),
                ..Expanded::default()
            })
        }
    }
}
