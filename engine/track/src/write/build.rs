//! Turns a spool into a stored segment. Assigning cells, encoding and uploading overlap, in bounded
//! RAM.

use futures::future::{BoxFuture, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};
use hashlake_base::{Error, ErrorKind, Result};
use hashlake_protocol::Ids;
use hashlake_protocol::pack::Pack;
use hashlake_protocol::track::{Entry, Index, Shape};
use tracing::{Instrument, debug_span};

use super::Spool;
use super::placement::{IndexChoice, IndexInput};
use crate::Work;
use crate::read::Reader;
use crate::store::WriteContext;

/// A segment of at most this size is one object, which readers fetch whole and scan exactly.
pub(crate) const WHOLE_BYTES: usize = 768 << 10;
const UPLOADS_AT_ONCE: usize = 4;

/// What to build a segment from.
pub(crate) struct SegmentJob {
    pub shape: Shape,
    pub spool: Spool,
    /// Ids to delete from earlier segments. A row with one of them outlives it.
    pub tombstones: Ids,
    /// The track's indexes. Of a column's, writers use the first.
    pub current: Vec<Index>,
}

/// A stored segment. Its entry still lacks the span, the time and the ids that a commit assigns.
pub(crate) struct Built {
    pub entry: Entry,
    pub indexes: Vec<Index>,
    /// The rows left out because a later one had the same id.
    pub duplicates: usize,
}

impl SegmentJob {
    /// A job for a segment that has only tombstones.
    pub fn deleting(reader: &Reader, shape: &Shape, tombstones: Ids) -> Self {
        let spool = Spool::new(shape, reader.budget());
        Self { shape: shape.clone(), spool, tombstones, current: Vec::new() }
    }

    pub async fn run(self, context: &WriteContext) -> Result<Built> {
        self.run_as(IndexChoice::default(), context).await
    }

    /// It is boxed because an `async fn` is compiled again in every crate that awaits it.
    pub fn run_as(
        self,
        choice: IndexChoice,
        context: &WriteContext,
    ) -> BoxFuture<'_, Result<Built>> {
        let span = debug_span!("write_segment", rows = self.spool.rows());
        Box::pin(self.upload(choice, context).instrument(span))
    }

    async fn upload(self, choice: IndexChoice, context: &WriteContext) -> Result<Built> {
        let WriteContext { reader, uploads, .. } = context;
        let mut inputs = Vec::new();
        for vectors in &self.shape.vectors {
            let column = (vectors, self.shape.id_of(&vectors.name));
            inputs.push(choice.prepare(context, column, self.spool.count(vectors), &self.current));
        }
        let inputs = try_join_all(inputs).await?;
        let (resources, stamp) = (reader.resources().clone(), uploads.stamp());
        let put = |pack: Pack| uploads.put(&pack.stored.key(), pack.bytes);
        if self.is_whole(&inputs) {
            let mut packs = Vec::new();
            let mut keep = |pack| {
                packs.push(pack);
                Ok(())
            };
            let built = self.encode(&resources, stamp, inputs, &mut keep)?;
            try_join_all(packs.into_iter().map(put)).await?;
            return Ok(built);
        }

        let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
        let building = reader.cpu().run(Work::HEAVY, move || {
            let stopped = |_| Error::new(ErrorKind::Unavailable, "the upload has stopped");
            let mut emit = |pack| sender.blocking_send(pack).map_err(stopped);
            self.encode(&resources, stamp, inputs, &mut emit)
        });
        let packs = stream::poll_fn(move |context| receiver.poll_recv(context));
        let uploading = packs.map(put).buffer_unordered(UPLOADS_AT_ONCE).map_err(Error::from);
        Ok(futures::try_join!(uploading.try_collect::<()>(), building)?.1)
    }

    /// Whether the segment is to be one object, given what is known of each column's index.
    pub(super) fn is_whole(&self, indexes: &[Option<IndexInput>]) -> bool {
        indexes.iter().all(Option::is_none)
            && self.spool.bytes() + self.tombstones.size() <= WHOLE_BYTES
    }
}
