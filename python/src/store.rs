//! The handle on a store.

use hashlake::Info;
use pyo3::prelude::*;

use crate::arrow::Batch;
use crate::call::{Answer, Call};
use crate::convert::{Ids, Params};
use crate::record::{cost, record};

#[pyclass(frozen, module = "hashlake._native")]
pub struct Store(pub hashlake::Store);

impl Store {
    /// A call that works on a clone of the handle.
    pub fn call<T, F>(&self, work: impl FnOnce(hashlake::Store) -> F) -> Call
    where
        F: Future<Output = hashlake::Result<T>> + Send + 'static,
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        Call::new(work(self.0.clone()))
    }
}

#[pymethods]
impl Store {
    fn url(&self) -> &str {
        self.0.url()
    }

    fn track_name(&self) -> &str {
        self.0.track_name()
    }

    fn branch_name(&self) -> &str {
        self.0.branch_name()
    }

    fn cost(&self) -> Answer {
        cost(self.0.cost())
    }

    fn track(&self, name: &str) -> Self {
        Self(self.0.track(name))
    }

    fn tracks(&self) -> Call {
        self.call(|store| async move { store.tracks().await })
    }

    fn drop_track(&self, name: String) -> Call {
        self.call(|store| async move { Ok(store.drop_track(&name).await?.to_string()) })
    }

    fn rename_track(&self, old: String, new: String) -> Call {
        self.call(|store| async move { Ok(store.rename_track(&old, &new).await?.to_string()) })
    }

    fn commit_id(&self) -> Call {
        self.call(|store| async move { Ok(store.commit_id().await?.to_string()) })
    }

    fn pinned(&self) -> Call {
        self.call(|store| async move { Ok(Self(store.pinned().await?)) })
    }

    fn refresh(&self) -> Call {
        self.call(|store| async move { store.refresh().await })
    }

    fn count(&self, filter: Option<String>, params: Params) -> PyResult<Call> {
        let filter = params.of(filter)?;
        Ok(self.call(|store| async move {
            match filter {
                Some((sql, params)) => store.count_where(&sql, params).await,
                None => store.count().await,
            }
        }))
    }

    fn info(&self) -> Call {
        self.call(|store| async move { Ok(info(store.info().await?)) })
    }

    fn get(&self, ids: Ids, select: Option<Vec<String>>) -> Call {
        self.call(|store| async move {
            Ok(Batch(match select {
                Some(columns) => store.get_columns(ids.0, columns).await?,
                None => store.get(ids.0).await?,
            }))
        })
    }

    fn prefetch(&self) -> Call {
        self.call(|store| async move {
            let it = store.prefetch().await?;
            Ok(record!(Prefetched { complete: it.complete, cost: cost(it.cost) }))
        })
    }

    fn compact(&self) -> Call {
        self.call(|store| async move { Ok(compacted(store.compact().await?)) })
    }
}

pub fn compacted(it: hashlake::Compacted) -> Answer {
    record!(Compacted {
        segments_before: it.segments_before,
        segments_after: it.segments_after,
        bytes_before: it.bytes_before,
        bytes_after: it.bytes_after,
        cost: cost(it.cost),
    })
}

fn info(it: Info) -> Answer {
    let segment = |it: hashlake::SegmentInfo| {
        record!(SegmentInfo {
            rows: it.rows,
            hidden: it.hidden,
            tombstones: it.tombstones,
            bytes: it.bytes,
            cluster_by: it.cluster_by,
            algorithm: it.algorithm,
            index: it.index.map(crate::index::describe),
        })
    };
    let vector = |it: hashlake::VectorInfo| {
        record!(VectorInfo {
            name: it.name,
            dim: it.dim,
            metric: it.metric.to_string(),
            precision: it.precision.to_string(),
            optional: it.optional,
            embed: it.embed,
            model: it.model,
            algorithm: it.algorithm,
        })
    };
    let columns = crate::arrow::column_types(&it.schema);
    record!(Info {
        commit: it.commit.to_string(),
        rows: it.rows,
        dim: it.dim,
        metric: it.metric.to_string(),
        id: it.id,
        vector: it.vector,
        time: it.time,
        keywords: it.keywords,
        embed: it.embed,
        model: it.model,
        vectors: it.vectors.into_iter().map(vector).collect::<Vec<_>>(),
        cluster_by: it.cluster_by,
        columns: columns,
        bytes: it.bytes,
        segments: it.segments.into_iter().map(segment).collect::<Vec<_>>(),
    })
}
