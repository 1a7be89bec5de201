//! Merging layers, which is a union of their logs.

use hashlake_base::Result;
use hashlake_memory::btree::KeyRange;
use hashlake_memory::{Contents, Engine, Replay, Sides, Sink, Source};
use hashlake_protocol::memory::Layer;

use crate::{Reader, layer, replay};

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
        Ok(Contents::new(layer::write(sink, || reader.writes(KeyRange::default()))?, 0))
    }

    fn replay(&self, source: &dyn Source, sides: Sides<'_>, sink: &mut dyn Sink) -> Result<Replay> {
        replay::replay(source, sides, sink)
    }
}
