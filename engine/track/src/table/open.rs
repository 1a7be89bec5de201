//! A track as of one commit, whose segments are opened only as reads need them.

use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use futures::future::try_join_all;
use hashlake_base::{Result, lock};
use hashlake_columns::Filter;
use hashlake_protocol::spatial::IndexTables;
use hashlake_protocol::track::Track;
use tracing::{Instrument, debug_span};

use super::{Columns, Segment, Table, read_indexes};
use crate::read::Reader;

/// Makes tables of a track. Making one is a query's second round trip.
pub struct OpenTrack {
    pub(crate) track: Arc<Track>,
    pub(crate) columns: Arc<Columns>,
    /// In the order of `track.indexes`.
    indexes: Arc<[OnceLock<IndexTables>]>,
    segments: Vec<OnceLock<Arc<Segment>>>,
    whole: OnceLock<Arc<Table>>,
    /// The last table of only some segments, which the next read is likely to want too.
    partial: Mutex<Option<Arc<Table>>>,
}

impl OpenTrack {
    /// It reads nothing.
    pub fn new(track: Arc<Track>) -> Result<Self> {
        Ok(Self {
            columns: Arc::new(Columns::new(&track.shape)?),
            indexes: track.indexes.iter().map(|_| OnceLock::new()).collect(),
            segments: track.segments.iter().map(|_| OnceLock::new()).collect(),
            whole: OnceLock::new(),
            partial: Mutex::default(),
            track,
        })
    }

    /// What the manifest says of it.
    pub fn track(&self) -> &Arc<Track> {
        &self.track
    }

    /// The table of all its segments.
    pub async fn table(&self, reader: &Reader) -> Result<Arc<Table>> {
        self.table_for(reader, None, None).await
    }

    /// A table of at least the segments in which a filter may keep a row. With a vector column, that
    /// column's indexes are read in the same round trip.
    pub(crate) async fn table_for(
        &self,
        reader: &Reader,
        filter: Option<&Filter>,
        vectors: Option<usize>,
    ) -> Result<Arc<Table>> {
        match self.whole.get() {
            Some(whole) if vectors.is_none_or(|column| whole.has_indexes(column)) => {
                Ok(whole.clone())
            }
            _ => Box::pin(self.table_of(reader, self.not_ruled_out(filter), vectors)).await,
        }
    }

    /// The places of the segments whose bounds in the manifest do not rule out a filter.
    pub(crate) fn not_ruled_out(&self, filter: Option<&Filter>) -> Vec<usize> {
        let decide = |at: usize| self.columns.decide(&self.track.segments[at], filter?);
        self.all().filter(|&at| decide(at) != Some(false)).collect()
    }

    /// The table of the segments at these ascending places, as if the track had no other. Later ones
    /// still hide rows.
    pub(crate) async fn table_of(
        &self,
        reader: &Reader,
        places: Vec<usize>,
        vectors: Option<usize>,
    ) -> Result<Arc<Table>> {
        let segments = try_join_all(places.iter().map(|&at| self.segment(reader, at)));
        let indexes = async {
            let Some(column) = vectors else { return Ok(()) };
            let entries = places.iter().map(|&at| &self.track.segments[at]);
            read_indexes(reader, &self.track, &self.columns.vectors[column], entries, &self.indexes)
                .await
        };
        let span = debug_span!("open_track", segments = places.len());
        let (segments, ()) =
            async { futures::try_join!(segments, indexes) }.instrument(span).await?;
        let new = || Arc::new(self.assemble(segments));
        if places.len() == self.segments.len() {
            return Ok(self.whole.get_or_init(new).clone());
        }
        let mut partial = lock(&self.partial);
        partial.take_if(|table| !table.segments.iter().map(|it| it.place).eq(places));
        Ok(partial.get_or_insert_with(new).clone())
    }

    /// The table of a run of segments that have read all their packs.
    pub(crate) async fn resident(&self, reader: &Reader, run: Range<usize>) -> Result<Arc<Table>> {
        let open = async |at: usize| {
            self.segment(reader, at).await?.resident(reader, &self.track).await.map(Arc::new)
        };
        Ok(Arc::new(self.assemble(try_join_all(run.map(open)).await?)))
    }

    pub(crate) async fn segment(&self, reader: &Reader, place: usize) -> Result<Arc<Segment>> {
        if let Some(segment) = self.segments[place].get() {
            return Ok(segment.clone());
        }
        let segment = Segment::open(reader, &self.track, &self.columns, place).await?;
        Ok(self.segments[place].get_or_init(|| Arc::new(segment)).clone())
    }

    fn all(&self) -> Range<usize> {
        0..self.segments.len()
    }

    fn assemble(&self, segments: Vec<Arc<Segment>>) -> Table {
        let (track, columns, indexes) =
            (self.track.clone(), self.columns.clone(), self.indexes.clone());
        Table {
            track,
            columns,
            segments,
            indexes,
            filter_masks: Default::default(),
            corpus: OnceLock::new(),
        }
    }
}
