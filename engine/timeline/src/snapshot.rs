//! Snapshots of the head, and views of the commits that a snapshot reaches.

use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;
use hashlake_connector::Version;
use hashlake_protocol::Address;
use hashlake_protocol::head::{Bounds, DEFAULT_BRANCH, Head};
use hashlake_protocol::manifest::{Link, Manifest};
use serde::{Deserialize, Serialize};

/// A manifest, with its stored form. Clones are cheap.
#[derive(Clone, Debug)]
pub struct Commit(Arc<(Manifest, Link, Bytes)>);

impl Commit {
    pub(crate) fn encode(manifest: Manifest) -> Self {
        let bytes = manifest.encode().into();
        Self::with_bytes(manifest, bytes)
    }

    pub(crate) fn decode(bytes: Bytes) -> hashlake_protocol::Result<Self> {
        Ok(Self::with_bytes(Manifest::decode(&bytes)?, bytes))
    }

    fn with_bytes(manifest: Manifest, bytes: Bytes) -> Self {
        let link = manifest.link(&bytes);
        Self(Arc::new((manifest, link, bytes)))
    }

    /// The reference to it.
    pub fn link(&self) -> Link {
        self.0.1
    }

    pub(crate) fn bytes(&self) -> Bytes {
        self.0.2.clone()
    }
}

impl Deref for Commit {
    type Target = Manifest;

    fn deref(&self) -> &Manifest {
        &self.0.0
    }
}

/// One state of the head. Clones are cheap.
#[derive(Clone, Debug)]
pub struct Snapshot(Arc<(Head, Commit, Version, Address)>);

impl Snapshot {
    pub(crate) fn new(head: Head, tip: Commit, version: Version, address: Address) -> Self {
        Self(Arc::new((head, tip, version, address)))
    }

    pub(crate) fn decode(bytes: &[u8], version: Version) -> hashlake_protocol::Result<Self> {
        let head = Head::decode(bytes)?;
        let tip = Commit::decode(head.manifest.clone())?;
        if tip.sequence > head.sequence {
            return Err(hashlake_protocol::Error::malformed(
                "head",
                "its manifest's sequence is above its own",
            ));
        }
        Ok(Self::new(head, tip, version, Address::of(bytes)))
    }

    /// The head.
    pub fn head(&self) -> &Head {
        &self.0.0
    }

    /// The tip of the default branch.
    pub fn tip(&self) -> &Commit {
        &self.0.1
    }

    pub(crate) fn version(&self) -> &Version {
        &self.0.2
    }

    /// The address of the head's bytes.
    pub(crate) fn address(&self) -> Address {
        self.0.3
    }

    /// The sequence of the latest operation, which is also the count of operations so far.
    pub fn sequence(&self) -> u64 {
        self.head().sequence
    }

    /// The stamp for objects that are uploaded now.
    pub fn stamp(&self) -> u64 {
        self.head().stamp_at(self.sequence())
    }

    /// The sequence at which a branch was created, or 0 for the default branch. It distinguishes
    /// branches that have had the same name.
    pub fn created(&self, branch: &str) -> Option<u64> {
        let created = self.head().branches.get(branch).map(|branch| branch.created);
        created.or((branch == DEFAULT_BRANCH).then_some(0))
    }

    /// The store's nonce, which distinguishes it from any other created at the same URL.
    pub fn store(&self) -> u64 {
        self.head().store.0
    }

    pub(crate) fn bounds(&self) -> Bounds {
        self.head().bounds
    }

    /// Every branch and its tip, the default one first.
    pub fn branches(&self) -> impl Iterator<Item = (&str, Link)> {
        let others = self.head().branches.iter().map(|(name, branch)| (name.as_str(), branch.tip));
        std::iter::once((DEFAULT_BRANCH, self.tip().link())).chain(others)
    }

    /// Every tag and its commit.
    pub fn tags(&self) -> impl Iterator<Item = (&str, Link)> {
        self.head().tags.iter().map(|(name, tag)| (name.as_str(), tag.0))
    }

    /// The tip of a branch.
    pub fn branch(&self, name: &str) -> Option<Link> {
        match name {
            DEFAULT_BRANCH => Some(self.tip().link()),
            name => self.head().branches.get(name).map(|branch| branch.tip),
        }
    }

    /// The roots of garbage collection: the manifests that are kept whatever their age.
    pub(crate) fn roots(&self) -> impl Iterator<Item = Link> {
        std::iter::once(self.tip().link()).chain(named(self.head()))
    }
}

/// The manifests that a head links to, besides the one embedded in it.
pub(crate) fn named(head: &Head) -> impl Iterator<Item = Link> {
    let branches = head.branches.values().flat_map(|it| it.base.iter().chain([&it.tip]));
    branches.chain(&head.bases).copied().chain(head.tags.values().map(|tag| tag.0))
}

/// A commit, with the snapshot through which it was found. It dereferences to the manifest.
#[derive(Clone, Debug)]
pub struct View {
    /// The snapshot that led to it.
    pub snapshot: Snapshot,
    /// The commit.
    pub commit: Commit,
    pub(crate) kept_through: Bounds,
}

impl View {
    /// A commit that the snapshot names directly.
    pub(crate) fn of_root(snapshot: &Snapshot, commit: Commit) -> Self {
        let seen = snapshot.sequence();
        Self {
            snapshot: snapshot.clone(),
            commit,
            kept_through: Bounds { watermark: seen, floor: seen },
        }
    }

    /// A commit that is kept because it is a parent of the commit numbered `child`.
    pub(crate) fn of_parent(snapshot: &Snapshot, commit: Commit, child: u64) -> Self {
        let mut view = Self::of_root(snapshot, commit);
        view.kept_through.floor = child.saturating_sub(1);
        view
    }

    pub(crate) fn source(&self) -> SourceCommit {
        SourceCommit { link: self.commit.link(), kept_through: self.kept_through }
    }
}

impl Deref for View {
    type Target = Manifest;

    fn deref(&self) -> &Manifest {
        &self.commit
    }
}

/// A commit that a branch, tag, revert or merge starts from, with the proof that it is still kept.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SourceCommit {
    pub link: Link,
    /// The commit is sure to be kept while the watermark and floor are at most these.
    pub kept_through: Bounds,
}
