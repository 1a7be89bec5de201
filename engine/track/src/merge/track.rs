//! One track's part of a merge: whether to keep it, take theirs whole, or merge it row by row.

use hashlake_base::{ErrorKind, Result};
use hashlake_protocol::Lineage;
use hashlake_protocol::three_way::{Base, Verdict};
use hashlake_protocol::track::{Shape, Track, Write};
use hashlake_timeline::Change;

use super::rows::RowMerge;
use super::{MergeConflict, Parents};
use crate::compare::{ChangedIds, Side, values};
use crate::store::{WriteContext, find_track};

/// The merge of one track. It can follow our branch as other writers commit to it.
pub struct TrackMerge {
    /// The track's name.
    pub name: String,
    /// The state of our track that the outcome was worked out for.
    ours: Option<Track>,
    outcome: Outcome,
    /// Whether the whole track is a conflict.
    conflicts: bool,
}

enum Outcome {
    /// Leaves our rows as they are, and joins this to the lineage.
    Keep(Lineage),
    /// Takes their segments as they are, or removes the track.
    Adopt(Option<Box<Track>>),
    Rows(Box<RowMerge>),
}

/// The track in each commit that makes up the base.
pub(super) struct Ancestors {
    pub base: Base,
    sides: Vec<Side>,
    /// How many of them, from the first, are best common ancestors.
    best: usize,
}

/// Which track a commit has under the name, if any.
struct Identity<'a>(Option<&'a Lineage>);

impl PartialEq for Identity<'_> {
    fn eq(&self, other: &Self) -> bool {
        match (self.0, other.0) {
            (Some(ours), Some(theirs)) => ours.is_same(theirs),
            (ours, theirs) => ours == theirs,
        }
    }
}

impl<'a> Identity<'a> {
    fn of(track: Option<&'a Track>) -> Self {
        Self(track.map(|track| &track.lineage))
    }
}

impl TrackMerge {
    /// Works out what to do. It uploads nothing.
    pub async fn plan(context: &WriteContext, parents: &Parents, name: &str) -> Result<Self> {
        let planned = Box::pin(Self::decide(context, parents, name)).await;
        planned.map_err(|why| why.context(format_args!("cannot merge the track {name:?}")))
    }

    async fn decide(context: &WriteContext, parents: &Parents, name: &str) -> Result<Self> {
        let (reader, Parents { base, prefer, .. }) = (&context.reader, parents);
        let views = [&context.state.view, &parents.theirs].into_iter().chain(&base.commits);
        let found = views.map(|it| find_track(reader, &it.registry, name));
        let found = futures::future::try_join_all(found.collect::<Vec<_>>()).await?;
        let found: Vec<_> = found.iter().map(Option::as_deref).collect();
        let (ours, theirs, old) = (found[0], found[1], &found[2..]);
        let identities: Vec<_> = old.iter().copied().map(Identity::of).collect();
        let was = base.base.value(&identities);
        let [we_have_it, they_have_it] =
            [ours, theirs].map(|it| it.is_some() && was == Some(&Identity::of(it)));

        // The rows of another track that had the name say nothing about these.
        let is_related = |old: &Option<&Track>| {
            [ours, theirs].into_iter().any(|it| Identity::of(it) == Identity::of(*old))
        };
        let related = old.iter().map(|old| Side::open(reader, old.filter(|_| is_related(old))));
        let (sides, our_side, their_side) = futures::try_join!(
            futures::future::try_join_all(related.collect::<Vec<_>>()),
            Side::open(reader, ours),
            Side::open(reader, theirs)
        )?;
        let ancestors = Ancestors { base: base.base.clone(), sides, best: base.best };

        let adopt = Outcome::Adopt(theirs.cloned().map(Box::new));
        let are_two = Identity::of(ours) != Identity::of(theirs);
        let is_renamed = |track: Option<&Track>| track.is_some_and(|it| it.renamed != 0);
        let verdict = match (we_have_it, they_have_it) {
            // One side has removed it, and perhaps made another.
            (true, false) if ancestors.are_like(&our_side).await? => Verdict::Theirs,
            (false, true) if ancestors.are_like(&their_side).await? => Verdict::Untouched,
            (true, false) | (false, true) => Verdict::Conflict,
            (true, true) if ancestors.are_surely_like(&their_side).await? => Verdict::Untouched,
            (true, true) if ancestors.are_surely_like(&our_side).await? => Verdict::Theirs,
            _ if are_two && was.is_none() => Verdict::Conflict,
            // With no base to tell of deletes, uniting their rows would bring deleted ones back.
            _ if are_two && is_renamed(ours) && is_renamed(theirs) => Verdict::Conflict,
            _ if theirs.is_none() => Verdict::Untouched,
            _ if ours.is_none() => Verdict::Theirs,
            _ => {
                let rows = RowMerge::plan(name, ancestors, our_side, their_side, *prefer).await?;
                let outcome = Outcome::Rows(Box::new(rows));
                return Ok(Self {
                    name: name.to_owned(),
                    ours: ours.cloned(),
                    outcome,
                    conflicts: false,
                });
            }
        };
        let same = theirs.filter(|_| Identity::of(ours) == Identity::of(theirs));
        let keep = Outcome::Keep(same.map(|it| it.lineage.clone()).unwrap_or_default());
        Ok(Self {
            name: name.to_owned(),
            ours: ours.cloned(),
            outcome: if verdict.takes_theirs(*prefer) { adopt } else { keep },
            conflicts: verdict == Verdict::Conflict,
        })
    }

