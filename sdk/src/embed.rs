//! Text into vectors.

use std::sync::Arc;

use crate::store::Shared;
use crate::{Error, ErrorKind, Result};

/// A model that turns text into vectors. Give one to
/// [`OpenOptions::embedder`](crate::OpenOptions::embedder).
pub trait Embedder: Send + Sync {
    /// The name that a track records, so that its queries use the same model.
    fn model(&self) -> &str;

    /// One vector for each text, all of one length. It is called off the async threads.
    fn embed(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>>;
}

impl Shared {
    /// The embedder for the named model, or the default one. It may block to load it.
    pub(crate) fn embedder(&self, model: Option<&str>) -> Result<Arc<dyn Embedder>> {
        let given = self.options.embedder.as_ref();
        match given.filter(|given| model.is_none_or(|model| model == given.model())) {
            Some(given) => Ok(given.clone()),
            None => Err(Error::new(
                ErrorKind::Unsupported,
                format!("no embedder was given for the model {:?}", model.unwrap_or("default")),
            )),
        }
    }
}

/// The vectors of `texts`, row after row, and their length.
pub(crate) fn embed_all(embedder: &dyn Embedder, texts: &[&str]) -> Result<(Vec<f32>, usize)> {
    let vectors = embedder.embed(texts)?;
    let dim = vectors.first().map_or(0, Vec::len);
    if vectors.len() != texts.len() || vectors.iter().any(|vector| vector.len() != dim) {
        let model = embedder.model();
        return Err(Error::invalid(format!(
            "the model {model:?} did not give one vector for each text, all of one length"
        )));
    }
    Ok((vectors.concat(), dim))
}
