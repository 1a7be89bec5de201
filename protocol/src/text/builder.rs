//! Collects documents in RAM and writes the index as pages.

use std::collections::HashMap;

use foldhash::fast::RandomState;

use super::root::{self, Page};
use super::tokens::tokenize;
use crate::Result;
use crate::pack::Extent;
use crate::wire::{Reader, put_bytes, put_varint};

/// A page closes at this size. A term whose postings are longer has a page to itself.
const PAGE_BYTES: usize = 16 << 10;
/// Pages grow to keep their number, and so the root, near this.
const MAX_PAGES: usize = 2048;
/// The RAM that a term costs the builder, besides its postings.
const TERM_OVERHEAD: usize = 128;

/// Builds one index.
#[derive(Debug, Default)]
pub struct Builder {
    numbers: HashMap<Box<str>, usize, RandomState>,
    /// For each term, the [`Record`] of each document that holds it.
    records: Vec<Vec<u8>>,
    record_bytes: usize,
    /// Each document and its length.
    lengths: Vec<(u32, u32)>,
    /// The terms and positions of the document being added.
    occurrences: Vec<(usize, u32)>,
}

struct Record<'a> {
    doc: u32,
    frequency: u32,
    length: u32,
    positions: &'a [u8],
}

impl<'a> Record<'a> {
    fn read(reader: &mut Reader<'a>) -> Result<Self> {
        let (doc, frequency, length) = (reader.number()?, reader.number()?, reader.number()?);
        let start = reader.rest();
        (0..frequency).try_for_each(|_| reader.varint().map(drop))?;
        Ok(Self { doc, frequency, length, positions: &start[..start.len() - reader.rest().len()] })
    }
}

impl Builder {
    /// An empty index.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a document. They may come in any order, but each only once.
    pub fn add(&mut self, doc: u32, text: &str) {
        let Self { numbers, records, occurrences, .. } = self;
        occurrences.clear();
        let length = tokenize(text, |term, position, _| {
            let number = numbers.get(term).copied().unwrap_or_else(|| {
                numbers.insert(term.into(), records.len());
                records.push(Vec::new());
                records.len() - 1
            });
            occurrences.push((number, position));
        });
        occurrences.sort_unstable();
        for run in occurrences.chunk_by(|a, b| a.0 == b.0) {
            let record = &mut records[run[0].0];
            let before = record.len();
            [doc, run.len() as u32, length].into_iter().for_each(|n| put_varint(record, n.into()));
            let mut last = 0;
            for &(_, position) in run {
                put_varint(record, (position - std::mem::replace(&mut last, position)).into());
            }
            self.record_bytes += record.len() - before;
        }
        self.lengths.push((doc, length));
    }

    /// Its approximate size in RAM, in bytes.
    pub fn memory(&self) -> usize {
        (self.record_bytes + 8 * self.lengths.len()) * 3 / 2 + TERM_OVERHEAD * self.records.len()
    }

    /// Hands each page to `store`, and returns what [`Root::decode`](super::Root::decode) reads.
    pub fn finish(mut self, mut store: impl FnMut(&[u8]) -> Extent) -> Vec<u8> {
        let mut terms: Vec<_> = self.numbers.into_iter().collect();
        terms.sort_unstable();
        let page_bytes = PAGE_BYTES.max(self.record_bytes / 2 / MAX_PAGES);
        let (mut pages, mut open) = (Vec::new(), OpenPage::default());
        for (term, number) in &terms {
            let (count, postings, positions) = encode(&std::mem::take(&mut self.records[*number]));
            if open.terms > 0 && open.postings.len() + postings.len() > page_bytes {
                pages.push(std::mem::take(&mut open).close(&mut store));
            }
            open.push(term, count, &postings, &positions);
        }
        pages.extend((open.terms > 0).then(|| open.close(&mut store)));

        let vocabulary = fst::Set::from_iter(terms.iter().map(|(term, _)| term.as_bytes()));
        let vocabulary = store(vocabulary.expect("the terms are sorted").as_fst().as_bytes());
        self.lengths.sort_unstable();
        let (mut lengths, mut last) = (Vec::new(), 0);
        for &(doc, length) in &self.lengths {
            put_varint(&mut lengths, (doc - std::mem::replace(&mut last, doc)).into());
            put_varint(&mut lengths, length.into());
        }
        let words = self.lengths.iter().map(|&(_, length)| u64::from(length)).sum();
        root::encode(self.lengths.len() as u64, words, vocabulary, store(&lengths), &pages)
    }
}

/// One term's number of documents, postings and positions.
fn encode(records: &[u8]) -> (usize, Vec<u8>, Vec<u8>) {
    let mut reader = Reader::new("record", records);
    let mut records: Vec<_> = std::iter::from_fn(|| {
        (!reader.is_empty()).then(|| Record::read(&mut reader).expect("the builder wrote it"))
    })
    .collect();
    records.sort_by_key(|record| record.doc);
    records.dedup_by_key(|record| record.doc);
    let (mut postings, mut positions, mut next) = (Vec::new(), Vec::new(), 0);
    for record in &records {
        let repeats = record.frequency > 1;
        put_varint(&mut postings, (u64::from(record.doc) - next) << 1 | u64::from(repeats));
        if repeats {
            put_varint(&mut postings, record.frequency.into());
        }
        put_varint(&mut postings, record.length.into());
        positions.extend_from_slice(record.positions);
        next = u64::from(record.doc) + 1;
    }
    (records.len(), postings, positions)
}

#[derive(Default)]
struct OpenPage<'a> {
    terms: usize,
    last: &'a str,
    postings: Vec<u8>,
    positions: Vec<u8>,
}

impl<'a> OpenPage<'a> {
    fn push(&mut self, term: &'a str, count: usize, postings: &[u8], positions: &[u8]) {
        let shared = term.bytes().zip(self.last.bytes()).take_while(|(a, b)| a == b).count();
        put_varint(&mut self.postings, shared as u64);
        put_bytes(&mut self.postings, &term.as_bytes()[shared..]);
        put_varint(&mut self.postings, count as u64);
        put_varint(&mut self.postings, positions.len() as u64);
        put_bytes(&mut self.postings, postings);
        self.positions.extend_from_slice(positions);
        (self.terms, self.last) = (self.terms + 1, term);
    }

    fn close(self, store: &mut impl FnMut(&[u8]) -> Extent) -> root::PageEntry<'a> {
        let page = Page { postings: store(&self.postings), positions: store(&self.positions) };
        root::PageEntry { last: self.last, alone: self.terms == 1, page }
    }
}
