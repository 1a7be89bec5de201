//! Merges the memories of two branches: each as a whole if only one side changed it, or else item
//! by item.

use std::collections::BTreeSet;

use hashlake_memory::{Edit, Replay, Sides, Sink, Source, blob};
use hashlake_protocol::memory::{Action, Layer, Memories, Memory, MemoryChange, Write};
use hashlake_protocol::three_way::{Base, Side, Verdict};
use hashlake_track::store::WriteContext;

use super::{bridge, engine, layers};
use crate::{Error, ErrorKind, Result};

/// An item of a memory that two branches changed differently, or that one changed and the other
/// deleted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryConflict {
    /// The memory's name, which is `/blobs` for a blob.
    pub memory: String,
    /// The blob's name, the document's key, the id of the item or the entity, or an edge as
    /// `source -[type]-> target`. It is `None` if one branch removed the whole memory, and the
    /// other changed it.
    pub key: Option<String>,
}

/// What a merge does to the memories.
#[derive(Debug, Default)]
pub(crate) struct MemoryMerge {
    /// Empty after a dry run, and if there are conflicts but no preference.
    pub changes: Vec<MemoryChange>,
    pub conflicts: Vec<MemoryConflict>,
    /// A line for each change of theirs that was left out.
    pub skipped: Vec<String>,
}

/// Works out how to bring into the context's commit what `theirs` has done since `base`, whose list
/// of commits has the memories `ancestors`.
///
/// The changes may refer to objects that only the commit of `theirs` keeps, so commit them with it
/// as the source. If they turn out stale, work them out again.
pub(crate) async fn merge_branches(
    context: &WriteContext,
    base: &Base,
    ancestors: &[&Memories],
    theirs: &Memories,
    prefer: Option<Side>,
    mut dry_run: bool,
) -> Result<MemoryMerge> {
    let (ours, mut merge) = (&context.state.view.registry.memories, MemoryMerge::default());
    let all = ancestors.iter().copied().chain([ours, theirs]).flat_map(Memories::iter);
    for name in BTreeSet::from_iter(all.map(|(name, _)| name)) {
        let versions = Versions {
            name,
            base,
            ancestors: ancestors.iter().map(|it| it.get(name)).collect(),
            ours: ours.get(name),
            theirs: theirs.get(name),
            events: ours.events(name).max(theirs.events(name)),
        };
        let conflict = |key| MemoryConflict { memory: name.to_owned(), key };
        let actions = match (versions.verdict(), versions.ours.zip(versions.theirs)) {
            (Verdict::Untouched, _) => {
                // What they wrote and then reverted has used up its events.
                let is_behind = versions.ours.is_some_and(|it| it.events < versions.events);
                let unites = versions.ours.zip(versions.theirs).is_some_and(|(ours, theirs)| {
                    ours.lineage.in_place_of(Some(&theirs.lineage)) != ours.lineage
                });
                Vec::from_iter((is_behind || unites).then(|| versions.keep(unites)))
            }
            (Verdict::Agreed, _) => vec![versions.keep(true)],
            (Verdict::Theirs, _) => vec![versions.adopt()],
            (Verdict::Conflict, Some(tips)) if !versions.is_remade(tips) => {
                let (actions, replay) =
                    Box::pin(versions.replay(context, tips, prefer, dry_run)).await?;
                merge.conflicts.extend(replay.conflicts.into_iter().map(Some).map(conflict));
                merge.skipped.extend(replay.skipped.into_iter().map(|line| match name {
                    blob::MEMORY => line,
                    _ => format!("memory {name:?}: {line}"),
                }));
                actions
            }
            (Verdict::Conflict, _) if prefer == Some(Side::Theirs) => {
                merge.conflicts.push(conflict(None));
                vec![versions.adopt()]
            }
            (Verdict::Conflict, _) => {
                merge.conflicts.push(conflict(None));
                merge.skipped.push(format!("both branches changed the whole memory {name:?}"));
                vec![versions.keep(false)]
            }
        };
        let change = |action| MemoryChange { name: name.to_owned(), action };
        merge.changes.extend(actions.into_iter().map(change));
        // The merge will be abandoned, so the remaining memories are only checked for conflicts.
        dry_run |= prefer.is_none() && !merge.conflicts.is_empty();
    }
    if dry_run {
        merge.changes.clear();
    }
    Ok(merge)
}

