//! Encoders, which turn text and embeddings into hypervectors.

mod embedding;
mod text;

use serde::{Deserialize, Serialize};

pub use embedding::{EmbeddingEncoder, MAX_EMBEDDING_LENGTH};
pub use text::TextEncoder;

use crate::error::{Result, same_dimension};
use crate::hypervector::Hypervector;

/// What an item is stored under, or recalled by.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Key {
    /// Text, for the memory's [`TextEncoder`].
    Text(String),
    /// An embedding, for the memory's [`EmbeddingEncoder`].
    Embedding(Vec<f32>),
    /// A hypervector, used as it is.
    Hypervector(Hypervector),
}

/// How a memory encodes its keys and cues.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Encoder {
    /// For text.
    pub text: TextEncoder,
    /// For embeddings.
    pub embedding: EmbeddingEncoder,
    /// The length of every embedding. The first one stored sets it, since embeddings of different
    /// lengths would match only by chance.
    pub embedding_length: Option<usize>,
}

impl Encoder {
    pub(crate) fn encode(&self, key: &Key, dimension: usize) -> Result<Hypervector> {
        match key {
            Key::Text(text) => self.text.encode(text, dimension),
            Key::Embedding(embedding) => {
                let length = self.embedding_length.unwrap_or(embedding.len());
                same_dimension("the embedding", length, embedding.len())?;
                self.embedding.encode(embedding, dimension)
            }
            Key::Hypervector(key) => {
                same_dimension("the hypervector", dimension, key.dimension())?;
                Ok(key.clone())
            }
        }
    }
}

/// The random hypervector that the concatenation of `parts` names.
fn named(parts: &[&str], dimension: usize) -> Hypervector {
    Hypervector::expand(blake3::hash(parts.concat().as_bytes()).as_bytes(), dimension)
}

impl From<&str> for Key {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Key {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<Vec<f32>> for Key {
    fn from(embedding: Vec<f32>) -> Self {
        Self::Embedding(embedding)
    }
}

impl From<&[f32]> for Key {
    fn from(embedding: &[f32]) -> Self {
        Self::Embedding(embedding.to_vec())
    }
}

impl From<Hypervector> for Key {
    fn from(key: Hypervector) -> Self {
        Self::Hypervector(key)
    }
}
