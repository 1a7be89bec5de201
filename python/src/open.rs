//! Opens a store, and lets it call Python for embeddings and progress.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use hashlake::face::Given;
use hashlake::{ConnectOptions, Embedder, Error, ErrorKind, OpenOptions, Progress};
use pyo3::prelude::*;

use crate::call::Call;
use crate::convert::{Count, Seconds, Vectors};
use crate::error::raise;
use crate::record::record;
use crate::store::Store;

#[pyfunction]
#[pyo3(signature = (
    url, *, create, branch, at, track, storage_options, threads, memory, cache_size, cache_dir,
    cache_dir_size, staleness, author, upkeep, embedder, progress,
))]
#[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
pub fn open(
    url: String,
    create: bool,
    branch: Option<String>,
    at: Option<String>,
    track: Option<String>,
    storage_options: BTreeMap<String, String>,
    threads: Option<Count>,
    memory: Option<Count>,
    cache_size: Option<Count>,
    cache_dir: Option<PathBuf>,
    cache_dir_size: Option<Count>,
    staleness: Option<Seconds>,
    author: String,
    upkeep: bool,
    embedder: Option<Bound<'_, PyAny>>,
    progress: Option<Py<PyAny>>,
) -> PyResult<Call> {
    let connect = ConnectOptions::from_settings(storage_options).map_err(raise)?;
    let options = (OpenOptions::new().create(create).author(author).upkeep(upkeep))
        .connect(connect)
        .given(branch, OpenOptions::branch)
        .given(at, OpenOptions::at)
        .given(track, OpenOptions::track)
        .given(threads, |options, it| options.threads(it.0))
        .given(memory, |options, it| options.memory(it.0))
        .given(cache_size, |options, it| options.cache_size(it.0 as u64))
        .given(cache_dir, OpenOptions::cache_dir)
        .given(cache_dir_size, |options, it| options.cache_dir_size(it.0 as u64))
        .given(staleness, |options, it| options.staleness(it.0))
        .given(embedder.map(Model::new).transpose()?, |options, it| options.embedder(Arc::new(it)))
        .given(progress, |options, callback| options.progress(move |it| report(&callback, it)));
    Ok(Call::new(async move { Ok(Store(options.open(&url).await?)) }))
}

fn report(callback: &Py<PyAny>, it: Progress) {
    let progress =
        record!(Progress { stage: it.stage.to_string(), done: it.done, total: it.total });
    Python::try_attach(|py| {
        if let Err(error) = callback.call1(py, (progress,)) {
            error.write_unraisable(py, Some(callback.bind(py)));
        }
    });
}

/// A `hashlake.Embedder`.
struct Model {
    name: String,
    embed: Py<PyAny>,
}

impl Model {
    fn new(embedder: Bound<'_, PyAny>) -> PyResult<Self> {
        let (Ok(name), Ok(embed)) = (embedder.getattr("model"), embedder.getattr("embed")) else {
            let expected = "an embedder must have a `model` name and an `embed` method";
            return Err(crate::error::wrong_type(expected, &embedder));
        };
        Ok(Self { name: name.extract()?, embed: embed.unbind() })
    }
}

impl Embedder for Model {
    fn model(&self) -> &str {
        &self.name
    }

    fn embed(&self, texts: &[&str]) -> hashlake::Result<Vec<Vec<f32>>> {
        let embed = |py: Python<'_>| self.embed.bind(py).call1((texts,))?.extract::<Vectors>();
        let vectors = Python::try_attach(|py| embed(py).map_err(|error| error.to_string()));
        match vectors.unwrap_or_else(|| Err("Python is exiting".to_owned())) {
            Ok(vectors) => Ok(vectors.0),
            Err(why) => Err(Error::new(
                ErrorKind::Unavailable,
                format!("the model {:?} failed: {why}", self.name),
            )),
        }
    }
}
