//! Text into vectors.

use std::sync::Arc;

use hashlake_protocol::track::Embedding;

use crate::store::{Shared, off_thread};
use crate::{Error, Result};

/// A model that turns text into vectors. Give one to
/// [`OpenOptions::embedder`](crate::OpenOptions::embedder), or turn on the feature `embed`, which runs
/// sentence models from Hugging Face.
pub trait Embedder: Send + Sync {
    /// The name that a track records, so that its queries use the same model.
    fn model(&self) -> &str;

    /// One vector for each text, all of one length. It is called off the async threads.
    fn embed(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>>;

    /// The same for texts to search with, which some models treat differently.
    fn embed_queries(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>> {
        self.embed(texts)
    }
}

impl Shared {
    /// The vectors of texts to search a track with, row after row, and their length.
    pub(crate) async fn embed_queries(
        self: &Arc<Self>,
        embedding: Option<&Embedding>,
        texts: Vec<String>,
    ) -> Result<(Vec<f32>, usize)> {
        let Some(Embedding { model, .. }) = embedding.cloned() else {
            let why = "the track's vectors were not made from text: search it by vector";
            return Err(Error::invalid(why));
        };
        let shared = self.clone();
        off_thread(move || {
            let texts: Vec<&str> = texts.iter().map(String::as_str).collect();
            let embedder = shared.embedder(Some(&model))?;
            joined(&*embedder, &texts, embedder.embed_queries(&texts)?)
        })
        .await
    }

    /// The embedder for the named model, or the default one. It may block to load it.
    pub(crate) fn embedder(&self, model: Option<&str>) -> Result<Arc<dyn Embedder>> {
        let given = self.options.embedder.as_ref();
        match given.filter(|given| model.is_none_or(|model| model == given.model())) {
            Some(given) => Ok(given.clone()),
            #[cfg(feature = "embed")]
            None => crate::sentence::load(model),
            #[cfg(not(feature = "embed"))]
            None => Err(Error::new(
                crate::ErrorKind::Unsupported,
                format!(
                    "no embedder was given for the model {:?}, and the feature `embed` is off",
                    model.unwrap_or("default")
                ),
            )),
        }
    }
}

/// The vectors of `texts`, row after row, and their length.
pub(crate) fn embed_all(embedder: &dyn Embedder, texts: &[&str]) -> Result<(Vec<f32>, usize)> {
    joined(embedder, texts, embedder.embed(texts)?)
}

fn joined(
    embedder: &dyn Embedder,
    texts: &[&str],
    vectors: Vec<Vec<f32>>,
) -> Result<(Vec<f32>, usize)> {
    let dim = vectors.first().map_or(0, Vec::len);
    if vectors.len() != texts.len() || vectors.iter().any(|vector| vector.len() != dim) {
        let model = embedder.model();
        return Err(Error::invalid(format!(
            "the model {model:?} did not give one vector for each text, all of one length"
        )));
    }
    Ok((vectors.concat(), dim))
}