/// The memory of one name in each commit that a merge looks at.
struct Versions<'a> {
    name: &'a str,
    base: &'a Base,
    ancestors: Vec<Option<&'a Memory>>,
    ours: Option<&'a Memory>,
    theirs: Option<&'a Memory>,
    /// The highest event that either branch has used under the name.
    events: u64,
}

impl Versions<'_> {
    fn verdict(&self) -> Verdict {
        let state = |memory: &Option<&Memory>| memory.map(|memory| memory.state);
        let ancestors = Vec::from_iter(self.ancestors.iter().map(state));
        self.base.judge(&ancestors, &state(&self.ours), &state(&self.theirs))
    }

    /// Whether one side still has the base's memory, and the other has made a new one in its place.
    fn is_remade(&self, (ours, theirs): (&Memory, &Memory)) -> bool {
        let may_be_inherited = |tip: &Memory| {
            let has = |it: &Option<&Memory>| it.is_some_and(|it| it.lineage.is_same(&tip.lineage));
            self.base.value(&Vec::from_iter(self.ancestors.iter().map(has))) != Some(&false)
        };
        !ours.lineage.is_same(&theirs.lineage) && [ours, theirs].into_iter().any(may_be_inherited)
    }

    fn adopt(&self) -> Action {
        let memory = self.theirs.map(|it| Memory { events: self.events, ..it.clone() }.into());
        Action::Adopt { memory, over: self.ours.map(|it| it.state) }
    }

    /// A change that leaves our content as it is, but fails as stale if another write comes first.
    fn keep(&self, unites: bool) -> Action {
        let Some(ours) = self.ours else { return Action::Adopt { memory: None, over: None } };
        let edit = Edit::default().config(ours.config.clone()).only_if_unchanged();
        let joins = self.theirs.filter(|_| unites).map(|it| it.lineage.clone()).unwrap_or_default();
        let write = edit.to_write(&ours.kind, Some(ours), None);
        Action::Write(Write { seen: self.events, joins, ..write }.into())
    }

    async fn replay(
        &self,
        context: &WriteContext,
        (ours, theirs): (&Memory, &Memory),
        prefer: Option<Side>,
        dry_run: bool,
    ) -> Result<(Vec<Action>, Replay)> {
        // These fail the merge: skipping a whole memory would be too easy to miss in a report.
        let refuse = |kind, why: &str| {
            Error::new(kind, format!("cannot merge the memory {:?}: {why}", self.name))
        };
        let unknown = || refuse(ErrorKind::Unsupported, "this release does not know its kind");
        if ours.kind != theirs.kind {
            return Err(refuse(ErrorKind::InvalidInput, "it is of another kind on each branch"));
        }
        // A memory that both sides have since removed is no ancestor of these two.
        let lineage = ours.lineage.join(&theirs.lineage);
        let related = |it: &&Memory| it.lineage.is_same(&lineage) && it.kind == ours.kind;
        let ancestors = Vec::from_iter(self.ancestors.iter().map(|it| it.filter(related)));
        let configs = Vec::from_iter(ancestors.iter().map(|it| it.map(|it| &it.config)));
        let base_config = self.base.value(&configs).copied().flatten();
        let threads = context.shared.settings.threads;
        let config = (engine(ours, threads).ok_or_else(unknown)?)
            .reconcile(base_config, &ours.config, &theirs.config)
            .ok_or_else(|| refuse(ErrorKind::InvalidInput, "its settings differ on each branch"))?;
        let engine = engine(&Memory { config: config.clone(), ..ours.clone() }, threads)
            .ok_or_else(unknown)?;

        let ancestors = Vec::from_iter(ancestors.into_iter().map(|it| layers(it).to_vec()));
        let (base, tips) = (self.base.clone(), [ours, theirs].map(|it| it.layers.clone()));
        let events = self.events;
        let job = move |source: &dyn Source, sink: &mut dyn Sink| {
            let ancestors: Vec<&[Layer]> = ancestors.iter().map(Vec::as_slice).collect();
            let sides =
                Sides { prefer, events, ..Sides::new(&base, &ancestors, &tips[0], &tips[1]) };
            engine.replay(source, sides, sink)
        };
        let context = &context.uncached();
        if dry_run {
            return Ok((Vec::new(), bridge::dry_run(context, job).await?));
        }
        let (layer, mut replay) = bridge::write(context, None, move |writer| {
            let replay = job(writer.view.source, &mut writer.sink)?;
            Ok((replay.contents.clone(), replay))
        })
        .await?;
        let edit = Edit { contents: replay.contents.take(), config, ..Edit::default() };
        let first = edit.clone().only_if_unchanged().to_write(&ours.kind, Some(ours), layer);
        let mut writes = vec![Write { seen: events, joins: theirs.lineage.clone(), ..first }];

        if let Some(second_layer) = replay.second_layer.take() {
            let (layer, contents) = bridge::write(context, None, |writer| {
                let contents = Some(second_layer(&mut writer.sink)?);
                Ok((contents.clone(), contents))
            })
            .await?;
            // It lands with the first write or not at all, and so needs no condition of its own.
            writes.push(Edit { contents, ..edit }.to_write(&ours.kind, Some(ours), layer));
        }
        Ok((writes.into_iter().map(|write| Action::Write(write.into())).collect(), replay))
    }
}

