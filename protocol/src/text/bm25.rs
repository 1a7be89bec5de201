//! BM25 over several indexes, scored as if their visible documents were in one.

use std::cmp::Ordering;

use roaring::RoaringBitmap;

use super::{Postings, Root};
use crate::Result;
use crate::wire::Reader;

const K1: f32 = 1.2;
const B: f32 = 0.75;
/// Scores are summed for this many consecutive documents at a time, within the fastest cache.
const WINDOW: usize = 2048;

/// The size of a collection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    /// Its documents.
    pub documents: u64,
    /// The sum of their lengths.
    pub words: u64,
}

/// Each document of an index, with its length.
#[derive(Debug, Default)]
pub struct Lengths(Vec<(u32, u32)>);

impl Lengths {
    /// Reads the range at [`Root::lengths`].
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (mut reader, mut doc) = (Reader::new("document lengths", bytes), 0u32);
        let mut lengths = Vec::with_capacity(bytes.len() / 2);
        while !reader.is_empty() {
            doc = doc.saturating_add(reader.number()?);
            lengths.push((doc, reader.number()?));
        }
        Ok(Self(lengths))
    }

    /// Its size in RAM, in bytes.
    pub fn size(&self) -> usize {
        size_of_val(&self.0[..])
    }
}

impl Statistics {
    /// Of all of an index's documents.
    pub fn of(root: &Root) -> Self {
        Self { documents: root.documents, words: root.words }
    }

    /// Leaves out some distinct documents of an index.
    #[must_use]
    pub fn hide(mut self, lengths: &Lengths, hidden: impl IntoIterator<Item = u32>) -> Self {
        for doc in hidden {
            if let Ok(at) = lengths.0.binary_search_by_key(&doc, |it| it.0) {
                self.documents = self.documents.saturating_sub(1);
                self.words = self.words.saturating_sub(lengths.0[at].1.into());
            }
        }
        self
    }

    /// The inverse document frequency (IDF) of a term that is in `doc_frequency` documents. Always
    /// positive.
    pub fn weight(self, doc_frequency: u64) -> f32 {
        let others = self.documents.saturating_sub(doc_frequency);
        ((others as f64 + 0.5) / (doc_frequency as f64 + 0.5)).ln_1p() as f32
    }

    /// What a term of this [`weight`](Self::weight) adds to a document's score, from its frequency
    /// there and the document's length.
    pub fn scorer(self, weight: f32) -> impl Fn(u32, u32) -> f32 {
        let per_word = K1 * B * (self.documents as f64 / self.words.max(1) as f64) as f32;
        move |frequency, length| {
            let frequency = frequency as f32;
            let saturation = frequency / (frequency + K1 * (1.0 - B) + per_word * length as f32);
            ceiling(weight) * saturation
        }
    }
}

/// The most that a term can add.
fn ceiling(weight: f32) -> f32 {
    weight * (K1 + 1.0)
}

impl std::iter::Sum for Statistics {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            documents: a.documents.saturating_add(b.documents),
            words: a.words.saturating_add(b.words),
        })
    }
}

/// One index's input to a query.
#[derive(Clone, Debug)]
pub struct IndexPostings<'a> {
    /// The postings of each of the query's terms, in the same order for every source.
    pub terms: Vec<&'a Postings>,
    /// Documents that are neither returned nor counted.
    pub hidden: Option<&'a RoaringBitmap>,
}

/// A document that holds a term of the query.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hit {
    /// The index of its source.
    pub source: usize,
    /// Its number there.
    pub doc: u32,
    /// Its BM25 score.
    pub score: f32,
}

