//! A track's index: describing it, rebuilding it and measuring its recall.

use hashlake::face::{Given, IndexSettings};
use hashlake::{IndexInfo, Query};
use pyo3::prelude::*;

use crate::call::{Answer, Call};
use crate::convert::{Count, Vectors};
use crate::record::{cost, record};
use crate::search::Settings;
use crate::store::Store;

#[pyclass(frozen, module = "hashlake._native")]
pub struct Reindex(pub hashlake::Reindex);

#[pymethods]
impl Reindex {
    #[new]
    #[pyo3(signature = (*, step=false, using=None, index=None, cells=None, tables=None, replicate_probes=None))]
    fn new(
        step: bool,
        using: Option<String>,
        index: Option<String>,
        cells: Option<Count>,
        tables: Option<Count>,
        replicate_probes: Option<Count>,
    ) -> Self {
        Self(
            index_settings(index, cells, tables, replicate_probes)
                .reindex(step)
                .given(using, hashlake::Reindex::using),
        )
    }

    fn run(&self, store: &Store) -> Call {
        let how = self.0.clone();
        store.call(|store| async move {
            let it = store.reindex(&how).await?;
            Ok(record!(Reindexed {
                rows: it.rows,
                split: it.split,
                merged: it.merged,
                cost: cost(it.cost)
            }))
        })
    }
}

pub fn index_settings(
    index: Option<String>,
    cells: Option<Count>,
    tables: Option<Count>,
    replicate_probes: Option<Count>,
) -> IndexSettings {
    let [tables, replicate_probes] = [tables, replicate_probes].map(|it| it.map(Count::small));
    IndexSettings { index, cells: cells.map(|it| it.0 as u64), tables, replicate_probes }
}

#[pyfunction]
pub fn recall(store: &Store, vectors: Option<Vectors>, sample: Count, settings: &Settings) -> Call {
    let settings = settings.0.clone();
    store.call(|store| async move {
        let it = match vectors {
            Some(it) => store.recall(&settings.apply(Query::vectors(it.0))).await?,
            None => store.recall_on_sample(sample.0, |query| settings.apply(query)).await?,
        };
        Ok(record!(Recall {
            queries: it.queries,
            recall: it.recall,
            error: it.error,
            worst: it.worst
        }))
    })
}

pub fn describe(it: IndexInfo) -> Answer {
    record!(IndexInfo {
        address: it.address,
        parent: it.parent,
        modality: it.modality,
        cells: it.cells,
        occupied: it.occupied,
        median_rows: it.median_rows,
        most_rows: it.most_rows,
        imbalance: it.imbalance,
        curve: it.curve,
        probes: it.probes,
    })
}
