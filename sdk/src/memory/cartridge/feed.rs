//! Feeds a track's commits to an extractor, a piece at a time.
//!
//! A bookmark moves in the same commit as each piece's operations. It is `COMMIT` once all up to
//! that commit is taken in, and `FROM TO ROWS` part of the way between two.

use std::sync::{Arc, Mutex};

use arrow_array::RecordBatch;
use futures::TryStreamExt;
use hashlake_base::lock;
use hashlake_track::store::off_thread;
use hashlake_track::table::ids_in;

use super::{Applied, Batch, Cartridge};
use crate::{ChangeKind, Difference, Error, Id, Result, Scan, Store};

/// What a bookmark has for `FROM` during the first pass over a track.
const START: &str = "-";

/// Turns rows into operations on a cartridge: by rules, as [`Columns`](super::Columns) does, or by
/// a language model.
pub trait Extractor: Send + Sync + 'static {
    /// Adds the operations that some rows call for. It is called off the async threads.
    fn extract(&self, change: &RowChange, batch: &mut Batch) -> Result<()>;

    /// How many rows it takes at a time, and so how much work a failure loses.
    fn rows_at_once(&self) -> usize {
        10_000
    }
}

/// Some rows of a track, and what happened to them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RowChange {
    /// What happened.
    pub kind: ChangeKind,
    /// Their ids, in order.
    pub ids: Vec<Id>,
    /// The rows as they now are, or as they last were if they were removed.
    pub rows: RecordBatch,
}

/// What an extraction did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Extracted {
    /// The rows, or the git commits, that it took in.
    pub inputs: usize,
    /// The operations that they gave.
    pub operations: usize,
    /// The transactions that applied those.
    pub transactions: usize,
}

impl Extracted {
    pub(super) fn add(&mut self, inputs: usize, applied: Applied) {
        self.inputs += inputs;
        self.operations += applied.operations;
        self.transactions += 1;
    }
}

/// All that a track has changed since an extractor last ran, in pieces. It is what
/// [`Cartridge::extract`] loops over, for a loop of your own.
#[derive(Clone, Debug)]
pub struct Feed {
    cartridge: Cartridge,
    bookmark: String,
    /// The bookmark's value when the feed was made.
    start: Option<String>,
    pieces: Arc<[Piece]>,
    extracted: Arc<Mutex<Extracted>>,
}

#[derive(Debug)]
struct Piece {
    /// The commit that has its rows.
    store: Store,
    kind: ChangeKind,
    ids: Vec<Id>,
    /// The bookmark's value after it.
    end: String,
}

impl Cartridge {
    /// Gives `extractor` all that the track of this cartridge's [`Store`] has changed since the last
    /// extraction under this `name`. If it fails or is cut off, the next one goes on from the last
    /// piece that was committed. A row that changed twice meanwhile comes once.
    pub async fn extract(&self, name: &str, extractor: impl Extractor) -> Result<Extracted> {
        let feed = self.feed(name, extractor.rows_at_once()).await?;
        let extractor = Arc::new(extractor);
        for piece in 0..feed.len() {
            let (change, extractor) = (feed.rows(piece).await?, extractor.clone());
            let mut batch = Batch::new();
            let batch = off_thread(move || extractor.extract(&change, &mut batch).map(|()| batch));
            feed.commit(piece, batch.await?).await?;
        }
        Ok(feed.extracted())
    }

    /// What the extraction under this `name` has yet to take in, so many rows at a time.
    pub async fn feed(&self, name: &str, rows_at_once: usize) -> Result<Feed> {
        let store = &self.handle.store;
        store.refresh().await?;
        if store.checkout.read_track().await?.is_none() {
            return Err(Error::not_found(format!("there is no track {:?}", store.track_name())));
        }
        let bookmark = format!("{name} from track {}", store.track_name());
        let (start, tip) = (self.bookmark(&bookmark).await?, store.commit_id().await?.to_string());
        let place: Vec<_> = start.as_deref().unwrap_or(START).split(' ').collect();
        let stretches = match place[..] {
            [from, to, rows] => vec![(from, to, rows.parse().unwrap_or(0)), (to, &tip[..], 0)],
            _ => vec![(place[0], &tip[..], 0)],
        };
        let mut pieces = Vec::new();
        for (from, to, done) in stretches {
            pieces.extend(
                Box::pin(pieces_between(store, from, to, done, rows_at_once.max(1))).await?,
            );
        }
        Ok(Feed {
            cartridge: self.clone(),
            bookmark,
            start,
            pieces: pieces.into(),
            extracted: Arc::default(),
        })
    }
}

