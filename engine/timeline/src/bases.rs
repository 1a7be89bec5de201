//! Finds the merge base of two branches, as Git's recursive strategy does: several best common
//! ancestors are themselves merged into one virtual base.

use std::collections::HashMap;

use hashlake_protocol::manifest::Link;
use hashlake_protocol::three_way::Base;

use crate::ancestry::{Ancestry, Search};
use crate::{Error, Result, Snapshot, Timeline, View};

/// The most commits in a virtual base. Each is read for every row that may differ.
const MAX_COMMITS: usize = 32;
/// The deepest recursion in the search for the merge bases of merge bases.
pub(crate) const MAX_DEPTH: usize = 8;

/// The base of a merge.
#[derive(Clone, Debug)]
pub struct MergeBase {
    /// The commits that it is made of. The best common ancestors come first.
    pub commits: Vec<View>,
    /// How many of `commits` are best common ancestors.
    pub best: usize,
    /// How they combine.
    pub base: Base,
}

impl From<View> for MergeBase {
    fn from(commit: View) -> Self {
        Self { commits: vec![commit], best: 1, base: Base::Commit(0) }
    }
}

impl Timeline {
    /// The merge base of two commits of one snapshot. Fails with [`Error::NotFound`] if the base
    /// has been collected, and with [`Error::UnknownHistory`] if the history that leads to it has.
    pub async fn merge_base(&self, ours: &View, theirs: &View) -> Result<MergeBase> {
        let snapshot = &ours.snapshot;
        let (links, commits) = Default::default();
        let mut finder = Finder { timeline: self, snapshot, links, ancestry: None, commits };
        let roots = snapshot.roots().chain([ours.commit.link(), theirs.commit.link()]);
        roots.for_each(|link| finder.note(link));
        let best = finder.search(&[ours.id.number()], theirs.id.number()).await?;
        for &number in &best {
            finder.leaf(number).await?;
        }
        let base = finder.combine(&best, 0).await?;
        Ok(MergeBase { commits: finder.commits, best: best.len(), base })
    }

    /// The commit graph at and below the floor, which the collector stored before deleting it.
    pub(crate) async fn ancestry(&self, snapshot: &Snapshot) -> Result<Ancestry> {
        let Some(stored) = snapshot.head().ancestry else { return Ok(Ancestry::default()) };
        let key = stored.key();
        let bytes = self.read_object(&key, stored.address).await;
        Ancestry::decode(&self.unless_expired(snapshot, bytes).await?)
            .map_err(Error::unreadable(&key))
    }
}

struct Finder<'a> {
    timeline: &'a Timeline,
    snapshot: &'a Snapshot,
    /// The manifests that are known to be kept, by number.
    links: HashMap<u64, Link>,
    ancestry: Option<Ancestry>,
    commits: Vec<View>,
}

impl Finder<'_> {
    /// Records a kept manifest, preferring a commit's earliest, which both sides share. A later one
    /// may have settings that only one side's upkeep gave it.
    fn note(&mut self, link: Link) {
        let known = self.links.entry(link.number).or_insert(link);
        *known = std::cmp::min_by_key(*known, link, |link| link.sequence);
    }

    /// The virtual base that merging these commits would give. Past the limits on depth and commits
    /// it is unknown, which turns the rows that it would have decided into conflicts.
    async fn combine(&mut self, numbers: &[u64], depth: usize) -> Result<Base> {
        let Some((&last, others)) = numbers.split_last() else { return Ok(Base::Unknown) };
        if others.is_empty() {
            return self.leaf(last).await;
        }
        let left = Box::pin(self.combine(others, depth)).await?;
        let right = self.leaf(last).await?;
        let inner = if depth + 1 < MAX_DEPTH && self.commits.len() < MAX_COMMITS {
            self.search(others, last).await?
        } else {
            Vec::new()
        };
        let base = Box::pin(self.combine(&inner, depth + 1)).await?;
        Ok(Base::Merged([base, left, right].into()))
    }

    async fn leaf(&mut self, number: u64) -> Result<Base> {
        if let Some(at) = self.commits.iter().position(|it| it.id.number() == number) {
            return Ok(Base::Commit(at));
        }
        let gone = || format!("they parted at commit {number}, which has been collected");
        let commit = self.load(number).await?.ok_or_else(|| Error::NotFound(gone()))?;
        self.commits.push(commit);
        Ok(Base::Commit(self.commits.len() - 1))
    }

    async fn search(&mut self, ours: &[u64], theirs: u64) -> Result<Vec<u64>> {
        let mut search = Search::new(ours, theirs);
        while let Some((number, next)) = search.wanted() {
            search.visit(self.parents(number, next).await?.as_deref());
        }
        search.finish().ok_or(Error::UnknownHistory)
    }

    /// The parents of a commit, for the search. No other commit in the search has a number above
    /// `next`, so a linear run of commits above that is crossed by skip links.
    async fn parents(&mut self, number: u64, next: u64) -> Result<Option<Vec<u64>>> {
        let floor = self.snapshot.bounds().floor;
        if number <= floor {
            if self.ancestry.is_none() {
                self.ancestry = Some(self.timeline.ancestry(self.snapshot).await?);
            }
            if let Some(parents) = self.ancestry.as_ref().and_then(|it| it.parents(number)) {
                return Ok(Some(parents.to_vec()));
            }
        }
        let Some(&link) = self.links.get(&number) else { return Ok(None) };
        let commit = self.timeline.load(self.snapshot, link).await?;
        let lowest = next.max(commit.last_merge).max(floor + 1);
        let parents: Vec<Link> = match commit.ancestors.iter().rfind(|it| it.number >= lowest) {
            Some(jump) => vec![*jump],
            None => commit.parents().copied().collect(),
        };
        for parent in parents.iter().filter(|_| number > floor) {
            self.note(*parent);
        }
        Ok(Some(parents.iter().map(|parent| parent.number).collect()))
    }

    async fn load(&self, number: u64) -> Result<Option<View>> {
        let (timeline, snapshot) = (self.timeline, self.snapshot);
        Ok(match self.links.get(&number) {
            Some(&link) => Some(View::of_parent(snapshot, timeline.load(snapshot, link).await?, 0)),
            None => timeline.numbered(snapshot, snapshot.tip().link(), number).await?,
        })
    }
}
