//! Merges the layers of memories: a bounded step after a write, or all of them on request.

use std::ops::Range;

use hashlake_protocol::memory::{Action, Layer, Memory, MemoryChange, plan_merge};
use hashlake_timeline::{Change, Committed, Prepared};

use super::{bridge, engine};
use crate::upkeep::is_overtaken;
use crate::write::Context;
use crate::{Result, Store};

/// The most that a writer merges unasked.
const MERGE_BYTES: u64 = 64 << 20;
/// Merging falls to the writer that made the swap, but past this many layers to every writer.
const OVERDUE_LAYERS: usize = 24;
const OVERDUE_ATTEMPTS: usize = 4;
/// How long writers leave alone the layers that a compaction has reserved, in microseconds. If it
/// dies, they go on merging the later ones meanwhile.
const RESERVED_FOR: i64 = 3_600_000_000;

impl Store {
    /// Rewrites each memory, and the names of the blobs, as one layer, so that `gc` can free what
    /// was replaced or deleted. Returns how many fewer layers there are. It runs beside writers,
    /// who do enough of this by themselves to keep reads fast.
    pub async fn compact_memories(&self) -> Result<usize> {
        self.refresh().await?;
        let (state, mut fewer) = (self.state().await?, 0);
        for (name, _) in state.view.registry.memories.iter() {
            fewer += self.until_not_overtaken(|context| self.compact_memory(context, name)).await?;
        }
        Ok(fewer)
    }

    /// Writers would otherwise merge the last of the layers with later ones, and so undo the work.
    async fn compact_memory(&self, context: Context, name: &str) -> Result<usize> {
        let memory = context.state.view.registry.memories.get(name);
        let Some(memory) = memory.filter(|memory| memory.layers.len() > 1) else { return Ok(0) };
        if engine(memory)?.is_none() {
            return Ok(0);
        }
        let now = context.timeline.env().now();
        self.amend_memory(&context, name, Action::Reserve(now.saturating_add(RESERVED_FOR)))
            .await?;
        let reserved = |memory: &Memory| {
            Some(0..memory.reserved.map_or(memory.layers.len(), |_| memory.reserved_at(i64::MIN)))
        };
        self.merge_layers(&self.write_context_after(&context).await?, name, reserved).await
    }

    /// Does the merges that a commit to these memories made due.
    pub(crate) async fn keep_memories_up(
        &self,
        before: &Context,
        committed: &Committed,
        names: Vec<&str>,
    ) {
        if self.shared.options.no_upkeep || committed.repeated {
            return;
        }
        for name in names {
            match self.keep_memory_up(before, name, committed.swapped).await {
                Err(error) if is_overtaken(&error) => {
                    tracing::debug!("upkeep was overtaken: {error}")
                }
                Err(error) => tracing::warn!(
                    "the commit landed, but merging layers of {name:?} after it failed: {error}"
                ),
                Ok(()) => {}
            }
        }
    }

    async fn keep_memory_up(&self, before: &Context, name: &str, mut ours: bool) -> Result<()> {
        let mut attempts = 1..OVERDUE_ATTEMPTS;
        loop {
            let due = |memory: &Memory| {
                let first = memory.reserved_at(before.timeline.env().now());
                let sizes: Vec<_> = memory.layers[first..].iter().map(|it| it.bytes).collect();
                let is_due = ours || sizes.len() > OVERDUE_LAYERS;
                let run = is_due.then(|| plan_merge(&sizes, MERGE_BYTES))??;
                Some(first + run.start..first + run.end)
            };
            match self.merge_layers(&self.write_context_after(before).await?, name, due).await {
                // The merge that won may have been a small one, and no other write may follow.
                Err(error) if is_overtaken(&error) && attempts.next().is_some() => {
                    self.refresh().await?;
                    ours = false;
                }
                merged => return merged.map(drop),
            }
        }
    }

    /// Merges the run that `choose` picks, and returns how many fewer layers there are.
    async fn merge_layers(
        &self,
        context: &Context,
        name: &str,
        choose: impl Fn(&Memory) -> Option<Range<usize>>,
    ) -> Result<usize> {
        let Some(memory) = context.state.view.registry.memories.get(name) else { return Ok(0) };
        let run = choose(memory).filter(|run| run.len() > 1);
        let Some((run, engine)) = run.zip(engine(memory)?) else { return Ok(0) };
        let (oldest, run) = (run.start == 0, memory.layers[run].to_vec());
        let inputs: Vec<_> = run.iter().map(Layer::id).collect();
        let (reader, uploads) = (context.reader.passing(), context.uploads.clone());
        let (output, ()) = bridge::write(reader, uploads, None, move |bench| {
            Ok((Some(engine.merge(bench.source, &run, oldest, &mut bench.sink)?), ()))
        })
        .await?;

        let (fewer, output) = (inputs.len() - 1, output.expect("the merge gave contents").into());
        self.amend_memory(context, name, Action::Merge { inputs, output }).await.map(|()| fewer)
    }

    async fn amend_memory(&self, context: &Context, name: &str, action: Action) -> Result<()> {
        let change = Change::Memory(MemoryChange { name: name.to_owned(), action });
        let prepared = Prepared::new(vec![change]).uploads(context.uploads.clone()).upkeep();
        self.advance(context.timeline.commit(self.branch_name(), prepared).await?.snapshot);
        Ok(())
    }
}
