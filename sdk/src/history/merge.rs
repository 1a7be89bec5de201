//! Three-way merges of branches.

use std::collections::BTreeSet;

use hashlake_protocol::memory::Occasion;
use hashlake_protocol::three_way::Side;
use hashlake_timeline::{Attempts, Change, Committed, MergeBase, Prepared};
use hashlake_track::merge::{MergeConflict, Parents, TrackMerge};
use hashlake_track::store::{Checkout, WriteContext, differing_tracks};

use crate::layers::{MemoryConflict, MemoryMerge, merge_branches};
use crate::transaction::{AttemptError, run_upkeep};
use crate::{CommitId, Error, ErrorKind, Result, Revision};

/// How many conflicts an error message lists.
const CONFLICTS_SHOWN: usize = 10;

/// How to [merge](crate::Store::merge). By default, any conflict fails the merge.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct MergeOptions {
    prefer: Option<Prefer>,
    message: Option<String>,
    dry_run: bool,
    base: Option<Revision>,
}

/// Which side wins when both branches changed a row, blob or other item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Prefer {
    /// The branch that is merged into.
    Ours,
    /// The branch that is merged from.
    Theirs,
}

impl MergeOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Resolves every conflict in favour of one side.
    pub fn prefer(self, side: Prefer) -> Self {
        Self { prefer: Some(side), ..self }
    }

    /// Sets the commit's message.
    pub fn message(self, message: impl Into<String>) -> Self {
        Self { message: Some(message.into()), ..self }
    }

    /// Writes nothing, and reports conflicts in the result instead of failing.
    pub fn dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }

    /// Uses this commit as the merge base, for when `gc` has deleted the real one. Whatever differs
    /// from it on only one branch counts as that branch's change.
    pub fn base(self, revision: impl Into<Revision>) -> Self {
        Self { base: Some(revision.into()), ..self }
    }
}

/// What a merge did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Merged {
    /// The merge commit. There is none after a dry run, or if the other branch had nothing new.
    pub commit: Option<CommitId>,
    /// Every conflict in a track, whichever way it was resolved.
    pub conflicts: Vec<MergeConflict>,
    /// The same for memories and blobs.
    pub memory_conflicts: Vec<MemoryConflict>,
    /// The other branch's changes to memories that no longer apply, and were left out.
    pub skipped: Vec<String>,
}

/// A merge under way. Its outcome has been worked out for the commit of its context.
struct Merge<'a> {
    checkout: &'a Checkout,
    branch: &'a str,
    options: &'a MergeOptions,
    context: WriteContext,
    parents: Parents,
    tracks: Vec<TrackMerge>,
    memories: Option<MemoryMerge>,
}

/// Merges `branch` into a checkout's branch.
pub(crate) async fn merge(
    checkout: &Checkout,
    branch: &str,
    options: &MergeOptions,
) -> Result<Merged> {
    checkout.check_writable()?;
    if branch == checkout.branch() {
        return Err(Error::invalid(format!("the branch {branch:?} cannot be merged into itself")));
    }
    checkout.refresh().await?;
    let mut attempts = checkout.shared.timeline.attempts(checkout.branch());
    let landed = Box::pin(land(checkout, branch, options, &mut attempts)).await;
    Box::pin(attempts.end()).await;
    let Some((merge, committed)) = checkout.refresh_if_refused(landed).await? else {
        return Ok(Merged::default());
    };
    if let Some(committed) = &committed {
        let fresh =
            merge.tracks.iter().filter_map(|it| Some((it.name.as_str().into(), it.segments()?)));
        let changes = merge.memories.iter().flat_map(|it| &it.changes);
        let memories = changes.map(|change| change.name.as_str()).collect();
        Box::pin(run_upkeep(checkout, &merge.context, committed, fresh.collect(), memories)).await;
    }
    Ok(Merged { commit: committed.map(|it| it.commit), ..merge.report() })
}

