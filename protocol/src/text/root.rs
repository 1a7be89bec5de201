//! The part of an index that is read whole: its totals, and which page holds which terms.

use fst::{IntoStreamer, Streamer};

use crate::pack::Extent;
use crate::wire::{Reader, put_bytes, put_varint};
use crate::{Error, Result};

const WHAT: &str = "text index";
const VERSION: u64 = 1;

/// Where a run of terms is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Page {
    /// What [`Postings::decode`](super::Postings::decode) reads.
    pub postings: Extent,
    /// What [`Spans::decode`](super::Spans::decode) reads besides.
    pub positions: Extent,
}

/// The root of one index.
#[derive(Clone, Debug)]
pub struct Root {
    pub(super) documents: u64,
    pub(super) words: u64,
    vocabulary: Extent,
    lengths: Extent,
    pages: Vec<Page>,
    /// From each page's last term to twice its number, plus one if that term is alone there.
    last_terms: fst::Map<Vec<u8>>,
}

/// What a root says of one page.
pub(super) struct PageEntry<'a> {
    pub last: &'a str,
    pub alone: bool,
    pub page: Page,
}

pub(super) fn encode(
    documents: u64,
    words: u64,
    vocabulary: Extent,
    lengths: Extent,
    entries: &[PageEntry],
) -> Vec<u8> {
    let mut out = Vec::new();
    [VERSION, documents, words].into_iter().for_each(|number| put_varint(&mut out, number));
    vocabulary.write(&mut out);
    lengths.write(&mut out);
    put_varint(&mut out, entries.len() as u64);
    for PageEntry { page, .. } in entries {
        page.postings.write(&mut out);
        page.positions.write(&mut out);
    }
    let keys =
        entries.iter().zip(0..).map(|(entry, n)| (entry.last, n << 1 | u64::from(entry.alone)));
    put_bytes(
        &mut out,
        fst::Map::from_iter(keys).expect("the terms are sorted").as_fst().as_bytes(),
    );
    out
}

/// Opens an FST. Its own checksum is tested first, because a damaged one could panic a search.
pub(super) fn open_fst<D: AsRef<[u8]>>(what: &'static str, bytes: D) -> Result<fst::raw::Fst<D>> {
    let fst = fst::raw::Fst::new(bytes).and_then(|fst| fst.verify().map(|()| fst));
    fst.map_err(|_| Error::malformed(what, "its dictionary is damaged"))
}

impl Root {
    /// Reads what [`Builder::finish`](super::Builder::finish) returned.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(WHAT, bytes);
        Error::check_version(WHAT, reader.varint()?, VERSION)?;
        let (documents, words) = (reader.varint()?, reader.varint()?);
        let (vocabulary, lengths) = (Extent::read(&mut reader)?, Extent::read(&mut reader)?);
        let pages = (0..reader.count(2 * Extent::MIN_BYTES)?).map(|_| {
            Ok(Page { postings: Extent::read(&mut reader)?, positions: Extent::read(&mut reader)? })
        });
        let pages = pages.collect::<Result<_>>()?;
        let last_terms = open_fst(WHAT, reader.bytes()?.to_vec())?.into();
        reader.finish()?;
        Ok(Self { documents, words, vocabulary, lengths, pages, last_terms })
    }

    /// The only page that can hold `term`. With none, no document has it.
    pub fn page(&self, term: &str) -> Option<Page> {
        let mut following = self.last_terms.range().ge(term).into_stream();
        let (last, entry) = following.next()?;
        let page = self.pages.get(usize::try_from(entry >> 1).ok()?)?;
        (entry & 1 == 0 || last == term.as_bytes()).then_some(*page)
    }

    /// Every page, in the order of the terms.
    pub fn pages(&self) -> &[Page] {
        &self.pages
    }

    /// What [`Vocabulary::decode`](super::Vocabulary::decode) reads.
    pub fn vocabulary(&self) -> Extent {
        self.vocabulary
    }

    /// What [`Statistics::hide`](super::Statistics::hide) reads.
    pub fn lengths(&self) -> Extent {
        self.lengths
    }

    /// Every range of the index, to verify it.
    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        let pages = self.pages.iter().flat_map(|page| [page.postings, page.positions]);
        pages.chain([self.vocabulary, self.lengths])
    }

    /// Its approximate size in RAM, in bytes.
    pub fn memory(&self) -> usize {
        size_of_val(&self.pages[..]) + self.last_terms.as_fst().size()
    }
}
