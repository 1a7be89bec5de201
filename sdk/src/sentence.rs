//! The built-in embedder: sentence models that run in this process.

use std::sync::{Arc, Mutex};

use hashlake_base::{Threads, lock};
use hashlake_embed::{DEFAULT_MODEL, Model, Purpose};

use crate::{Embedder, Error, ErrorKind, Result};

/// A model, and the threads of the store that uses it.
struct SentenceModel {
    model: Arc<Model>,
    threads: Threads,
}

/// The named model, or the default, to run on `threads`.
pub(crate) fn load(name: Option<&str>, threads: Threads) -> Result<Arc<dyn Embedder>> {
    Ok(Arc::new(SentenceModel { model: load_once(name.unwrap_or(DEFAULT_MODEL))?, threads }))
}

/// A model stays loaded, because a track uses the same one for life.
fn load_once(name: &str) -> Result<Arc<Model>> {
    static LOADED: Mutex<Vec<(String, Arc<Model>)>> = Mutex::new(Vec::new());
    let mut loaded = lock(&LOADED);
    if let Some((_, model)) =
        loaded.iter().find(|(asked, model)| asked == name || model.name() == name)
    {
        return Ok(model.clone());
    }
    let model = Arc::new(Model::load(name).map_err(|why| Error::new(ErrorKind::NotFound, why))?);
    loaded.push((name.to_owned(), model.clone()));
    Ok(model)
}

impl SentenceModel {
    fn run(&self, texts: &[&str], purpose: Purpose) -> Result<Vec<Vec<f32>>> {
        let embed = || self.model.embed(texts, purpose).map_err(Error::invalid);
        let vectors = self.threads.install(embed)?;
        Ok(vectors.chunks(self.model.dimension()).map(<[f32]>::to_vec).collect())
    }
}

impl Embedder for SentenceModel {
    fn model(&self) -> &str {
        self.model.name()
    }

    fn embed(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>> {
        self.run(texts, Purpose::Document)
    }

    fn embed_queries(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>> {
        self.run(texts, Purpose::Query)
    }
}
