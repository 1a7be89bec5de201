//! Commits batches. Each is checked against the state that it lands on.

use hashlake_cartridge::KIND;
use hashlake_memory::Edit;

use super::{Applied, Batch, Cartridge};
use crate::layers::{LayerWriter, StagedWrite};
use crate::{Error, Result, Store, Transaction};

/// A transaction's batch for one cartridge.
struct StagedBatch {
    cartridge: Cartridge,
    batch: Batch,
}

impl StagedWrite for StagedBatch {
    type Output = Applied;

    fn prepare(&self, writer: &mut LayerWriter<'_>) -> Result<(Option<Edit>, Applied)> {
        let reader = self.cartridge.open(writer.view)?;
        let (contents, applied) = reader.apply(&self.batch, writer.events, &mut writer.sink)?;
        let edit = contents.map(Edit::append).or(writer.view.memory.is_none().then(Edit::default));
        Ok((edit.map(Edit::only_if_unchanged), applied))
    }
}

impl Transaction {
    /// Applies a batch to the [`Cartridge`] named `memory`, with the rest of this transaction. A
    /// transaction takes one batch for each cartridge.
    pub fn apply_batch(&mut self, memory: &str, batch: Batch) -> Result<()> {
        let cartridge = Store { checkout: self.checkout.clone() }.cartridge(memory);
        let mut is_first = false;
        self.memories.entry(memory, KIND, || {
            is_first = true;
            StagedBatch { cartridge, batch }
        })?;
        if is_first {
            return Ok(());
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
        let message = batch.message.clone();
        let staged = StagedBatch { cartridge: self.clone(), batch };
        self.handle.write_validated(&message, move |writer| staged.prepare(writer)).await
    }
}
