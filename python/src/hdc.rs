//! Hyperdimensional memory. Settings and metadata pass between Python and Rust as JSON.

use std::path::PathBuf;

use hashlake::face::Given;
use hashlake::hdc::{self, Config, Metadata};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyString};

use crate::call::{Answer, Call};
use crate::convert::{Count, Vectors};
use crate::error::{invalid, raise};
use crate::record::record;
use crate::store::Store;
use crate::transaction::Transaction;

/// A vector of bits, packed with the highest bit of each byte first.
#[pyclass(frozen, eq, module = "hashlake.hdc")]
#[derive(PartialEq)]
pub struct Hypervector(hdc::Hypervector);

#[pymethods]
impl Hypervector {
    #[new]
    fn new(packed: &[u8], dimension: Count) -> PyResult<Self> {
        hdc::Hypervector::from_bytes(packed, dimension.0).map(Self).map_err(failure)
    }

    /// A pseudo-random hypervector, which is the same for a given `seed` on every machine.
    #[staticmethod]
    fn random(seed: &[u8], dimension: Count) -> PyResult<Self> {
        hdc::Hypervector::random(seed, dimension.0).map(Self).map_err(failure)
    }

    /// Superposes hypervectors: each bit is the majority's, so the result resembles them all.
    #[staticmethod]
    fn bundle(members: Vec<Bound<'_, Self>>) -> PyResult<Self> {
        hdc::bundle(members.iter().map(|member| &member.get().0)).map(Self).map_err(failure)
    }

    /// The number of bits.
    #[getter]
    fn dimension(&self) -> usize {
        self.0.dimension()
    }

    /// Binds two hypervectors by XOR. The result is similar to neither.
    fn bind(&self, other: &Self) -> PyResult<Self> {
        self.0.bind(&other.0).map(Self).map_err(failure)
    }

    /// Recovers `b` from `a.bind(b)`, given `a`.
    fn unbind(&self, other: &Self) -> PyResult<Self> {
        self.0.unbind(&other.0).map(Self).map_err(failure)
    }

    /// Moves bit `i` to `(i + by) % dimension`.
    fn permute(&self, by: i64) -> Self {
        Self(self.0.permute(by))
    }

    /// The share of bits that agree: 1 for equal hypervectors, about 0.5 for unrelated ones.
    fn similarity(&self, other: &Self) -> PyResult<f64> {
        self.0.similarity(&other.0).map_err(failure)
    }

    fn __bytes__(&self) -> &[u8] {
        self.0.as_bytes()
    }

    fn __getnewargs__(&self) -> (&[u8], usize) {
        (self.0.as_bytes(), self.0.dimension())
    }

    fn __repr__(&self) -> String {
        format!("<{:?}>", self.0)
    }
}

/// Text, a hypervector, or one embedding.
pub struct Key(hdc::Key);

impl FromPyObject<'_, '_> for Key {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if let Ok(text) = object.cast::<PyString>() {
            return Ok(Self(text.to_str()?.into()));
        }
        if let Ok(key) = object.cast::<Hypervector>() {
            return Ok(Self(key.get().0.clone().into()));
        }
        match <[_; 1]>::try_from(object.extract::<Vectors>()?.0) {
            Ok([embedding]) => Ok(Self(embedding.into())),
            Err(many) => Err(invalid(format!("a key is one embedding, not {}", many.len()))),
        }
    }
}

/// An item to store: its key, value, id, tags and metadata.
#[derive(FromPyObject)]
pub struct Put<'py>(Key, Bound<'py, PyBytes>, Option<String>, Vec<String>, String);

impl Put<'_> {
    fn parse(self) -> PyResult<hdc::Put> {
        let Self(key, value, id, tags, fields) = self;
        let put = hdc::Put::new(key.0, value.as_bytes().to_vec()).given(id, hdc::Put::id);
        let put = tags.into_iter().fold(put, hdc::Put::tag);
        Ok(metadata(&fields)?.into_iter().fold(put, |put, (name, value)| put.meta(name, value)))
    }
}

#[pyclass(frozen, module = "hashlake._native")]
pub struct Hdc(hashlake::Hdc);

impl Hdc {
    fn call<T, F>(&self, work: impl FnOnce(hashlake::Hdc) -> F) -> Call
    where
        F: Future<Output = hdc::Result<T>> + Send + 'static,
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let work = work(self.0.clone());
        Call::new(async move {
            Ok(work.await.map_or_else(|error| Answer::with(|_| Err(failure(error))), Answer::new))
        })
    }
}

#[pymethods]
impl Hdc {
    #[new]
    fn new(store: &Store, name: &str) -> Self {
        Self(store.0.hdc(name))
    }

    #[staticmethod]
    fn put_in(transaction: &Transaction, memory: String, put: Put<'_>) -> PyResult<Call> {
        let put = put.parse()?;
        Ok(transaction.call(|mut it| async move { it.put_hdc(&memory, put) }))
    }

    #[staticmethod]
    fn delete_in(transaction: &Transaction, memory: String, id: String) -> Call {
        transaction.call(|mut it| async move { it.delete_hdc(&memory, &id) })
    }