    /// The conflicts, whichever way they were settled.
    pub fn conflicts(&self) -> impl Iterator<Item = MergeConflict> {
        let rows = match &self.outcome {
            Outcome::Rows(rows) => Some(rows.conflicts.iter().cloned().map(Some)),
            _ => None,
        };
        let ids = self.conflicts.then_some(None).into_iter().chain(rows.into_iter().flatten());
        ids.map(|id| MergeConflict { track: self.name.clone(), id })
    }

    /// Updates the outcome for what has been committed to our branch since the last call.
    pub async fn catch_up(&mut self, context: &WriteContext, parents: &Parents) -> Result<()> {
        let ours = context.supported_track(&self.name).await?;
        let ours = ours.as_deref();
        let state = |track: &Track| (track.version(), track.found());
        if ours.map(state) == self.ours.as_ref().map(state) {
            return Ok(());
        }
        if let Outcome::Rows(rows) = &mut self.outcome
            && ours.map(|it| it.epoch) == self.ours.as_ref().map(|it| it.epoch)
        {
            match rows.catch_up(Side::open(&context.reader, ours).await?).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                caught_up => return caught_up.map(|()| self.ours = ours.cloned()),
            }
        }
        *self = Self::plan(context, parents, &self.name).await?;
        Ok(())
    }

    /// Uploads what has not been uploaded, and returns the change, if any is needed.
    pub async fn change(&mut self, context: &WriteContext) -> Result<Option<Change>> {
        let name = self.name.clone();
        Ok(match &mut self.outcome {
            // Either change is stale if a revert puts another track under the name first.
            Outcome::Keep(joins) => Some(match &self.ours {
                Some(ours) => {
                    let write = Write::new(ours.shape.fixed(), Some(ours.found()));
                    Change::Track { name, change: Write { joins: joins.clone(), ..write }.into() }
                }
                None => Change::Adopt { name, track: None, over: None },
            }),
            Outcome::Adopt(track) => {
                let over = self.ours.as_ref().map(|ours| (ours.version(), ours.found()).into());
                Some(Change::Adopt { name, track: track.clone(), over })
            }
            Outcome::Rows(rows) => {
                let write = Box::pin(rows.write(context)).await?;
                write.map(|write| Change::Track { name, change: write.into() })
            }
        })
    }

    /// The segments that it adds.
    pub fn segments(&self) -> Option<usize> {
        match &self.outcome {
            Outcome::Rows(rows) => Some(rows.segments()),
            _ => None,
        }
    }
}

impl Ancestors {
    /// The ids whose rows may differ between the base and a side.
    pub fn changed_ids(&self, side: &Side) -> ChangedIds {
        ChangedIds::new(&self.sides[..self.best], side).with_another_side()
    }

    /// A part of the track's shape at the base, unless the common ancestors conflict over it.
    pub fn setting<T: Clone + PartialEq>(&self, part: impl Fn(&Track) -> T) -> Option<Option<T>> {
        let all: Vec<_> = self.sides.iter().map(|side| side.track().map(&part)).collect();
        self.base.value(&all).cloned()
    }

    /// The ancestors, then these sides.
    pub fn with<'a, const N: usize>(&'a self, sides: [&'a Side; N]) -> Vec<&'a Side> {
        self.sides.iter().chain(sides).collect()
    }

    /// Whether a side has the base's shape, and no row that could differ. It reads no row.
    async fn are_surely_like(&self, side: &Side) -> Result<bool> {
        Ok(self.agree(side, |it| it.shape.clone())
            && self.changed_ids(side).next().await?.is_none())
    }

    /// Whether a side has the base's settings and the same rows. Merges alone can reorder columns.
    async fn are_like(&self, side: &Side) -> Result<bool> {
        let settings = |it: &Track| Shape { columns: Vec::new(), ..it.shape.clone() };
        let (mut changed_ids, mut alike) = (self.changed_ids(side), self.agree(side, settings));
        while alike && let Some(ids) = changed_ids.next().await? {
            let (_, values) = values(&self.with([side]), &ids).await?;
            alike = (0..ids.len()).all(|at| {
                let row: Vec<_> = values.iter().map(|side| side[at]).collect();
                self.base.value(&row) == row.last()
            });
        }
        Ok(alike)
    }

    fn agree(&self, side: &Side, part: fn(&Track) -> Shape) -> bool {
        self.setting(part) == Some(side.track().map(part))
    }
}
