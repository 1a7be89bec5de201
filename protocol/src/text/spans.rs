//! The positions of a term in each document, for phrase and proximity queries.

use super::{Postings, Token};
use crate::wire::Reader;
use crate::{Error, Result};

const WHAT: &str = "positions page";

/// Every occurrence of a term or a phrase.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spans {
    postings: Postings,
    /// The first word of each occurrence, by document and then ascending.
    starts: Vec<u32>,
    /// The words in one occurrence.
    width: u32,
}

impl Spans {
    /// Finds a token's term in the two ranges of its [`Page`](super::Page).
    pub fn decode(postings: &[u8], positions: &[u8], token: &Token) -> Result<Self> {
        let (postings, range) = Postings::find(postings, &token.term)?;
        let bytes =
            positions.get(range).ok_or_else(|| Error::malformed(WHAT, "it is cut short"))?;
        let (mut reader, mut starts) = (Reader::new(WHAT, bytes), Vec::with_capacity(bytes.len()));
        for &frequency in &postings.frequencies {
            let mut position = 0u32;
            for _ in 0..frequency {
                position = position.saturating_add(reader.number()?);
                starts.push(position);
            }
        }
        reader.finish().map(|()| Self { postings, starts, width: token.width })
    }

    /// The occurrences of a phrase, given each of its [tokens](super::query_tokens)' spans.
    pub fn phrase<'a>(tokens: impl IntoIterator<Item = (&'a Token, &'a Self)>) -> Self {
        let mut tokens = tokens.into_iter();
        let Some((first, spans)) = tokens.next() else { return Self::default() };
        tokens.fold(spans.clone(), |phrase, (token, spans)| {
            let offset = token.position.saturating_sub(first.position);
            let follows = |start: u32, theirs: &[u32]| {
                theirs.binary_search(&start.saturating_add(offset)).is_ok()
            };
            Self { width: offset.saturating_add(token.width), ..phrase.retain(spans, follows) }
        })
    }

    /// The occurrences that have one of `other`'s before or after them, with at most `gap` words
    /// between.
    #[must_use]
    pub fn near(&self, other: &Self, gap: u32) -> Self {
        self.retain(other, |start, theirs| {
            let earliest = start.saturating_sub(gap.saturating_add(other.width));
            let latest = start.saturating_add(self.width).saturating_add(gap);
            theirs.get(theirs.partition_point(|&at| at < earliest)).is_some_and(|&at| at <= latest)
        })
    }

    /// The documents, with the number of occurrences in each, to be ranked like a term.
    pub fn postings(&self) -> &Postings {
        &self.postings
    }

    /// Each document's place in the postings, its number and its occurrences.
    fn by_document(&self) -> impl Iterator<Item = (usize, u32, &[u32])> {
        let mut rest = &self.starts[..];
        self.postings.docs.iter().enumerate().map_while(move |(i, &doc)| {
            Some((i, doc, rest.split_off(..self.postings.frequencies[i] as usize)?))
        })
    }

    /// Keeps the occurrences that `keep` accepts, given `other`'s in the same document.
    fn retain(&self, other: &Self, keep: impl Fn(u32, &[u32]) -> bool) -> Self {
        let mut kept = Self { width: self.width, ..Self::default() };
        let mut others = other.by_document().peekable();
        for (i, doc, ours) in self.by_document() {
            while others.next_if(|&(_, theirs, _)| theirs < doc).is_some() {}
            let Some((.., theirs)) = others.next_if(|&(_, theirs, _)| theirs == doc) else {
                continue;
            };
            let before = kept.starts.len();
            kept.starts.extend(ours.iter().filter(|&&start| keep(start, theirs)));
            if let frequency @ 1.. = kept.starts.len() - before {
                kept.postings.push(doc, frequency as u32, self.postings.lengths[i]);
            }
        }
        kept
    }
}