impl Feed {
    /// How many pieces it has.
    pub fn len(&self) -> usize {
        self.pieces.len()
    }

    /// Whether the cartridge is up to date.
    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    /// Reads a piece.
    pub async fn rows(&self, piece: usize) -> Result<RowChange> {
        let Piece { store, kind, ids, .. } = self.piece(piece)?;
        Ok(RowChange { kind: *kind, ids: ids.clone(), rows: store.get(ids.clone()).await? })
    }

    /// Applies a piece's operations. It fails unless the piece before was the last to be committed.
    pub async fn commit(&self, piece: usize, batch: Batch) -> Result<Applied> {
        let Piece { end, ids, .. } = self.piece(piece)?;
        let start =
            piece.checked_sub(1).map_or(self.start.as_ref(), |it| Some(&self.pieces[it].end));
        let mut batch = batch.bookmark(&self.bookmark, start.map(String::as_str), end);
        if batch.message.is_empty() {
            batch.message = format!("extract {}", self.bookmark);
        }
        let applied = self.cartridge.apply(batch).await?;
        lock(&self.extracted).add(ids.len(), applied);
        Ok(applied)
    }

    /// The totals of the pieces that have been committed so far.
    pub fn extracted(&self) -> Extracted {
        *lock(&self.extracted)
    }

    fn piece(&self, piece: usize) -> Result<&Piece> {
        self.pieces.get(piece).ok_or_else(|| Error::invalid(format!("there is no piece {piece}")))
    }
}

/// Rows come by kind and then by id, an order that no merge of segments changes.
async fn pieces_between(
    store: &Store,
    from: &str,
    to: &str,
    done: usize,
    size: usize,
) -> Result<Vec<Piece>> {
    let after = store.at(to).await?;
    let kinds = [ChangeKind::Added, ChangeKind::Changed, ChangeKind::Removed];
    let (mut ids, mut before) = ([const { Vec::new() }; 3], after.clone());
    if from == START {
        ids[0] = all_ids(&after).await?;
    } else {
        before = store.at(from).await?;
        let mut differences = store.diff(from, to).await?;
        while let Some(difference) = differences.try_next().await? {
            if let Difference::Rows { track, kind, ids: some, .. } = difference
                && track == store.track_name()
            {
                ids[kinds.iter().take_while(|it| **it != kind).count()].extend(some);
            }
        }
    }
    let (total, mut passed, mut pieces) = (ids.iter().map(Vec::len).sum::<usize>(), 0, Vec::new());
    for (kind, mut ids) in kinds.into_iter().zip(ids) {
        ids.sort_unstable();
        let skipped = done.saturating_sub(passed).min(ids.len());
        passed += skipped;
        for ids in ids[skipped..].chunks(size) {
            passed += ids.len();
            let end = if passed == total { to.to_owned() } else { format!("{from} {to} {passed}") };
            let store = if kind == ChangeKind::Removed { &before } else { &after }.clone();
            pieces.push(Piece { store, kind, ids: ids.to_vec(), end });
        }
    }
    Ok(pieces)
}

async fn all_ids(store: &Store) -> Result<Vec<Id>> {
    let (mut batches, mut ids) =
        (store.scan(&Scan::new().select(store.info().await?.id)).await?, Vec::new());
    while let Some(batch) = batches.try_next().await? {
        ids.extend(ids_in(batch.column(0))?);
    }
    Ok(ids)
}