    #[staticmethod]
    fn sqlite(path: PathBuf, name: &str, create: bool) -> PyResult<Self> {
        hashlake::Hdc::sqlite(path, name, create).map(Self).map_err(failure)
    }

    fn create(&self, config: &str) -> PyResult<Call> {
        let config: Config = serde_json::from_str(config).map_err(bad_setting)?;
        Ok(self.call(|it| async move { it.create(&config).await }))
    }

    fn config(&self) -> Call {
        self.call(|it| async move { Ok(serde_json::json!(it.config().await?).to_string()) })
    }

    fn size(&self) -> Call {
        self.call(
            |it| async move { it.info().await.map(|it| (it.items, it.archived, it.created_at)) },
        )
    }

    fn encode(&self, key: Key) -> Call {
        self.call(|it| async move { it.config().await?.encode(&key.0).map(Hypervector) })
    }

    fn put(&self, put: Put<'_>) -> PyResult<Call> {
        let put = put.parse()?;
        Ok(self.call(|it| async move { it.put(put).await.map(item) }))
    }

    fn put_many(&self, puts: Vec<Put<'_>>) -> PyResult<Call> {
        let puts: Vec<_> = puts.into_iter().map(Put::parse).collect::<PyResult<_>>()?;
        Ok(self.call(|it| async move { it.put_many(puts).await }))
    }

    fn get(&self, id: String) -> Call {
        self.call(|it| async move { it.get(&id).await.map(item) })
    }

    fn delete(&self, id: String) -> Call {
        self.call(|it| async move { it.delete(&id).await })
    }

    fn recall(
        &self,
        cues: Vec<Key>,
        k: Option<Count>,
        min_similarity: Option<f64>,
        tags: Vec<String>,
        fields: &str,
    ) -> PyResult<Call> {
        let options = (tags.into_iter().fold(hdc::Recall::new(), hdc::Recall::tag))
            .given(k.map(|k| k.0), hdc::Recall::k)
            .given(min_similarity, hdc::Recall::min_similarity);
        let fields = metadata(fields)?.into_iter();
        let options = fields.fold(options, |options, (name, value)| options.meta(name, value));
        let cues: Vec<hdc::Key> = cues.into_iter().map(|cue| cue.0).collect();
        Ok(self.call(|it| async move {
            let found = it.recall_many(cues, &options).await?.into_iter();
            Ok(Vec::from_iter(
                found.map(|matches| Vec::from_iter(matches.into_iter().map(matched))),
            ))
        }))
    }

    fn record(&self) -> Call {
        self.call(|it| async move { it.record().await })
    }

    fn consolidate(&self, settings: &str) -> PyResult<Call> {
        let settings = serde_json::from_str(settings).map_err(bad_setting)?;
        Ok(self.call(|it| async move { it.consolidate_with(settings).await.map(report) }))
    }

    fn import_kmf(&self, path: PathBuf) -> Call {
        self.call(|it| async move { it.import(path).await })
    }

    fn export_kmf(&self, path: PathBuf, dialect: &str) -> PyResult<Call> {
        let dialect = dialect.parse().map_err(failure)?;
        Ok(self.call(|it| async move { it.export(path, dialect).await }))
    }
}

fn metadata(json: &str) -> PyResult<Metadata> {
    serde_json::from_str(json).map_err(|why| invalid(format!("bad metadata: {why}")))
}

fn bad_setting(why: serde_json::Error) -> PyErr {
    let why = why.to_string();
    invalid(format!("bad setting: {}", why.split(" at line").next().unwrap_or_default()))
}

fn item(it: hdc::Item) -> Answer {
    let fields = serde_json::Value::from(it.metadata).to_string();
    let parse = |py: Python<'_>| Ok(py.import("json")?.call_method1("loads", (fields,))?.unbind());
    record!(
        "hashlake.hdc",
        Item {
            id: it.id,
            key: Hypervector(it.key),
            value: Vec::from(it.value),
            tags: it.tags,
            metadata: Answer::with(parse),
            created_at: it.created_at,
            access_count: it.access_count,
            last_accessed_at: it.last_accessed_at,
            archived: it.archived,
        }
    )
}

fn matched(it: hdc::Match) -> Answer {
    record!("hashlake.hdc", Match { item: item(it.item), similarity: it.similarity })
}

fn report(it: hdc::Report) -> Answer {
    record!(
        "hashlake.hdc",
        Report {
            pairs_pulled: it.pairs_pulled,
            bits_flipped: it.bits_flipped,
            archived: it.archived,
            bundles: it.bundles,
        }
    )
}

/// Converts an HDC error. Four kinds have their own exceptions in `hashlake.hdc`.
fn failure(error: hdc::Error) -> PyErr {
    let class = match error {
        hdc::Error::DimensionMismatch { .. } => "DimensionMismatchError",
        hdc::Error::ValueTooLarge { .. } => "ValueTooLargeError",
        hdc::Error::CorruptSnapshot(_) => "CorruptSnapshotError",
        hdc::Error::UnsupportedSpecVersion { .. } => "UnsupportedSpecVersionError",
        _ => return raise(error),
    };
    Python::attach(|py| {
        let make = || py.import("hashlake.hdc")?.getattr(class)?.call1((error.to_string(),));
        make().map_or_else(|failure| failure, PyErr::from_value)
    })
}
