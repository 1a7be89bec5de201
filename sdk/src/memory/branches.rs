//! Merges the memories of two branches.

use hashlake_protocol::memory::{Action, Edit, Memories, Memory, MemoryChange, Sides, Write, blob};

use super::{bridge, engine, layers};
use crate::write::Context;
use crate::{Error, ErrorKind, Result};

/// The changes that bring into the context's commit what `theirs` has done since `base`, and a line
/// for each of their changes that no longer applies.
///
/// They may refer to objects that only the commit of `theirs` keeps, so commit them with it as the
/// source. If they conflict, work them out again.
pub(crate) async fn merge_branches(
    context: &Context,
    base: &Memories,
    theirs: &Memories,
) -> Result<(Vec<MemoryChange>, Vec<String>)> {
    let (mut changes, mut skipped) = (Vec::new(), Vec::new());
    let state = |memory: Option<&Memory>| memory.map(|memory| memory.state);
    for (name, theirs) in theirs.iter() {
        let (base, ours) = (base.get(name), context.state.view.registry.memories.get(name));
        let (action, lines) = match ours {
            _ if [base, ours].map(state).contains(&Some(theirs.state)) => continue,
            Some(ours) if state(base) != Some(ours.state) => {
                Box::pin(replay(context, name, base, ours, theirs)).await?
            }
            _ => (
                Some(Action::Adopt { memory: Some(theirs.clone().into()), over: state(ours) }),
                vec![],
            ),
        };
        changes.extend(action.map(|action| MemoryChange { name: name.to_owned(), action }));
        skipped.extend(lines.into_iter().map(|line| match name {
            blob::MEMORY => line,
            _ => format!("memory {name:?}: {line}"),
        }));
    }
    Ok((changes, skipped))
}

async fn replay(
    context: &Context,
    name: &str,
    base: Option<&Memory>,
    ours: &Memory,
    theirs: &Memory,
) -> Result<(Option<Action>, Vec<String>)> {
    // Leaving a whole memory behind is too much to put in a line of a report.
    let refuse =
        |kind, why: &str| Error::new(kind, format!("cannot merge the memory {name:?}: {why}"));
    let unknown = || refuse(ErrorKind::Unsupported, "this release does not know its kind");
    if ours.kind != theirs.kind {
        return Err(refuse(ErrorKind::InvalidInput, "it is of another kind on each branch"));
    }
    let base = base.filter(|base| base.kind == ours.kind);
    let reconciled = engine(ours)?.ok_or_else(unknown)?;
    let config = reconciled.reconcile(base.map(|it| &it.config), &ours.config, &theirs.config);
    let config = config
        .ok_or_else(|| refuse(ErrorKind::InvalidInput, "its settings differ on each branch"))?;
    let engine = engine(&Memory { config: config.clone(), ..ours.clone() })?.ok_or_else(unknown)?;
    let checked = engine.replay_depends_on_ours();

    let sides = [layers(base), &ours.layers, &theirs.layers].map(<[_]>::to_vec);
    let (reader, uploads) = (context.reader.passing(), context.uploads.clone());
    let (layer, replay) = bridge::write(reader, uploads, None, move |bench| {
        let [base, ours, theirs] = &sides;
        let replay = engine.replay(bench.source, Sides { base, ours, theirs }, &mut bench.sink)?;
        Ok((replay.contents.clone(), replay))
    })
    .await?;

    let edit = Edit { contents: replay.contents, config, checked, ..Edit::default() };
    let write = Write { seen: theirs.events, ..Write::new(&ours.kind, Some(ours), &edit, layer) };
    let changes_anything = write.layer.is_some() || write.old_config.is_some();
    Ok((changes_anything.then(|| Action::Write(write.into())), replay.skipped))
}
