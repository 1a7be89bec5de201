//! Merging layers and branches. Both are a union of logs, so neither can conflict.

use hashlake_protocol::Result;
use hashlake_protocol::memory::table::KeyRange;
use hashlake_protocol::memory::{Contents, Engine, Layer, Replay, Sides, Sink, Source};

use crate::{Reader, layer};

/// The kind of a memory of documents.
pub const KIND: &str = "document";

/// The engine of a memory of documents.
#[derive(Clone, Copy, Debug)]
pub struct Documents;

impl Engine for Documents {
    /// Reads only the logs, so a damaged snapshot does not outlive a merge.
    fn merge(
        &self,
        source: &dyn Source,
        run: &[Layer],
        _oldest: bool,
        sink: &mut dyn Sink,
    ) -> Result<Contents> {
        let reader = Reader::open(source, run)?;
        Ok(Contents::new(layer::write(sink, || reader.writes(KeyRange::default(), |_| true))?, 0))
    }

    /// Their writes keep their events, so merging either way round gives the same documents.
    fn replay(&self, source: &dyn Source, sides: Sides<'_>, sink: &mut dyn Sink) -> Result<Replay> {
        let lacking = |layers: &[Layer], others: &[&[Layer]]| -> Vec<Layer> {
            let lacks = |layer: &&Layer| !others.iter().any(|others| others.contains(layer));
            layers.iter().filter(lacks).cloned().collect()
        };
        let new = lacking(sides.theirs, &[sides.base, sides.ours]);
        // Their new layers may be merges of the base's, whose writes we have or have reverted.
        let layers = [new.clone(), lacking(sides.base, &[sides.theirs])].concat();
        let reader = Reader::open(source, &layers)?;
        let writes = || reader.writes(KeyRange::default(), |at| at < new.len());
        if writes().next().transpose()?.is_none() {
            return Ok(Replay::default());
        }
        Ok(Replay {
            contents: Some(Contents::new(layer::write(sink, writes)?, 0)),
            skipped: vec![],
        })
    }

    fn replay_depends_on_ours(&self) -> bool {
        false
    }
}
