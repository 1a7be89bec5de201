//! `LIKE` patterns: `%` is any run of characters and `_` is any one.

use crate::{Error, Result};

/// The parts of a pattern between its `%` signs. There is at least one.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Pattern(Vec<Chunk>);

/// Literal pieces, with any one character between each two. There is at least one.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Chunk(Vec<String>);

impl Pattern {
    pub fn parse(pattern: &str, escape: Option<char>) -> Result<Self> {
        let (mut parts, mut pieces, mut piece) = (Vec::new(), Vec::new(), String::new());
        let mut chars = pattern.chars();
        while let Some(c) = chars.next() {
            match c {
                _ if Some(c) == escape => piece.push(chars.next().ok_or_else(|| {
                    Error::Filter("a LIKE pattern ends with its escape character".to_owned())
                })?),
                '_' | '%' => {
                    pieces.push(std::mem::take(&mut piece));
                    if c == '%' {
                        parts.push(Chunk(std::mem::take(&mut pieces)));
                    }
                }
                _ => piece.push(c),
            }
        }
        pieces.push(piece);
        parts.push(Chunk(pieces));
        Ok(Self(parts))
    }

    /// Literal texts with any run of characters between each two.
    pub fn joining(texts: &[&str]) -> Self {
        Self(texts.iter().map(|text| Chunk(vec![(*text).to_owned()])).collect())
    }

    /// The prefix of every match, and whether having that prefix is enough to match.
    pub fn prefix(&self) -> (&str, bool) {
        let suffices = matches!(&self.0[..], [first, last] if first.0.len() == 1 && last.0 == [""]);
        (&self.0[0].0[0], suffices)
    }

    pub fn matches(&self, text: &str) -> bool {
        let Some(rest) = self.0[0].strip_from_start(text) else { return false };
        let [_, middle @ .., last] = &self.0[..] else { return rest.is_empty() };
        // Matching each part as early as possible leaves most room for the rest, so never
        // backtrack.
        let rest = last.strip_from_end(rest);
        rest.and_then(|rest| middle.iter().try_fold(rest, |rest, part| part.skip_past(rest)))
            .is_some()
    }
}

impl Chunk {
    fn strip_from_start<'a>(&self, text: &'a str) -> Option<&'a str> {
        self.0[1..].iter().try_fold(text.strip_prefix(&self.0[0])?, |rest, piece| {
            rest.strip_prefix(|_| true)?.strip_prefix(piece)
        })
    }

    fn strip_from_end<'a>(&self, text: &'a str) -> Option<&'a str> {
        let strip = |rest: &'a str, piece| rest.strip_suffix(piece)?.strip_suffix(|_| true);
        self.0[1..].iter().rev().try_fold(text, strip)?.strip_suffix(&self.0[0])
    }

    fn skip_past<'a>(&self, mut text: &'a str) -> Option<&'a str> {
        loop {
            text = &text[text.find(&self.0[0])?..];
            match self.strip_from_start(text) {
                Some(rest) => return Some(rest),
                None => text = text.strip_prefix(|_| true)?,
            }
        }
    }
}
