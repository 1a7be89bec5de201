//! Three-way merges of branches.

use std::collections::BTreeSet;

use hashlake_protocol::track::{Shape, Track};
use hashlake_timeline::{Change, View};

use super::ATTEMPTS;
use super::compare::Side;
use crate::memory::merge_branches;
use crate::{CommitId, Error, ErrorKind, Id, Result, Store, Transaction, WriteOptions};

/// The conflicts that an error names.
const CONFLICTS_SHOWN: usize = 10;

/// How to [merge](Store::merge). By default, any conflict fails the merge.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct MergeOptions {
    prefer: Option<Prefer>,
    message: Option<String>,
    dry_run: bool,
}

/// Whose row stands when both branches changed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Prefer {
    /// That of the branch that is merged into.
    Ours,
    /// That of the branch that is merged.
    Theirs,
}

impl MergeOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Settles every conflict for one side.
    pub fn prefer(self, side: Prefer) -> Self {
        Self { prefer: Some(side), ..self }
    }

    /// Sets the commit's message.
    pub fn message(self, message: impl Into<String>) -> Self {
        Self { message: Some(message.into()), ..self }
    }

    /// Writes nothing, and only finds the conflicts, which are then no error.
    pub fn dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }
}

/// What a merge did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Merged {
    /// The merge commit. There is none after a dry run, or if the other branch had nothing new.
    pub commit: Option<CommitId>,
    /// Every conflict, whichever way it was settled.
    pub conflicts: Vec<MergeConflict>,
    /// The other branch's changes to memories that no longer apply, and were left out.
    pub skipped: Vec<String>,
}

/// A row that two branches changed to different values, or that one changed and the other deleted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MergeConflict {
    /// The track's name.
    pub track: String,
    /// The row's id, or `None` if one branch no longer has the track, and the other changed it.
    pub id: Option<Id>,
}

/// What makes a transaction a merge.
pub(crate) struct Merging {
    pub branch: String,
    /// The second parent.
    pub tip: View,
    /// The changes that take objects from it.
    pub changes: Vec<Change>,
}

/// What a merge does to one track.
enum Plan {
    Keep,
    /// Takes the other branch's segments as they are.
    Adopt(Option<Box<Track>>),
    /// Writes some of the other branch's rows again.
    Rewrite {
        theirs: Box<Side>,
        upserts: Vec<Id>,
        deletes: Vec<Id>,
    },
}

impl Store {
    /// Brings in what another branch has changed since the two parted, in one commit.
    ///
    /// If others keep committing to this branch while the merge is worked out, it fails with
    /// [`ErrorKind::Conflict`] after a few attempts.
    pub async fn merge(&self, branch: &str, options: &MergeOptions) -> Result<Merged> {
        self.check_writable()?;
        if branch == self.branch_name() {
            return Err(Error::invalid(format!(
                "the branch {branch:?} cannot be merged into itself"
            )));
        }
        let mut attempts = 1..ATTEMPTS;
        loop {
            let overtaken = match Box::pin(self.try_merge(branch, options)).await {
                Ok(merged) if merged.conflicts.is_empty() => return Ok(merged),
                Ok(merged) if options.prefer.is_some() || options.dry_run => return Ok(merged),
                Ok(merged) => return Err(unsettled(&merged.conflicts)),
                Err(error) => error,
            };
            let may_pass = matches!(overtaken.kind(), ErrorKind::Conflict | ErrorKind::Expired);
            if !may_pass || attempts.next().is_none() {
                return Err(overtaken);
            }
        }
    }

    async fn try_merge(&self, branch: &str, options: &MergeOptions) -> Result<Merged> {
        let ours = self.latest(None).await?;
        let (timeline, snapshot) = (&self.shared.timeline, &ours.snapshot);
        let theirs = timeline.resolve(snapshot, branch, None).await?;
        let base = timeline.merge_base(snapshot, self.branch_name(), branch).await?;
        let mut merged = Merged::default();
        if base.id == theirs.id {
            self.advance(snapshot.clone());
            return Ok(merged);
        }

        let mut plans = Vec::new();
        let names: BTreeSet<_> =
            base.registry.tracks.keys().chain(theirs.registry.tracks.keys()).collect();
        for name in names {
            if base.registry.tracks.get(name) != theirs.registry.tracks.get(name) {
                let open = |view| Side::open(self, view, name);
                let sides = futures::try_join!(open(&base), open(&ours), open(&theirs))?;
                let (plan, conflicts) = plan(sides, options.prefer)
                    .await
                    .map_err(|it| it.context(format_args!("track {name:?}")))?;
                merged.conflicts.extend(
                    conflicts.into_iter().map(|id| MergeConflict { track: name.clone(), id }),
                );
                plans.push((name, plan));
            }
        }
        if options.dry_run || options.prefer.is_none() && !merged.conflicts.is_empty() {
            return Ok(merged);
        }

        let tip = Self::on(
            self.shared.clone(),
            snapshot.clone(),
            self.branch_name(),
            None,
            self.track.clone(),
        );
        let (mut transaction, mut changes) = (tip.transaction(), Vec::new());
        for (name, plan) in plans {
            match plan {
                Plan::Keep => {}
                Plan::Adopt(track) => changes.push(Change::Adopt { name: name.clone(), track }),
                Plan::Rewrite { theirs, upserts, deletes } => {
                    rewrite(transaction.track(name), &theirs, &upserts, deletes).await?;
                }
            }
        }
        let (context, [before, after]) =
            (transaction.context().await?, [&base, &theirs].map(|it| &it.registry.memories));
        let (replayed, skipped) = merge_branches(&context, before, after).await?;
        changes.extend(replayed.into_iter().map(Change::Memory));
        merged.skipped = skipped;

        let message = options.message.clone().unwrap_or_else(|| format!("Merge {branch}"));
        transaction.message(message).if_unchanged_since(ours.id);
        transaction.merging =
            Some(Merging { branch: branch.to_owned(), tip: theirs.clone(), changes });
        merged.commit = Some(transaction.commit().await?.commit);
        self.advance(tip.snapshot());
        Ok(merged)
    }
}

