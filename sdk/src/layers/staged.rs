//! The writes to memories that a transaction has staged.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;
use hashlake_memory::Edit;
use hashlake_protocol::memory::{Action, Memories, MemoryChange, Occasion, State, Write};
use hashlake_track::store::WriteContext;

use super::{LayerWriter, bridge, check_name, find, wrong_kind};
use crate::Result;

/// All that one transaction does to one memory.
pub(crate) trait StagedWrite: Send + Sync + 'static {
    /// What it reports to its caller.
    type Output: Send + Sync + 'static;

    /// Writes the layer. There is no edit if the memory needs no change. It is called at commit,
    /// and again whenever its edit no longer applies.
    fn prepare(&self, writer: &mut LayerWriter<'_>) -> Result<(Option<Edit>, Self::Output)>;
}

impl<F, T: Send + Sync + 'static> StagedWrite for F
where
    F: Fn(&mut LayerWriter<'_>) -> Result<(Option<Edit>, T)> + Send + Sync + 'static,
{
    type Output = T;

    fn prepare(&self, writer: &mut LayerWriter<'_>) -> Result<(Option<Edit>, T)> {
        self(writer)
    }
}

type AnyOutput = Box<dyn Any + Send + Sync>;

/// A [`StagedWrite`] of any type, since one transaction writes to memories of many kinds.
trait AnyWrite: Any + Send + Sync {
    fn prepare_any(&self, writer: &mut LayerWriter<'_>) -> Result<(Option<Edit>, AnyOutput)>;
}

impl<W: StagedWrite> AnyWrite for W {
    fn prepare_any(&self, writer: &mut LayerWriter<'_>) -> Result<(Option<Edit>, AnyOutput)> {
        self.prepare(writer).map(|(edit, output)| (edit, Box::new(output) as _))
    }
}

/// A transaction's write to each memory, by name.
#[derive(Default)]
pub(crate) struct Staged(BTreeMap<String, Entry>);

struct Entry {
    kind: &'static str,
    /// Shared only with the thread that prepares it, during the commit.
    write: Arc<dyn AnyWrite>,
    prepared: Option<Prepared>,
    /// From the last time that it was prepared.
    output: Option<AnyOutput>,
}

enum Prepared {
    Change(MemoryChange),
    /// In this state, or while it does not exist, the memory needs no change.
    Nothing(Option<State>),
}

impl Staged {
    /// The write staged for a memory, which is `start()` the first time.
    pub fn entry<W: StagedWrite>(
        &mut self,
        name: &str,
        kind: &'static str,
        start: impl FnOnce() -> W,
    ) -> Result<&mut W> {
        if !self.0.contains_key(name) {
            check_name(name, kind)?;
            self.0.insert(
                name.into(),
                Entry { kind, write: Arc::new(start()), prepared: None, output: None },
            );
        }
        let entry = self.0.get_mut(name).expect("it has been inserted");
        let write = Arc::get_mut(&mut entry.write).map(|it| it as &mut dyn Any);
        write.and_then(|it| it.downcast_mut()).ok_or_else(|| wrong_kind(name, entry.kind, kind))
    }

    /// Takes the [output](StagedWrite::Output) of a memory's write, once it has been prepared.
    pub fn take_output<T: 'static>(&mut self, name: &str) -> Option<T> {
        Some(*self.0.get_mut(name)?.output.take()?.downcast().ok()?)
    }

    /// The changes that apply to the context's state, by ascending name.
    pub async fn changes(&mut self, context: &WriteContext) -> Result<Vec<MemoryChange>> {
        let entries = self.0.iter_mut().map(|(name, entry)| entry.change(name, context));
        // Let all finish, even after an error: one that stops half way through a stream cannot rerun.
        join_all(Vec::from_iter(entries)).await.into_iter().filter_map(Result::transpose).collect()
    }

    /// The memories that have a write.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// Whether a write found nothing to do, which is true only if nobody has written since.
    pub fn has_idle_write(&self) -> bool {
        self.0.values().any(|entry| matches!(entry.prepared, Some(Prepared::Nothing(_))))
    }

    /// The memories that the last [`changes`](Self::changes) were for, in the same order.
    pub fn changed(&self) -> impl Iterator<Item = &str> {
        let changed = |entry: &Entry| matches!(entry.prepared, Some(Prepared::Change(_)));
        self.0.iter().filter(move |(_, entry)| changed(entry)).map(|(name, _)| name.as_str())
    }
}

impl Entry {
    async fn change(&mut self, name: &str, context: &WriteContext) -> Result<Option<MemoryChange>> {
        let memories = &context.state.view.registry.memories;
        let prepared = match self.prepared.take().filter(|it| it.applies_to(name, memories)) {
            Some(prepared) => prepared,
            None => self.prepare(name, context).await?,
        };
        Ok(match self.prepared.insert(prepared) {
            Prepared::Change(change) => Some(change.clone()),
            Prepared::Nothing(_) => None,
        })
    }

    async fn prepare(&mut self, name: &str, context: &WriteContext) -> Result<Prepared> {
        let (memory, write) = (find(&context.state, name, self.kind)?, self.write.clone());
        let events = context.state.view.registry.memories.events(name);
        let (layer, (edit, output)) = bridge::write(context, memory.cloned(), move |writer| {
            writer.events = events;
            let (edit, output) = write.prepare_any(writer)?;
            Ok((edit.as_ref().and_then(|edit| edit.contents.clone()), (edit, output)))
        })
        .await?;
        self.output = Some(output);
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
    fn applies_to(&self, name: &str, memories: &Memories) -> bool {
        match self {
            Self::Change(change) => memories
                .clone()
                .apply(change, Occasion { sequence: 0, time: 0, branch: "" })
                .is_ok(),
            Self::Nothing(state) => *state == memories.get(name).map(|memory| memory.state),
        }
    }
}
