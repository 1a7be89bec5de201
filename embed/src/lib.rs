//! Sentence embeddings for hashlake.
