//! The writes to memories that a transaction has gathered.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;
use hashlake_memory::Edit;
use hashlake_protocol::memory::{Action, Memories, MemoryChange, Occasion, State, Write};
use hashlake_track::store::WriteContext;

use super::{Workbench, bridge, check_name, find, wrong_kind};
use crate::Result;

/// All that one transaction does to one memory.
pub(crate) trait Pending: Any + Send + Sync {
    /// Writes the layer, or returns `None` if the memory needs no change. It is called at commit,
    /// and again whenever its edit no longer applies.
    fn prepare(&self, bench: &mut Workbench<'_>) -> Result<Option<Edit>>;
}

impl<F> Pending for F
where
    F: Fn(&mut Workbench<'_>) -> Result<Option<Edit>> + Send + Sync + 'static,
{
    fn prepare(&self, bench: &mut Workbench<'_>) -> Result<Option<Edit>> {
        self(bench)
    }
}

/// A transaction's part for each memory, by name.
#[derive(Default)]
pub(crate) struct Staged(BTreeMap<String, Part>);

struct Part {
    kind: &'static str,
    /// Shared only with the thread that prepares it, during the commit.
    pending: Arc<dyn Pending>,
    prepared: Option<Prepared>,
}

enum Prepared {
    Change(MemoryChange),
    /// In this state, or while it does not exist, the memory needs no change.
    Nothing(Option<State>),
}

impl Staged {
    /// What has been gathered for a memory, which is `start()` the first time.
    pub fn entry<P: Pending>(
        &mut self,
        name: &str,
        kind: &'static str,
        start: impl FnOnce() -> P,
    ) -> Result<&mut P> {
        if !self.0.contains_key(name) {
            check_name(name, kind)?;
            self.0.insert(name.into(), Part { kind, pending: Arc::new(start()), prepared: None });
        }
        let part = self.0.get_mut(name).expect("it has been inserted");
        let pending = Arc::get_mut(&mut part.pending).map(|it| it as &mut dyn Any);
        pending.and_then(|it| it.downcast_mut()).ok_or_else(|| wrong_kind(name, part.kind, kind))
    }

    /// The changes that apply to the context's state, by ascending name.
    pub async fn changes(&mut self, context: &WriteContext) -> Result<Vec<MemoryChange>> {
        let parts = self.0.iter_mut().map(|(name, part)| part.change(name, context));
        // A part that was cancelled half way could not be prepared again: it may have read a stream.
        join_all(Vec::from_iter(parts)).await.into_iter().filter_map(Result::transpose).collect()
    }

    /// The memories that have a part.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// Whether a part found nothing to do, which holds only if nobody has written since.
    pub fn has_idle_part(&self) -> bool {
        self.0.values().any(|part| matches!(part.prepared, Some(Prepared::Nothing(_))))
    }

    /// The memories that the last [`changes`](Self::changes) were for, in the same order.
    pub fn changed(&self) -> impl Iterator<Item = &str> {
        let changed = |part: &Part| matches!(part.prepared, Some(Prepared::Change(_)));
        self.0.iter().filter(move |(_, part)| changed(part)).map(|(name, _)| name.as_str())
    }
}

impl Part {
    async fn change(&mut self, name: &str, context: &WriteContext) -> Result<Option<MemoryChange>> {
        let memories = &context.state.view.registry.memories;
        let prepared = match self.prepared.take().filter(|it| it.holds(name, memories)) {
            Some(prepared) => prepared,
            None => self.prepare(name, context).await?,
        };
        Ok(match self.prepared.insert(prepared) {
            Prepared::Change(change) => Some(change.clone()),
            Prepared::Nothing(_) => None,
        })
    }

    async fn prepare(&self, name: &str, context: &WriteContext) -> Result<Prepared> {
        let (memory, pending) = (find(&context.state, name, self.kind)?, self.pending.clone());
        let events = context.state.view.registry.memories.events(name);
        let (layer, edit) = bridge::write(context, memory.cloned(), move |bench| {
            bench.events = events;
            let edit = pending.prepare(bench)?;
            Ok((edit.as_ref().and_then(|edit| edit.contents.clone()), edit))
        })
        .await?;
        Ok(match edit {
            Some(edit) => Prepared::Change(MemoryChange {
                name: name.to_owned(),
                action: Action::Write(
                    Write { seen: events, ..edit.to_write(self.kind, memory, layer) }.into(),
                ),
            }),
            None => Prepared::Nothing(memory.map(|memory| memory.state)),
        })
    }
}

impl Prepared {
    fn holds(&self, name: &str, memories: &Memories) -> bool {
        match self {
            Self::Change(change) => memories
                .clone()
                .apply(change, Occasion { sequence: 0, time: 0, branch: "" })
                .is_ok(),
            Self::Nothing(state) => *state == memories.get(name).map(|memory| memory.state),
        }
    }
}
