//! Finding old commits: by revision in logarithmically many reads, or one after another.

use std::collections::{BTreeMap, HashMap};

use futures::future::try_join_all;
use hashlake_protocol::head::DEFAULT_BRANCH;
use hashlake_protocol::manifest::{CommitId, Link};

use crate::revision::{Spelling, format_time, parse_number, parse_time};
use crate::{Commit, Error, Result, Revision, Snapshot, Timeline, View};

/// The range of a walk's read-ahead window, in commit numbers. It starts small, for `log -n 3`.
const READ_AHEAD: std::ops::RangeInclusive<u64> = 1..=512;

impl Timeline {
    /// The commit that `at` names, or else the tip of `branch`. For the tip of the default branch
    /// this reads nothing.
    pub async fn resolve(
        &self,
        snapshot: &Snapshot,
        branch: &str,
        at: Option<&Revision>,
    ) -> Result<View> {
        let tip = snapshot.branch(branch).ok_or_else(|| Error::no_branch(branch))?;
        let Some(revision) = at else { return self.root(snapshot, tip).await };
        let found = match &revision.0 {
            Spelling::Time(time) => return self.at_time(snapshot, tip, *time).await,
            Spelling::Id(id) => {
                self.numbered(snapshot, tip, id.number()).await?.filter(|it| it.id == *id)
            }
            Spelling::Text(text) => {
                let named =
                    snapshot.branch(text).or(snapshot.head().tags.get(text).map(|tag| tag.0));
                match (named, parse_number(text), parse_time(text)) {
                    (Some(link), ..) => Some(self.root(snapshot, link).await?),
                    (_, Some(number), _) => (self.numbered(snapshot, tip, number).await?)
                        .filter(|it| it.id.to_string().starts_with(&text.to_ascii_lowercase())),
                    (.., Some(time)) => return self.at_time(snapshot, tip, time).await,
                    _ => {
                        let message = format!("{revision} is no branch, tag, commit or time");
                        return Err(Error::NotFound(message));
                    }
                }
            }
        };
        let is_cut = snapshot.bounds().floor > 0;
        let collected = if is_cut { ", or it has expired and been collected" } else { "" };
        found.ok_or_else(|| Error::NotFound(format!("there is no commit {revision}{collected}")))
    }

    /// A commit and its first-parent ancestors, newest first, as far back as they are kept.
    pub fn log(&self, from: &View) -> Log {
        let walk = ReadAhead::new(self, &from.snapshot);
        Log { walk, next: Some(Next::Loaded(from.clone())), after: 0 }
    }

    /// The commit `from`, then a batch of the commits that follow it on `branch`, oldest first. The
    /// result is empty if `from` is the tip, and otherwise has at least one successor.
    pub async fn successors(
        &self,
        snapshot: &Snapshot,
        branch: &str,
        from: CommitId,
    ) -> Result<Vec<View>> {
        let tip = snapshot.branch(branch).ok_or_else(|| Error::no_branch(branch))?;
        if tip.number == from.number() {
            return Ok(Vec::new());
        }
        let floor = snapshot.bounds().floor;
        let mut span = *READ_AHEAD.end();
        let last = loop {
            let limit = from.number().saturating_add(span);
            match self.search(snapshot, tip, |link| link.number > limit).await? {
                Some(last) if last.id == from => span *= 2,
                last => break last,
            }
        };
        let mut commits = Vec::new();
        if let Some(last) = last {
            let mut log = self.log(&last).after(from.number());
            while let Some(commit) = log.next().await? {
                commits.push(commit);
            }
        }
        let first = commits.last().filter(|first| first.id.number() > floor);
        match first.and_then(|first| {
            first.parent().filter(|it| it.number == from.number()).zip(Some(first))
        }) {
            Some((link, first)) => {
                let child = first.id.number();
                commits.push(View::of_parent(snapshot, self.load(snapshot, *link).await?, child));
                commits.reverse();
                Ok(commits)
            }
            None if from.number() < floor => Err(Error::FellBehind(format!(
                "the commit to follow from has expired: the commits after {from} have been \
                 collected"
            ))),
            None => Err(Error::NotFound(format!("the branch {branch:?} has no commit {from}"))),
        }
    }

    /// A commit as it first landed, before upkeep amended it, or else its earliest kept manifest.
    pub async fn unamended(&self, view: &View) -> Result<View> {
        let (snapshot, mut commit) = (&view.snapshot, view.commit.clone());
        while commit.sequence > snapshot.bounds().watermark.max(commit.id.number())
            && let Some(link) = commit.released.first().filter(|it| it.number == commit.id.number())
        {
            commit = self.load(snapshot, *link).await?;
        }
        Ok(View::of_parent(snapshot, commit, 0))
    }

    async fn root(&self, snapshot: &Snapshot, link: Link) -> Result<View> {
        Ok(View::of_root(snapshot, self.load(snapshot, link).await?))
    }

    async fn at_time(&self, snapshot: &Snapshot, tip: Link, time: i64) -> Result<View> {
        let found = self.search(snapshot, tip, |link| link.time > time).await?;
        found.ok_or_else(|| {
            Error::NotFound(format!(
                "the branch keeps no commit from {} or before",
                format_time(time)
            ))
        })
    }

