//! The documents that hold a term.

use std::ops::Range;

use roaring::RoaringBitmap;

use crate::Result;
use crate::wire::Reader;

/// The documents that hold a term or a phrase. The three lists are in step.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Postings {
    /// Ascending.
    pub docs: Vec<u32>,
    /// How often each holds it.
    pub frequencies: Vec<u32>,
    /// How many words each has.
    pub lengths: Vec<u32>,
}

impl Postings {
    /// Finds a term in its [`Page::postings`](super::Page). A term that is not there has none.
    pub fn decode(page: &[u8], term: &str) -> Result<Self> {
        Self::find(page, term).map(|(postings, _)| postings)
    }

    /// Also says where in the page's positions the term's are.
    pub(super) fn find(page: &[u8], term: &str) -> Result<(Self, Range<usize>)> {
        let mut reader = Reader::new("postings page", page);
        let (mut current, mut positions) = (Vec::new(), 0..0usize);
        while !reader.is_empty() && current[..] < *term.as_bytes() {
            current.truncate(reader.number()?);
            current.extend_from_slice(reader.bytes()?);
            let count = reader.count(2)?;
            positions = positions.end..positions.end.saturating_add(reader.number()?);
            let postings = reader.bytes()?;
            if current == term.as_bytes() {
                return Ok((Self::read(Reader::new("postings", postings), count)?, positions));
            }
        }
        Ok((Self::default(), 0..0))
    }

    fn read(mut reader: Reader, count: usize) -> Result<Self> {
        let [docs, frequencies, lengths] = [(); 3].map(|()| Vec::with_capacity(count));
        let (mut postings, mut next) = (Self { docs, frequencies, lengths }, 0);
        for _ in 0..count {
            let head = reader.varint()?;
            let doc = u32::try_from(next + (head >> 1))
                .map_err(|_| reader.malformed("a document's number is too large"))?;
            let frequency = if head & 1 == 1 { reader.number()? } else { 1 };
            postings.push(doc, frequency, reader.number()?);
            next = u64::from(doc) + 1;
        }
        reader.finish().map(|()| postings)
    }

    pub(super) fn push(&mut self, doc: u32, frequency: u32, length: u32) {
        self.docs.push(doc);
        self.frequencies.push(frequency);
        self.lengths.push(length);
    }

    /// How many of its documents are not hidden.
    pub fn visible(&self, hidden: Option<&RoaringBitmap>) -> u64 {
        let gone = match hidden {
            None => 0,
            Some(hidden) if hidden.len() < self.docs.len() as u64 => {
                hidden.iter().filter(|doc| self.docs.binary_search(doc).is_ok()).count()
            }
            Some(hidden) => self.docs.iter().filter(|&&doc| hidden.contains(doc)).count(),
        };
        (self.docs.len() - gone) as u64
    }

    /// Its approximate size in RAM, in bytes.
    pub fn memory(&self) -> usize {
        3 * size_of_val(&self.docs[..])
    }
}
