//! Merges the layers of memories: a bounded step after a write, or all of them on request.

use std::ops::Range;

use hashlake_memory::plan_merge;
use hashlake_protocol::memory::{Action, Layer, Memory, MemoryChange};
use hashlake_timeline::{Change, Committed};
use hashlake_track::store::{Checkout, WriteContext};
use hashlake_track::upkeep::{is_superseded, retry};

use super::{bridge, engine};
use crate::Result;

/// The most bytes that a writer merges after its commit.
const MERGE_BYTES: u64 = 64 << 20;
/// Only the writer that won the compare-and-swap merges, until there are more layers than this.
const OVERDUE_LAYERS: usize = 24;
const OVERDUE_ATTEMPTS: usize = 4;
/// How long writers leave alone the layers that a compaction has reserved, in microseconds. They
/// still merge later layers, so a compaction that dies blocks nothing.
const RESERVED_FOR: i64 = 3_600_000_000;

/// Rewrites each memory as one layer, and returns how many fewer layers there are.
pub(crate) async fn compact(checkout: &Checkout) -> Result<usize> {
    checkout.refresh().await?;
    let (state, mut fewer) = (checkout.state().await?, 0);
    for (name, _) in state.view.registry.memories.iter() {
        fewer += retry(checkout, |context| compact_memory(checkout, context, name)).await?;
    }
    Ok(fewer)
}

/// Reserves the layers first. Otherwise a writer could merge the last of them with later ones, and
/// the compaction would no longer apply.
async fn compact_memory(checkout: &Checkout, context: WriteContext, name: &str) -> Result<usize> {
    let memory = context.state.view.registry.memories.get(name);
    let Some(memory) = memory.filter(|memory| memory.layers.len() > 1) else { return Ok(0) };
    if engine(memory, context.shared.settings.threads).is_none() {
        return Ok(0);
    }
    let now = context.timeline.env().now();
    amend_memory(checkout, &context, name, Action::Reserve(now.saturating_add(RESERVED_FOR)))
        .await?;
    let reserved = |memory: &Memory| {
        Some(0..memory.reserved.map_or(memory.layers.len(), |_| memory.reserved_at(i64::MIN)))
    };
    merge_layers(checkout, &checkout.write_context_after(&context).await?, name, reserved).await
}

/// Does the merge that a commit to a memory has made due.
pub(crate) async fn after_commit(
    checkout: &Checkout,
    before: &WriteContext,
    committed: &Committed,
    name: &str,
) -> Result<()> {
    if checkout.shared.settings.no_upkeep {
        return Ok(());
    }
    let (mut ours, mut attempts) = (committed.swapped, 1..OVERDUE_ATTEMPTS);
    loop {
        let due = |memory: &Memory| {
            let first = memory.reserved_at(before.timeline.env().now());
            let sizes: Vec<_> = memory.layers[first..].iter().map(|it| it.bytes).collect();
            let is_due = ours || sizes.len() > OVERDUE_LAYERS;
            let run = is_due.then(|| plan_merge(&sizes, MERGE_BYTES))??;
            Some(first + run.start..first + run.end)
        };
        match merge_layers(checkout, &checkout.write_context_after(before).await?, name, due).await
        {
            // The merge that won may have been a small one, and no other write may follow.
            Err(error) if is_superseded(&error) && attempts.next().is_some() => {
                checkout.refresh().await?;
                ours = false;
            }
            merged => return merged.map(drop),
        }
    }
}

/// Merges the run that `choose` picks, and returns how many fewer layers there are.
async fn merge_layers(
    checkout: &Checkout,
    context: &WriteContext,
    name: &str,
    choose: impl Fn(&Memory) -> Option<Range<usize>>,
) -> Result<usize> {
    let Some(memory) = context.state.view.registry.memories.get(name) else { return Ok(0) };
    let run = choose(memory).filter(|run| run.len() > 1);
    let Some((run, engine)) = run.zip(engine(memory, context.shared.settings.threads)) else {
        return Ok(0);
    };
    let (oldest, run) = (run.start == 0, memory.layers[run].to_vec());
    let inputs: Vec<_> = run.iter().map(Layer::id).collect();
    let (output, ()) = bridge::write(&context.uncached(), None, move |writer| {
        Ok((Some(engine.merge(writer.view.source, &run, oldest, &mut writer.sink)?), ()))
    })
    .await?;

    let (fewer, output) = (inputs.len() - 1, output.expect("the merge gave contents").into());
    amend_memory(checkout, context, name, Action::Merge { inputs, output }).await.map(|()| fewer)
}

async fn amend_memory(
    checkout: &Checkout,
    context: &WriteContext,
    name: &str,
    action: Action,
) -> Result<()> {
    let change = Change::Memory(MemoryChange { name: name.to_owned(), action });
    checkout.amend(context, vec![change]).await
}
