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

impl Store {
    /// Rewrites each memory, and the names of the blobs, as one layer, so that `gc` can free what
    /// was replaced or deleted. Returns how many fewer layers there are. It runs beside writers,
    /// who do enough of this by themselves to keep reads fast.
    pub async fn compact_memories(&self) -> Result<usize> {
        self.refresh().await?;
        let (state, mut fewer) = (self.state().await?, 0);
        for (name, _) in state.view.registry.memories.iter() {
            let all = |memory: &Memory| (memory.layers.len() > 1).then_some(0..memory.layers.len());
            let merge = |context| async move { self.merge_layers(&context, name, all).await };
            fewer += self.until_not_overtaken(merge).await?;
        }
        Ok(fewer)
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
                let sizes: Vec<_> = memory.layers.iter().map(|layer| layer.bytes).collect();
                (ours || sizes.len() > OVERDUE_LAYERS).then(|| plan_merge(&sizes, MERGE_BYTES))?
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
        let Some((run, engine)) = choose(memory).zip(engine(memory)?) else { return Ok(0) };
        let (oldest, run) = (run.start == 0, memory.layers[run].to_vec());
        let inputs: Vec<_> = run.iter().map(Layer::id).collect();
        let (reader, uploads) = (context.reader.passing(), context.uploads.clone());
        let (output, ()) = bridge::write(reader, uploads.clone(), None, move |bench| {
            Ok((Some(engine.merge(bench.source, &run, oldest, &mut bench.sink)?), ()))
        })
        .await?;

        let (fewer, output) = (inputs.len() - 1, output.expect("the merge gave contents").into());
        let change =
            MemoryChange { name: name.to_owned(), action: Action::Merge { inputs, output } };
        let prepared = Prepared::new(vec![Change::Memory(change)]).uploads(uploads).upkeep();
        self.advance(context.timeline.commit(self.branch_name(), prepared).await?.snapshot);
        Ok(fewer)
    }
}
