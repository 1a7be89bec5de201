//! Commits batches. Each is checked against the state that it lands on.

use std::sync::{Arc, Mutex};

use hashlake_base::lock;
use hashlake_cartridge::KIND;
use hashlake_memory::Edit;

use super::{Applied, Batch, Cartridge};
use crate::layers::{Pending, Workbench};
use crate::{Error, ErrorKind, Result, Store, Transaction};

/// A transaction's batch for one cartridge, and what it did when it was last prepared.
struct Staging {
    cartridge: Cartridge,
    batch: Arc<Batch>,
    applied: Arc<Mutex<Applied>>,
}

impl Pending for Staging {
    fn prepare(&self, bench: &mut Workbench<'_>) -> Result<Option<Edit>> {
        let cache = self.cartridge.handle.cache();
        let reader = self.cartridge.open(bench.source, &cache, bench.memory)?;
        let (contents, applied) = reader.apply(&self.batch, bench.events, &mut bench.sink)?;
        *lock(&self.applied) = applied;
        let edit = contents.map(Edit::append).or(bench.memory.is_none().then(Edit::default));
        Ok(edit.map(Edit::only_if_unchanged))
    }
}

impl Transaction {
    /// Applies a batch to the [`Cartridge`] named `memory`, with the rest of this transaction. A
    /// transaction takes one batch for each cartridge.
    pub fn apply_batch(&mut self, memory: &str, batch: Batch) -> Result<()> {
        self.stage_batch(memory, batch.into()).map(drop)
    }

    fn stage_batch(&mut self, memory: &str, batch: Arc<Batch>) -> Result<Arc<Mutex<Applied>>> {
        let (cartridge, applied) =
            (Store { checkout: self.checkout.clone() }.cartridge(memory), Arc::default());
        let staging = Staging { cartridge, batch, applied: Arc::clone(&applied) };
        if Arc::ptr_eq(&self.memories.entry(memory, KIND, || staging)?.applied, &applied) {
            return Ok(applied);
        }
        Err(Error::invalid(format!("this transaction already has a batch for {memory:?}")))
    }
}

impl Cartridge {
    /// Applies a batch in one commit: all of it or, if an operation cannot be applied, none.
    pub async fn apply(&self, batch: Batch) -> Result<Applied> {
        if self.as_of.is_some() {
            return Err(Error::invalid("a cartridge as of a transaction can only be read"));
        }
        let (store, batch, mut is_fresh) = (&self.handle.store, Arc::new(batch), false);
        loop {
            let mut transaction = store.transaction();
            let seen = transaction.context().await?.state.view.id;
            let applied = transaction
                .message(&batch.message)
                .stage_batch(&self.handle.name, batch.clone())?;
            let Err(error) = Box::pin(transaction.commit()).await else {
                return Ok(*lock(&applied));
            };
            // What it lacks may have been written since this handle's snapshot, which a refusal renews.
            if error.kind() != ErrorKind::InvalidInput
                || is_fresh
                || store.commit_id().await? == seen
            {
                return Err(error);
            }
            is_fresh = true;
        }
    }
}