/// Commits the merge, retrying after concurrent commits. Returns `None` if this branch already
/// contains the other.
async fn land<'a>(
    checkout: &'a Checkout,
    branch: &'a str,
    options: &'a MergeOptions,
    attempts: &mut Attempts,
) -> Result<Option<(Merge<'a>, Option<Committed>)>> {
    let (mut earlier, mut bounds) = (None::<Merge<'a>>, checkout.snapshot().head().bounds);
    loop {
        let attempt = async {
            let merge = match earlier.take() {
                Some(merge) => Box::pin(merge.catch_up()).await?,
                None => Box::pin(Merge::plan(checkout, branch, options)).await?,
            };
            let Some(merge) = merge else { return Ok(None) };
            Box::pin(earlier.insert(merge).attempt(attempts)).await.map(Some)
        };
        let lost = match attempt.await {
            Ok(committed) => return Ok(earlier.zip(committed)),
            // Garbage collection has deleted some of the merge's inputs, so it starts again. If the
            // reader has since moved to a later snapshot, the missing objects look like damage.
            Err(AttemptError::Stale(error) | AttemptError::Final(error))
                if error.kind() == ErrorKind::Expired
                    || (error.kind() == ErrorKind::Corrupt
                        && checkout.snapshot().head().bounds != bounds) =>
            {
                (earlier, bounds) = (None, checkout.snapshot().head().bounds);
                error
            }
            Err(AttemptError::Stale(error)) => error,
            Err(AttemptError::Final(error)) => return Err(error),
        };
        checkout.advance(attempts.again().await?.ok_or(lost)?);
    }
}

impl<'a> Merge<'a> {
    async fn plan(
        checkout: &'a Checkout,
        branch: &'a str,
        options: &'a MergeOptions,
    ) -> Result<Option<Self>> {
        let (timeline, snapshot) = (&checkout.shared.timeline, checkout.snapshot());
        // A checkout keeps an older snapshot's view while only other branches move, but the merge
        // base must come from the latest.
        let context =
            checkout.fork(snapshot.clone(), checkout.branch(), None).write_context().await?;
        if snapshot.head().tags.contains_key(branch) {
            return Err(Error::not_found(format!(
                "there is no branch {branch:?}, but a tag: start a branch at it, and merge that"
            )));
        }
        let (ours, theirs) =
            (&context.state.view, timeline.resolve(&snapshot, branch, None).await?);
        let base = match &options.base {
            Some(base) => timeline.resolve(&snapshot, checkout.branch(), Some(base)).await?.into(),
            None => timeline
                .merge_base(ours, &theirs)
                .await
                .map_err(|why| unknown_base(why, checkout, branch))?,
        };
        if base.commits[0].id == theirs.id {
            return Ok(None);
        }
        let best = || base.commits[..base.best].iter().map(|commit| &commit.registry);
        best().try_for_each(|old| old.check_memories_comparable(&theirs.registry))?;
        let mut names = BTreeSet::new();
        for old in &base.commits[..base.best] {
            names.extend(differing_tracks(&context.reader, &old.registry, &theirs.registry).await?);
        }

        let prefer = options.prefer.map(|side| match side {
            Prefer::Ours => Side::Ours,
            Prefer::Theirs => Side::Theirs,
        });
        let (parents, mut tracks) = (Parents { theirs, base, prefer }, Vec::new());
        for name in names {
            tracks.push(TrackMerge::plan(&context, &parents, &name).await?);
        }
        Ok(Some(Self { checkout, branch, options, context, parents, tracks, memories: None }))
    }

    /// Moves on to the checkout's snapshot, and keeps whatever work the commits since have not
    /// invalidated.
    async fn catch_up(mut self) -> Result<Option<Self>> {
        let (checkout, before) = (self.checkout, self.context.state.clone());
        let snapshot = checkout.snapshot();
        checkout
            .fork(snapshot.clone(), checkout.branch(), None)
            .catch_up(&mut self.context, snapshot)
            .await?;
        let ours = &self.context.state.view;
        if ours.last_merge != before.view.last_merge && self.options.base.is_none() {
            let base = checkout.shared.timeline.merge_base(ours, &self.parents.theirs).await;
            let ids = |base: &MergeBase| Vec::from_iter(base.commits.iter().map(|it| it.id));
            if !base.is_ok_and(|base| ids(&base) == ids(&self.parents.base)) {
                return Self::plan(checkout, self.branch, self.options).await;
            }
        }
        for track in &mut self.tracks {
            track.catch_up(&self.context, &self.parents).await?;
        }
        let (mut memories, occasion) =
            (ours.registry.memories.clone(), Occasion { sequence: 0, time: 0, branch: "" });
        self.memories.take_if(|it| {
            !it.changes.iter().all(|change| memories.apply(change, occasion).is_ok())
        });
        Ok(Some(self))
    }

    /// Tries once to commit the merge, unless it is a dry run.
    async fn attempt(&mut self, attempts: &Attempts) -> Result<Option<Committed>, AttemptError> {
        let (context, Parents { theirs, base, prefer }) = (&self.context, &self.parents);
        if self.memories.is_none() {
            let must_fail =
                prefer.is_none() && self.tracks.iter().any(|it| it.conflicts().next().is_some());
            let old: Vec<_> = base.commits.iter().map(|it| &it.registry.memories).collect();
            let dry_run = self.options.dry_run || must_fail;
            let merging = merge_branches(
                context,
                &base.base,
                &old,
                &theirs.registry.memories,
                *prefer,
                dry_run,
            );
            self.memories = Some(Box::pin(merging).await?);
        }
        if self.options.dry_run {
            return Ok(None);
        }
        if prefer.is_none() {
            check_settled(&self.report())?;
        }

        let mut changes = Vec::new();
        for track in &mut self.tracks {
            changes.extend(track.change(context).await?);
        }
        changes
            .extend(self.memories.iter().flat_map(|it| &it.changes).cloned().map(Change::Memory));
        let message =
            self.options.message.clone().unwrap_or_else(|| format!("Merge {}", self.branch));
        let prepared = (Prepared::new(changes).uploads(context.uploads.clone()))
            .merges(&context.state.view, theirs)
            .message(message)
            .author(&self.checkout.shared.settings.author);
        Ok(Some(context.timeline.commit(self.checkout.branch(), attempts.admit(prepared)).await?))
    }

    fn report(&self) -> Merged {
        let memories = self.memories.iter();
        Merged {
            commit: None,
            conflicts: self.tracks.iter().flat_map(TrackMerge::conflicts).collect(),
            memory_conflicts: memories.clone().flat_map(|it| it.conflicts.clone()).collect(),
            skipped: memories.flat_map(|it| it.skipped.clone()).collect(),
        }
    }
}

fn unknown_base(why: hashlake_timeline::Error, checkout: &Checkout, branch: &str) -> Error {
    use hashlake_timeline::Error::{NotFound, UnknownHistory};
    if !matches!(why, NotFound(_) | UnknownHistory) {
        return why.into();
    }
    let (snapshot, ours) = (checkout.snapshot(), checkout.branch());
    let recorded = [(branch, ours), (ours, branch)].into_iter().find_map(|(child, origin)| {
        snapshot.head().branches.get(child).filter(|it| it.origin == origin)?.base
    });
    let recorded =
        recorded.filter(|_| matches!(why, UnknownHistory)).map_or_else(String::new, |base| {
            format!(
                ". Commit {} is the base, unless they have met through a third branch",
                base.number
            )
        });
    Error::not_found(format!("cannot merge {branch:?} into {ours:?}: {why}{recorded}"))
        .with_hint("give a base, a kept commit that stands for what the two share")
}

fn check_settled(Merged { conflicts, memory_conflicts, .. }: &Merged) -> Result<()> {
    let brief = |key: &dyn std::fmt::Display| format!("{:?}", format!("{:.80}", key.to_string()));
    let rows = conflicts.iter().map(|MergeConflict { track, id, .. }| match id {
        Some(id) => format!("id {} of {track:?}", brief(id)),
        None => format!("the whole track {track:?}"),
    });
    let items = memory_conflicts.iter().map(|MemoryConflict { memory, key }| match key {
        Some(key) => format!("{} of the memory {memory:?}", brief(key)),
        None => format!("the whole memory {memory:?}"),
    });
    let mut shown: Vec<_> = rows.chain(items).take(CONFLICTS_SHOWN).collect();
    if shown.is_empty() {
        return Ok(());
    }
    let more = conflicts.len() + memory_conflicts.len() - shown.len();
    shown.extend((more > 0).then(|| format!("and {more} more")));
    let message = format!(
        "nothing was merged, because these conflict, having been changed on both branches: {}",
        shown.join(", ")
    );
    Err(Error::new(ErrorKind::Conflict, message))
}