/// The best `k` documents that `keep` accepts, best first. Ties go to the earlier source and
/// number.
pub fn rank(
    statistics: Statistics,
    sources: &[IndexPostings],
    k: usize,
    mut keep: impl FnMut(usize, u32) -> bool,
) -> Vec<Hit> {
    let terms = sources.iter().map(|source| source.terms.len()).min().unwrap_or(0);
    let doc_frequency = |term: usize| sources.iter().map(|s| s.terms[term].visible(s.hidden)).sum();
    let mut weights: Vec<_> =
        (0..terms).map(|t| (t, statistics.weight(doc_frequency(t)))).collect();
    weights.sort_by(|a, b| b.1.total_cmp(&a.1));

    let mut best = TopK { k, hits: Vec::new(), floor: if k == 0 { f32::INFINITY } else { 0.0 } };
    for (place, source) in sources.iter().enumerate() {
        let cursor = |&(term, weight): &(usize, f32)| Cursor {
            postings: source.terms[term],
            next: 0,
            ceiling: ceiling(weight),
            score: statistics.scorer(weight),
        };
        let mut cursors: Vec<_> = weights.iter().map(cursor).collect();
        let mut offer = |best: &mut TopK, doc, score| {
            if source.hidden.is_none_or(|hidden| !hidden.contains(doc)) && keep(place, doc) {
                best.push(Hit { source: place, doc, score });
            }
        };
        while score_window(&mut cursors, &mut best, &mut offer).is_some() {}
    }
    best.hits.sort_unstable_by(better);
    best.hits.truncate(k);
    best.hits
}

struct Cursor<'a, S> {
    postings: &'a Postings,
    next: usize,
    ceiling: f32,
    score: S,
}

impl<S: Fn(u32, u32) -> f32> Cursor<'_, S> {
    fn doc(&self) -> Option<u32> {
        self.postings.docs.get(self.next).copied()
    }

    fn score(&self) -> f32 {
        (self.score)(self.postings.frequencies[self.next], self.postings.lengths[self.next])
    }

    /// Moves up to `doc`, in steps that double, and scores it if it is there.
    fn seek(&mut self, doc: u32) -> f32 {
        let rest = &self.postings.docs[self.next..];
        let mut reach = 1;
        while rest.get(reach).is_some_and(|&ahead| ahead < doc) {
            reach *= 2;
        }
        self.next += rest[..reach.min(rest.len())].partition_point(|&ahead| ahead < doc);
        if self.doc() == Some(doc) { self.score() } else { 0.0 }
    }
}

/// Scores the next window of documents, if any is left that could be among the best.
///
/// This is MaxScore. The cursors are sorted by descending weight. The last few are non-essential:
/// together they cannot reach the top k, so they only score documents that the others found.
fn score_window<S: Fn(u32, u32) -> f32>(
    cursors: &mut [Cursor<S>],
    best: &mut TopK,
    offer: &mut impl FnMut(&mut TopK, u32, f32),
) -> Option<()> {
    let (mut essential, mut slack) = (cursors.len(), 0.0);
    while essential > 0 && slack + cursors[essential - 1].ceiling <= best.floor {
        essential -= 1;
        slack += cursors[essential].ceiling;
    }
    let (essential, non_essential) = cursors.split_at_mut(essential);
    let first = essential.iter().filter_map(Cursor::doc).min()?;
    let (mut scores, mut found) = ([0.0; WINDOW], [0u64; WINDOW / 64]);
    for cursor in essential {
        while let Some(slot @ ..WINDOW) = cursor.doc().map(|doc| (doc - first) as usize) {
            scores[slot] += cursor.score();
            found[slot / 64] |= 1 << (slot % 64);
            cursor.next += 1;
        }
    }
    for (word, mut bits) in found.into_iter().enumerate() {
        while bits != 0 {
            let slot = word * 64 + bits.trailing_zeros() as usize;
            bits &= bits - 1;
            if scores[slot] + slack > best.floor {
                let doc = first + slot as u32;
                let score = non_essential.iter_mut().fold(scores[slot], |sum, c| sum + c.seek(doc));
                if score > best.floor {
                    offer(best, doc, score);
                }
            }
        }
    }
    Some(())
}

/// The best hits so far, and the score that a later one must pass to join them.
struct TopK {
    k: usize,
    hits: Vec<Hit>,
    floor: f32,
}

impl TopK {
    fn push(&mut self, hit: Hit) {
        self.hits.push(hit);
        if self.hits.len() >= self.k.saturating_mul(2) {
            self.floor = self.hits.select_nth_unstable_by(self.k - 1, better).1.score;
            self.hits.truncate(self.k);
        }
    }
}

fn better(a: &Hit, b: &Hit) -> Ordering {
    b.score.total_cmp(&a.score).then((a.source, a.doc).cmp(&(b.source, b.doc)))
}