    /// Finds a commit by number. Searches the first parents of `tip`, then those of every other
    /// branch and tag, then the commits that they merged, and last the head's merge bases.
    pub(crate) async fn numbered(
        &self,
        snapshot: &Snapshot,
        tip: Link,
        number: u64,
    ) -> Result<Option<View>> {
        let is_it = |view: &View| view.id.number() == number;
        let named = snapshot.branches().chain(snapshot.tags()).map(|(_, link)| link);
        let mut roots: Vec<_> = named.filter(|root| root.number >= number).collect();
        roots.sort_by_key(|root| (*root != tip, root.number));
        roots.dedup();
        for &root in &roots {
            let found = self.search(snapshot, root, |link| link.number > number).await?;
            if found.as_ref().is_some_and(is_it) {
                return Ok(found);
            }
        }
        let mut walk = ReadAhead::new(self, snapshot);
        let mut frontier: BTreeMap<_, _> = roots.iter().map(|root| (root.number, *root)).collect();
        while let Some((child, link)) = frontier.pop_last() {
            if child <= number.max(snapshot.bounds().floor) {
                break;
            }
            let commit = walk.load(link).await?;
            for parent in commit.parents() {
                if parent.number == number {
                    return Ok(Some(View::of_parent(snapshot, walk.load(*parent).await?, child)));
                }
                frontier.insert(parent.number, *parent);
            }
        }
        // A merge base has no grace period: the next collector to raise the floor may delete it.
        let Some(base) = snapshot.roots().find(|root| root.number == number) else {
            return Ok(None);
        };
        Ok(Some(View { kept_through: snapshot.bounds(), ..self.root(snapshot, base).await? }))
    }

    /// The latest of `root` and its kept first-parent ancestors that is not `too_new`.
    pub(crate) async fn search(
        &self,
        snapshot: &Snapshot,
        root: Link,
        too_new: impl Fn(&Link) -> bool,
    ) -> Result<Option<View>> {
        if !too_new(&root) {
            return self.root(snapshot, root).await.map(Some);
        }
        let floor = snapshot.bounds().floor;
        let mut child = self.load(snapshot, root).await?;
        // Each jump goes to the oldest ancestor that is still too new.
        while let Some(link) = child.ancestors.iter().rfind(|it| too_new(it) && it.number > floor) {
            child = self.load(snapshot, *link).await?;
        }
        let number = child.id.number();
        let Some(parent) = child.parent().filter(|it| !too_new(it) && number > floor) else {
            return Ok(None);
        };
        let mut view = View::of_parent(snapshot, self.load(snapshot, *parent).await?, number);
        if snapshot.branch(DEFAULT_BRANCH) == Some(root) {
            // The default branch is never deleted, so only the floor can expire its history.
            view.kept_through.watermark = u64::MAX;
        }
        Ok(Some(view))
    }
}

/// A walk along first parents. See [`Timeline::log`].
pub struct Log {
    walk: ReadAhead,
    next: Option<Next>,
    after: u64,
}

enum Next {
    Loaded(View),
    /// The parent of the commit with this number.
    Parent(Link, u64),
}

impl Log {
    /// Ends the walk before any commit with this number or a lower one.
    pub fn after(mut self, number: u64) -> Self {
        self.after = number;
        self.walk.floor = self.walk.floor.max(number);
        self
    }

    /// The next older commit. The store's empty first manifest does not count as one.
    pub async fn next(&mut self) -> Result<Option<View>> {
        let view = match &self.next {
            Some(Next::Loaded(view)) if view.id.number() > self.after => view.clone(),
            Some(Next::Parent(link, child)) if link.number > self.after => {
                let commit = self.walk.load(*link).await?;
                View::of_parent(&self.walk.snapshot, commit, *child)
            }
            _ => return Ok(None),
        };
        let number = view.id.number();
        let parent = view.parent().filter(|_| number > self.walk.snapshot.bounds().floor);
        self.next = parent.map(|link| Next::Parent(*link, number));
        Ok(Some(view))
    }
}

/// Loads manifests that are asked for newest first. It reads ahead along the skip links, so that a
/// long walk does not take a round trip for each.
struct ReadAhead {
    timeline: Timeline,
    snapshot: Snapshot,
    /// Nothing with this number or a lower one is read ahead.
    floor: u64,
    window: u64,
    ready: HashMap<Link, Commit>,
    /// The links found in loaded manifests, by commit number.
    known: BTreeMap<u64, Link>,
}

impl ReadAhead {
    fn new(timeline: &Timeline, snapshot: &Snapshot) -> Self {
        Self {
            timeline: timeline.clone(),
            snapshot: snapshot.clone(),
            floor: snapshot.bounds().floor,
            window: *READ_AHEAD.start(),
            ready: HashMap::new(),
            known: BTreeMap::new(),
        }
    }

    async fn load(&mut self, link: Link) -> Result<Commit> {
        if let Some(commit) = self.ready.remove(&link) {
            return Ok(commit);
        }
        let oldest = link.number.saturating_sub(self.window).max(self.floor) + 1;
        self.window = (self.window * 4).min(*READ_AHEAD.end());
        self.known.split_off(&link.number);
        let wanted = self.timeline.load(&self.snapshot, link).await?;
        let mut loaded = vec![wanted.clone()];
        while !loaded.is_empty() {
            let links = loaded.iter().flat_map(|commit| &commit.ancestors);
            let links = links.filter(|link| !self.ready.contains_key(link));
            self.known.extend(links.map(|link| (link.number, *link)));
            let batch = self.known.split_off(&oldest).into_values();
            let batch = batch.map(|link| self.timeline.load(&self.snapshot, link));
            loaded = try_join_all(batch.collect::<Vec<_>>()).await?;
            self.ready.extend(loaded.iter().map(|commit| (commit.link(), commit.clone())));
        }
        Ok(wanted)
    }
}
