//! Cartridges. Their operations, options and results pass between Python and Rust as JSON.

use std::path::PathBuf;

use hashlake::cartridge::{self, Columns, Follow};
use hashlake::face::Given;
use pyo3::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::arrow::Batch;
use crate::call::Call;
use crate::convert::{Count, Id};
use crate::error::{invalid, raise};
use crate::record::record;
use crate::store::Store;

#[pyclass(frozen, module = "hashlake._native")]
pub struct Cartridge(hashlake::Cartridge);

#[pyclass(frozen, module = "hashlake._native")]
pub struct Feed(cartridge::Feed);

impl Cartridge {
    fn call<T: Serialize, F>(&self, work: impl FnOnce(hashlake::Cartridge) -> F) -> Call
    where
        F: Future<Output = hashlake::Result<T>> + Send + 'static,
    {
        let work = work(self.0.clone());
        Call::new(async move { Ok(to_json(&work.await?)) })
    }
}

#[pymethods]
impl Cartridge {
    #[new]
    fn new(store: &Store, name: &str, as_of: Option<Count>) -> Self {
        let cartridge = store.0.cartridge(name);
        Self(as_of.map_or_else(|| cartridge.clone(), |txn| cartridge.as_of(txn.0 as u64)))
    }

    fn apply(&self, operations: &Bound<'_, PyAny>, message: String) -> PyResult<Call> {
        let batch = batch(operations)?.message(message);
        Ok(self.call(|it| async move { it.apply(batch).await }))
    }

    fn feed(&self, name: String, rows_at_once: Count) -> Call {
        let cartridge = self.0.clone();
        Call::new(async move { cartridge.feed(&name, rows_at_once.0).await.map(Feed) })
    }

    fn extract_columns(
        &self,
        kind: String,
        text: Vec<String>,
        attributes: Vec<String>,
        time: Option<String>,
        links: Vec<(String, String, String)>,
    ) -> Call {
        let columns =
            Columns::new(&kind).text(text).attributes(attributes).given(time, Columns::time);
        let columns = links.iter().fold(columns, |it, link| it.link(&link.0, &link.1, &link.2));
        self.call(|it| async move { it.extract(&kind, columns).await })
    }

    fn extract_git(&self, repository: PathBuf) -> Call {
        self.call(|it| async move { it.extract_git(&repository).await })
    }

    fn txn(&self) -> Call {
        self.call(|it| async move { it.txn().await })
    }

    fn get(&self, id: String) -> Call {
        self.call(|it| async move { it.get(&id).await })
    }

    fn get_many(&self, ids: Vec<String>) -> Call {
        self.call(|it| async move { it.get_many(ids).await })
    }

    fn history(&self, id: String) -> Call {
        self.call(|it| async move { it.history(&id).await })
    }

    fn evolution(&self, id: String, since: Count) -> Call {
        self.call(|it| async move { it.evolution(&id, since.0 as u64..).await })
    }

    fn search(&self, search: &str) -> PyResult<Call> {
        let search = from_json(search)?;
        Ok(self.call(|it| async move { it.search(&search).await }))
    }

    fn entities(&self, search: &str) -> PyResult<Call> {
        let search = from_json(search)?;
        Ok(self.call(|it| async move { it.entities(&search).await }))
    }

    fn search_transactions(&self, search: &str) -> PyResult<Call> {
        let search = from_json(search)?;
        Ok(self.call(|it| async move { it.search_transactions(&search).await }))
    }

    fn walk(&self, id: String, follow: &str) -> PyResult<Call> {
        let follow: Follow = from_json(follow)?;
        Ok(self.call(|it| async move { it.walk(&id, &follow).await }))
    }

    fn related(&self, id: String, follow: &str, k: Count) -> PyResult<Call> {
        let follow: Follow = from_json(follow)?;
        Ok(self.call(|it| async move { it.related(&id, &follow, k.0).await }))
    }

    fn path(&self, start: String, end: String, follow: &str) -> PyResult<Call> {
        let follow: Follow = from_json(follow)?;
        Ok(self.call(|it| async move { it.path(&start, &end, &follow).await }))
    }

    fn edges(&self, id: String, follow: &str) -> PyResult<Call> {
        let follow: Follow = from_json(follow)?;
        Ok(self.call(|it| async move { it.edges(&id, &follow).await }))
    }

    fn relationships(&self, follow: &str, k: Count) -> PyResult<Call> {
        let follow: Follow = from_json(follow)?;
        Ok(self.call(|it| async move { it.relationships(&follow, k.0).await }))
    }

    fn centrality(&self, follow: &str, k: Count) -> PyResult<Call> {
        let follow: Follow = from_json(follow)?;
        Ok(self.call(|it| async move { it.centrality(&follow, k.0).await }))
    }

    fn schema(&self) -> Call {
        self.call(|it| async move { it.schema().await })
    }

    fn plan(&self, question: String) -> Call {
        self.call(|it| async move { it.plan(&question).await })
    }

    fn run(&self, plan: &str, k: Count) -> PyResult<Call> {
        let plan = from_json(plan)?;
        Ok(self.call(|it| async move { it.run(&plan, k.0).await }))
    }

    fn validate(&self) -> Call {
        self.call(|it| async move { it.validate().await })
    }
}

#[pymethods]
impl Feed {
    fn __len__(&self) -> usize {
        self.0.len()
    }

    fn rows(&self, piece: usize) -> Call {
        let feed = self.0.clone();
        Call::new(async move {
            let it = feed.rows(piece).await?;
            Ok(record!(RowChange {
                kind: it.kind.to_string(),
                ids: it.ids.into_iter().map(Id).collect::<Vec<_>>(),
                rows: record!(Rows { batch: Batch(it.rows) }),
            }))
        })
    }

    fn extracted(&self) -> String {
        to_json(&self.0.extracted())
    }

    fn commit(&self, piece: usize, operations: &Bound<'_, PyAny>) -> PyResult<Call> {
        let (feed, batch) = (self.0.clone(), batch(operations)?);
        Ok(Call::new(async move { feed.commit(piece, batch).await.map(drop) }))
    }
}

fn batch(operations: &Bound<'_, PyAny>) -> PyResult<cartridge::Batch> {
    let mut batch = cartridge::Batch::new();
    for json in operations.try_iter()? {
        batch.push_json(&json?.extract::<String>()?).map_err(raise)?;
    }
    Ok(batch)
}

/// Parses through a `Value`, so that errors give no line and column in JSON that the user never
/// saw.
fn from_json<T: DeserializeOwned>(json: &str) -> PyResult<T> {
    serde_json::from_str(json).and_then(serde_json::from_value).map_err(invalid)
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("results have only text as keys")
}