/// What to do to a track that the other branch has touched, and the conflicts in it.
async fn plan(
    (base, ours, theirs): (Side, Side, Side),
    prefer: Option<Prefer>,
) -> Result<(Plan, Vec<Option<Id>>)> {
    let (our_suspects, suspects) =
        futures::try_join!(base.suspects(&ours), base.suspects(&theirs))?;
    let [base_shape, our_shape, their_shape] =
        [&base, &ours, &theirs].map(|it| it.track().map(|it| &it.shape));
    let adopt = Plan::Adopt(theirs.track().cloned().map(Box::new));
    let takes_theirs = prefer == Some(Prefer::Theirs);
    match (our_shape, their_shape) {
        (None, None) => return Ok((Plan::Keep, Vec::new())),
        _ if suspects.is_empty() && their_shape == base_shape => {
            return Ok((Plan::Keep, Vec::new()));
        }
        _ if our_suspects.is_empty() && our_shape == base_shape => return Ok((adopt, Vec::new())),
        (None, _) | (_, None) => {
            return Ok((if takes_theirs { adopt } else { Plan::Keep }, vec![None]));
        }
        (Some(our_shape), Some(their_shape)) => {
            // Columns are widened as the rows are written. Everything else must agree.
            let settings = Shape { columns: Vec::new(), ..their_shape.clone() };
            our_shape.clone().absorb(&settings, &[]).map_err(Error::invalid)?;
        }
    }

    let (mut upserts, mut deletes, mut conflicts) = (Vec::new(), Vec::new(), Vec::new());
    for ids in suspects.chunks(base.step().min(ours.step()).min(theirs.step())) {
        let (was, our_rows, their_rows) =
            futures::try_join!(base.rows(ids), ours.rows(ids), theirs.rows(ids))?;
        let (we_kept, they_kept) = (was.equals(&our_rows), was.equals(&their_rows));
        let agreed = our_rows.equals(&their_rows);
        for (at, id) in ids.iter().enumerate().filter(|(at, _)| !they_kept[*at] && !agreed[*at]) {
            if !we_kept[at] {
                conflicts.push(Some(id.clone()));
            }
            if we_kept[at] || takes_theirs {
                if their_rows.has(at) { &mut upserts } else { &mut deletes }.push(id.clone());
            }
        }
    }
    Ok((Plan::Rewrite { theirs: Box::new(theirs), upserts, deletes }, conflicts))
}

async fn rewrite(
    transaction: &mut Transaction,
    theirs: &Side,
    upserts: &[Id],
    deletes: Vec<Id>,
) -> Result<()> {
    if let Some(shape) = theirs.track().map(|track| &track.shape) {
        let (time, keywords) = (shape.time.clone(), shape.keywords.clone());
        transaction.options(WriteOptions { time, keywords, ..WriteOptions::default() });
    }
    transaction.delete(deletes).await?;
    for ids in upserts.chunks(theirs.step()) {
        transaction.upsert(theirs.timed_rows(ids).await?).await?;
    }
    Ok(())
}

fn unsettled(conflicts: &[MergeConflict]) -> Error {
    let describe = |MergeConflict { track, id }: &MergeConflict| match id {
        Some(id) => format!("id {:?} of {track:?}", format!("{:.80}", id.to_string())),
        None => format!("the whole track {track:?}"),
    };
    let mut shown: Vec<_> = conflicts.iter().take(CONFLICTS_SHOWN).map(describe).collect();
    shown.extend(
        (conflicts.len() > shown.len())
            .then(|| format!("and {} more", conflicts.len() - shown.len())),
    );
    let message = format!(
        "nothing was merged, because these conflict, having been changed on both branches: {}",
        shown.join(", ")
    );
    Error::new(ErrorKind::Conflict, message)
}
