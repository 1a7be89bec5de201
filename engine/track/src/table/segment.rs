//! One segment as of one commit: its contents, and the later writes that hide some of its rows.

use std::borrow::Cow;
use std::ops::Deref;
use std::sync::Arc;

use futures::future::try_join_all;
use hashlake_base::Result;
use hashlake_protocol::track::{Entry, Track};
use hashlake_protocol::{Checksum, IdRef};
use roaring::RoaringBitmap;

use super::{Columns, Contents, IdSet};
use crate::read::Reader;

/// How many ids are looked up at a time, which bounds the pages held.
const LOOKUPS: usize = 1 << 18;
/// The most pages of an id index to read in place of stripes of ids.
const MAX_ID_PAGES: usize = 256;
const IDS_A_PAGE: usize = 4096;

pub(crate) struct Segment {
    pub entry: Entry,
    /// Its place among the track's segments. A table may leave some of those out.
    pub place: usize,
    contents: Arc<Contents>,
    /// Whether an earlier table had opened its contents.
    was_open: bool,
    /// For each of the track's vector columns, the place of its index among the track's.
    pub(super) indexes: Vec<Option<usize>>,
    /// The ids that later segments have written or deleted since its bitmap was made. The rows that
    /// they hide are *shadowed*.
    pub unresolved: Vec<Arc<IdSet>>,
}

/// The positions of one segment that the ids of one later segment hide.
struct Shadow(RoaringBitmap);

impl Deref for Segment {
    type Target = Contents;

    #[inline]
    fn deref(&self) -> &Contents {
        &self.contents
    }
}

impl Segment {
    pub async fn open(
        reader: &Reader,
        track: &Track,
        columns: &Columns,
        place: usize,
    ) -> Result<Self> {
        let entry = &track.segments[place];
        let unresolved =
            try_join_all(track.unresolved(entry).map(|(_, later)| IdSet::read(reader, later)));
        let ((contents, was_open), unresolved) =
            futures::try_join!(Contents::open(reader, (&track.shape, columns), entry), unresolved)?;
        let index = |column: &String| {
            let Some(address) = entry.indexes.get(column) else { return Ok(None) };
            let known = track.indexes.iter().position(|it| it.column == *column && entry.uses(it));
            let why = || format!("a segment names the index {address}, which the track lacks");
            known.map(Some).ok_or_else(|| hashlake_protocol::Error::ManifestCorrupted(why()))
        };
        let indexes = columns.vectors.iter().map(|it| index(&it.id)).collect::<Result<_, _>>()?;
        Ok(Self { entry: entry.clone(), place, contents, was_open, indexes, unresolved })
    }

    /// A copy that has read all its packs, so that nothing more takes a round trip.
    pub async fn resident(&self, reader: &Reader, track: &Track) -> Result<Self> {
        let contents = Arc::new(self.contents.resident(reader, &track.shape, &self.entry).await?);
        let (entry, indexes, unresolved) =
            (self.entry.clone(), self.indexes.clone(), self.unresolved.clone());
        Ok(Self { entry, contents, indexes, unresolved, ..*self })
    }

    /// Whether its rows are in the order of a key, and not of their cells.
    pub fn is_keyed(&self) -> bool {
        !self.entry.order.is_empty()
    }

    /// Whether no later write hides the row at this position, whose stored id is `id`.
    #[inline]
    pub fn is_live(&self, position: u32, id: IdRef<'_>) -> bool {
        let id = id.offset(self.entry.id_base());
        !self.hidden.contains(position) && !self.unresolved.iter().any(|later| later.contains(id))
    }

    /// The position of every hidden row: those in the bitmap, and those that are shadowed.
    pub async fn all_hidden(&self, reader: &Reader) -> Result<Cow<'_, RoaringBitmap>> {
        Ok(match self.unresolved.is_empty() {
            true => Cow::Borrowed(&*self.hidden),
            false => Cow::Owned(self.shadowed(reader).await? | &*self.hidden),
        })
    }

    /// The positions of the rows with an unresolved id, found through the id index. What each later
    /// segment hides is cached, so a new commit costs only the lookups of its own ids.
    pub(super) async fn shadowed(&self, reader: &Reader) -> Result<RoaringBitmap> {
        let shadows = try_join_all(self.unresolved.iter().map(|later| self.shadow(reader, later)));
        Ok(shadows.await?.iter().fold(RoaringBitmap::new(), |all, it| all | &it.0))
    }

    /// Whether to find shadowed rows through the id index, and not in the stripes of ids. A process
    /// that opens the segment once does better with stripes, which take one request.
    pub(super) fn prefers_id_index(&self, reader: &Reader) -> bool {
        let is_new =
            |later: &&Arc<IdSet>| reader.recall::<Shadow>(self.shadow_key(later)).is_none();
        let lookups =
            || self.unresolved.iter().filter(is_new).map(|later| later.len()).sum::<usize>();
        self.was_open
            && (self.entry.rows as usize <= MAX_ID_PAGES * IDS_A_PAGE || lookups() <= MAX_ID_PAGES)
    }

    async fn shadow(&self, reader: &Reader, later: &IdSet) -> Result<Arc<Shadow>> {
        let key = self.shadow_key(later);
        if let Some(known) = reader.recall(key) {
            return Ok(known);
        }
        let (ids, mut hidden) =
            (Vec::from_iter(later.iter().map(|(id, _)| id)), RoaringBitmap::new());
        for ids in ids.chunks(LOOKUPS) {
            hidden.extend(self.positions(reader, ids).await?.into_iter().flatten());
        }
        let size = hidden.serialized_size();
        Ok(reader.remember(key, Shadow(hidden), size))
    }

    fn shadow_key(&self, later: &IdSet) -> Checksum {
        Checksum::of([self.key.0, later.key.0].as_flattened())
    }
}