#[cfg(test)]
mod tests {
    use hashlake_protocol::memory::Occasion;

    use super::*;

    fn apply(memories: &Memories, action: Action, sequence: u64) -> Option<Memories> {
        let (mut next, change) = (memories.clone(), MemoryChange { name: "m".to_owned(), action });
        next.apply(&change, Occasion { sequence, time: 0, branch: "main" }).ok().map(|_| next)
    }

    fn written(memories: &Memories, sequence: u64) -> Memories {
        let edit = Edit::default().config(sequence.to_string());
        let write = edit.to_write("kind", memories.get("m"), None);
        apply(memories, Action::Write(write.into()), sequence).unwrap()
    }

    fn versions<'a>(base: &'a Base, all: &[&'a Memories]) -> Versions<'a> {
        let mut ancestors = Vec::from_iter(all.iter().map(|it| it.get("m")));
        let (theirs, ours) = (ancestors.pop().unwrap(), ancestors.pop().unwrap());
        Versions { name: "m", base, ancestors, ours, theirs, events: 0 }
    }

    #[test]
    fn keeping_ours_changes_nothing_but_is_stale_after_a_write() {
        let none = Memories::default();
        for ours in [&none, &written(&none, 1)] {
            let keep = versions(&Base::Unknown, &[ours, &written(&none, 2)]).keep(false);
            assert_eq!(apply(ours, keep.clone(), 3).as_ref(), Some(ours));
            assert_eq!(apply(&written(ours, 3), keep, 4), None);
        }
    }

    #[test]
    fn a_memory_is_remade_if_just_one_side_has_that_of_an_ancestor() {
        let none = Memories::default();
        let [old, new, other] = [1, 2, 3].map(|sequence| written(&none, sequence));
        let crossed = Base::Merged([2, 0, 1].map(Base::Commit).into());
        let is_remade = |ours, theirs| {
            let versions = versions(&crossed, &[&none, &old, &none, ours, theirs]);
            versions.is_remade(versions.ours.zip(versions.theirs).unwrap())
        };
        let changed = written(&old, 4);
        assert!(is_remade(&changed, &new) && is_remade(&new, &changed));
        assert!(!is_remade(&changed, &old) && !is_remade(&new, &other));
    }
}
