//! The built-in embedder: sentence models that run in this process.

use std::sync::{Arc, Mutex};

use hashlake_base::lock;
use hashlake_embed::{DEFAULT_MODEL, Model, Purpose};

use crate::{Embedder, Error, ErrorKind, Result};

struct SentenceModel(Model);

/// The named model, or the default. It is loaded once and kept, because a track has one for life.
pub(crate) fn load(name: Option<&str>) -> Result<Arc<dyn Embedder>> {
    static LOADED: Mutex<Vec<(String, Arc<SentenceModel>)>> = Mutex::new(Vec::new());
    let (name, mut loaded) = (name.unwrap_or(DEFAULT_MODEL), lock(&LOADED));
    if let Some((_, model)) =
        loaded.iter().find(|(asked, model)| asked == name || model.model() == name)
    {
        return Ok(model.clone());
    }
    let model = Model::load(name).map_err(|why| Error::new(ErrorKind::NotFound, why))?;
    let model = Arc::new(SentenceModel(model));
    loaded.push((name.to_owned(), model.clone()));
    Ok(model)
}

impl SentenceModel {
    fn run(&self, texts: &[&str], purpose: Purpose) -> Result<Vec<Vec<f32>>> {
        let vectors = self.0.embed(texts, purpose).map_err(Error::invalid)?;
        Ok(vectors.chunks(self.0.dimension()).map(<[f32]>::to_vec).collect())
    }
}

impl Embedder for SentenceModel {
    fn model(&self) -> &str {
        self.0.name()
    }

    fn embed(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>> {
        self.run(texts, Purpose::Document)
    }

    fn embed_queries(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>> {
        self.run(texts, Purpose::Query)
    }
}
