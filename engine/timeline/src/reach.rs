//! Reachability: finds every object that a head keeps, for `gc`, `verify`, `copy` and `usage`.

use std::collections::{BTreeMap, HashSet, VecDeque};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hashlake_protocol::Checksum;
use hashlake_protocol::head::{Bounds, Head};
use hashlake_protocol::manifest::Link;
use hashlake_protocol::memory::decode_references;
use hashlake_protocol::pack::{Extent, Stored};
use hashlake_protocol::paged::Page;
use hashlake_protocol::registry::Registry;

use crate::retention::kept_by;
use crate::snapshot::named;
use crate::{Error, Result, Snapshot, Timeline};

const READS_AT_ONCE: usize = 32;

/// The objects reached so far. A later walk skips what earlier ones visited.
#[derive(Default)]
pub(crate) struct Reach {
    visited: HashSet<Node>,
    /// The entries of pages that have been decoded. Successive pages share nearly all of theirs.
    entries: HashSet<Checksum>,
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

#[derive(Clone, PartialEq, Eq, Hash)]
enum Node {
    Manifest(Link),
    /// A bundle or a plain object, and the numbers of the packs that are not needed.
    Bundle(Stored, Box<[u32]>),
    /// A page of tracks.
    Page(Stored),
    /// The list, within a memory's layer, of the other bundles that the layer refers to.
    References(Stored, Extent),
}

impl Node {
    fn whole(stored: Stored) -> Self {
        Self::Bundle(stored, Box::default())
    }

    fn size(&self) -> Option<u64> {
        match self {
            Self::Manifest(_) => None,
            Self::Bundle(stored, _) | Self::Page(stored) | Self::References(stored, _) => {
                Some(stored.size)
            }
        }
    }

    fn key(&self) -> String {
        match self {
            Self::Manifest(link) => link.key(),
            Self::Bundle(stored, _) | Self::Page(stored) | Self::References(stored, _) => {
                stored.key()
            }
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
        let objects = head.own_objects().copied().chain(head.ancestry).map(Node::whole);
        self.walk_from(timeline, snapshot, head.bounds, roots.chain(objects).collect()).await
    }

    /// Adds one commit without its history, and the id counters that writing on top of it needs.
    pub async fn walk_one(
        &mut self,
        timeline: &Timeline,
        snapshot: &Snapshot,
        link: Link,
    ) -> Result<()> {
        let nothing_older = Bounds { watermark: u64::MAX, floor: u64::MAX };
        let counters = snapshot.head().paged_ids.stored().copied().map(Node::whole);
        let roots = counters.chain([Node::Manifest(link)]).collect();
        self.walk_from(timeline, snapshot, nothing_older, roots).await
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
                if !is_wanted || !self.visited.insert(node.clone()) {
                    continue;
                }
                self.keys.insert(node.key(), node.size());
                match node {
                    Node::Bundle(leaf, _) if leaf.packs == 0 => {
                        _ = self.leaves.insert(leaf.key(), leaf)
                    }
                    _ => reads.push(async move {
                        (node.clone(), expand(timeline, snapshot, bounds, node).await)
                    }),
                }
            }
            match reads.next().await {
                None => return Ok(()),
                Some((node, Ok(Expanded { bytes, parents, mut children, page }))) => {
                    self.bytes_read += bytes;
                    if let Err(cause) = self.add_named_by(&page, &mut children) {
                        self.note_fault(Error::Unreadable { key: node.key(), cause })?;
                    }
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

    /// Adds what the page's tracks name to `nodes`, unless an earlier page had the same entries.
    fn add_named_by(
        &mut self,
        page: &Page,
        nodes: &mut Vec<Node>,
    ) -> hashlake_protocol::Result<()> {
        for (name, entry) in page.iter() {
            let checksum = Checksum::of(entry);
            if !self.entries.contains(&checksum) {
                nodes.extend(named_by(&Registry::of_entry(name, entry)?));
                self.entries.insert(checksum);
            }
        }
        Ok(())
    }
}

fn named_by(registry: &Registry) -> impl Iterator<Item = Node> {
    let referenced = registry.references().map(|(layer, at)| Node::References(*layer, at));
    let pages = registry.paged.stored().copied().map(Node::Page);
    let bundles = registry.bundles().map(|(stored, freed)| Node::Bundle(*stored, freed.into()));
    bundles.chain(referenced).chain(pages)
}

/// What reading an object showed.
#[derive(Default)]
struct Expanded {
    bytes: u64,
    /// For a manifest, the numbers of its commit's parents.
    parents: Vec<u64>,
    /// The objects that it keeps alive.
    children: Vec<Node>,
    /// For a page, its tracks, which keep more alive.
    page: Page,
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
            let children =
                kept_by(&commit, bounds).map(Node::Manifest).chain(named_by(&commit.registry));
            let parents = commit.parents().map(|parent| parent.number).collect();
            Ok(Expanded {
                bytes: commit.bytes().len() as u64,
                parents,
                children: children.collect(),
                ..Expanded::default()
            })
        }
        Node::Page(stored) => {
            let page = timeline.read_page(stored).await?;
            Ok(Expanded { bytes: stored.size, page, ..Expanded::default() })
        }
        Node::Bundle(stored, freed) => {
            let bundle = timeline.read_bundle(stored).await?;
            let children = bundle.packs_but(&freed).map(Node::whole).collect();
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
                children: referenced.into_iter().map(Node::whole).collect(),
                ..Expanded::default()
            })
        }
    }
}
