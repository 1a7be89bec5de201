//! An inverted index that is read by range: tokens, postings, positions and BM25.
//!
//! A [`Builder`] writes pages and a small [`Root`]. The root names the one [`Page`] that holds a
//! term, and that page gives its [`Postings`] with all that [`rank`] needs. Phrases read the page's
//! positions too, as [`Spans`], and fuzzy terms read the [`Vocabulary`] first. The format is in
//! `spec/text.md`.

mod bm25;
mod builder;
mod postings;
mod root;
mod spans;
#[cfg(test)]
mod tests;
mod tokens;
mod vocabulary;

pub use bm25::{Hit, IndexPostings, Lengths, Statistics, rank};
pub use builder::Builder;
pub use postings::Postings;
pub use root::{Page, Root};
pub use spans::Spans;
pub use tokens::{Token, query_terms, query_tokens};
pub use vocabulary::Vocabulary;
