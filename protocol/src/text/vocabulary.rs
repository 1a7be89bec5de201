//! All the terms of an index, for prefix and fuzzy queries.

use bytes::Bytes;
use fst::automaton::Str;
use fst::{Automaton, IntoStreamer, Streamer};

use super::root::open_fst;
use crate::Result;

/// The terms of one index.
#[derive(Clone, Debug)]
pub struct Vocabulary(fst::Set<Bytes>);

impl Vocabulary {
    /// Reads the range at [`Root::vocabulary`](super::Root::vocabulary).
    pub fn decode(bytes: Bytes) -> Result<Self> {
        open_fst("vocabulary", bytes).map(|fst| Self(fst.into()))
    }

    /// The first `limit` terms that start with `prefix`.
    pub fn starting_with(&self, prefix: &str, limit: usize) -> Vec<String> {
        let mut terms = self.0.search(Str::new(prefix).starts_with()).into_stream();
        let next = || terms.next().map(|term| String::from_utf8_lossy(term).into_owned());
        std::iter::from_fn(next).take(limit).collect()
    }

    /// The terms within `edits` of `term`, each with its distance, nearest first. An edit inserts,
    /// deletes or replaces a character, or swaps two neighbours.
    pub fn similar(&self, term: &str, edits: u32) -> Vec<(String, u32)> {
        let automaton = Within { term: term.chars().collect(), edits };
        let mut terms = self.0.search_with_state(automaton).into_stream();
        let mut found = Vec::new();
        while let Some((term, state)) = terms.next() {
            found.push((String::from_utf8_lossy(term).into_owned(), state.distance()));
        }
        found.sort_by_key(|&(_, distance)| distance);
        found
    }
}

/// A Damerau-Levenshtein automaton, which fills the matrix of edit distances a row at a time.
struct Within {
    term: Vec<char>,
    edits: u32,
}

#[derive(Clone, Default)]
struct Rows {
    /// The distance from what has been read to each prefix of the term.
    current: Vec<u32>,
    /// The same before the last character, and that character.
    previous: Option<(Vec<u32>, char)>,
    /// The bytes so far of an unfinished character.
    partial: Vec<u8>,
}

impl Rows {
    fn distance(&self) -> u32 {
        self.current[self.current.len() - 1]
    }
}

impl Automaton for Within {
    type State = Rows;

    fn start(&self) -> Rows {
        Rows { current: (0..=self.term.len() as u32).collect(), ..Rows::default() }
    }

    fn is_match(&self, rows: &Rows) -> bool {
        rows.partial.is_empty() && rows.distance() <= self.edits
    }

    fn can_match(&self, rows: &Rows) -> bool {
        rows.current.iter().any(|&distance| distance <= self.edits)
    }

    fn accept(&self, rows: &Rows, byte: u8) -> Rows {
        let partial = [&rows.partial[..], &[byte]].concat();
        let Some(read) = str::from_utf8(&partial).ok().and_then(|text| text.chars().next()) else {
            return Rows { partial, ..rows.clone() };
        };
        let above = &rows.current;
        let mut current = vec![above[0] + 1; above.len()];
        for (i, &wanted) in self.term.iter().enumerate() {
            let mut best =
                (above[i] + u32::from(wanted != read)).min(above[i + 1].min(current[i]) + 1);
            if let Some((older, last)) = &rows.previous
                && i > 0
                && (wanted, self.term[i - 1]) == (*last, read)
            {
                best = best.min(older[i - 1] + 1);
            }
            current[i + 1] = best;
        }
        Rows { current, previous: Some((above.clone(), read)), partial: Vec::new() }
    }
}
