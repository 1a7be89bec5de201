//! Text into vectors.

use std::sync::Arc;

use hashlake_base::{Error, Result};
use hashlake_protocol::track::VectorShape;
use tracing::{Instrument, debug_span};

use crate::Cpu;

/// A model that turns text into vectors. Give one to `OpenOptions::embedder`, or turn on the
/// feature `embed`, which runs sentence models from Hugging Face.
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

type Load = dyn Fn(Option<&str>) -> Result<Arc<dyn Embedder>> + Send + Sync;

/// Finds the [`Embedder`] of a model by its name. Clones are cheap.
#[derive(Clone)]
pub struct Models(Arc<Load>);

impl Models {
    /// `load` is given a model's name, or `None` for the default model. It may block.
    pub fn new(
        load: impl Fn(Option<&str>) -> Result<Arc<dyn Embedder>> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(load))
    }

    /// The name of the model that embeds the queries of a vector column.
    pub fn of(shape: Option<&VectorShape>) -> Result<&str> {
        let model = shape.and_then(|shape| Some(shape.embedding.as_ref()?.model.as_str()));
        let why = "the track's vectors were not made from text: search it by vector";
        model.ok_or_else(|| Error::invalid(why))
    }

    /// The vectors of texts to search with, row after row, and their length.
    pub async fn embed_queries(
        &self,
        cpu: &Cpu,
        model: &str,
        texts: Vec<String>,
    ) -> Result<(Vec<f32>, usize)> {
        let (load, name) = (self.0.clone(), model.to_owned());
        let loading = cpu.block(move || load(Some(&name)));
        let embedder = loading.instrument(debug_span!("load_model", model)).await?;
        let span = debug_span!("embed", texts = texts.len());
        let embed = move || {
            let texts: Vec<&str> = texts.iter().map(String::as_str).collect();
            joined(&*embedder, &texts, embedder.embed_queries(&texts)?)
        };
        cpu.block(embed).instrument(span).await
    }

    /// The vectors of texts to store, row after row, their length, and the model's name. It blocks.
    pub(crate) fn embed_rows(
        &self,
        model: Option<&str>,
        texts: &[&str],
    ) -> Result<(Vec<f32>, usize, String)> {
        let embedder = debug_span!("load_model", model).in_scope(|| self.0(model))?;
        let _span = debug_span!("embed", texts = texts.len()).entered();
        let (elements, dim) = joined(&*embedder, texts, embedder.embed(texts)?)?;
        Ok((elements, dim, embedder.model().to_owned()))
    }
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
