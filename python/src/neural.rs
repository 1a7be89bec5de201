//! The neural index.

use std::path::PathBuf;

use hashlake::face::Given;
use hashlake::neural::{self, CaughtUp, Config, Expression, Feedback, Info, Query};
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple};

use crate::call::{Answer, Call};
use crate::convert::{Count, Id, Ids, MAX_DEPTH, Vectors};
use crate::error::{invalid, invalid_row, raise};
use crate::record::record;
use crate::search::{hits, near};
use crate::store::Store;

#[pyclass(frozen, module = "hashlake._native")]
pub struct Neural(hashlake::Neural);

#[pyclass(frozen, module = "hashlake._native")]
pub struct Soft(neural::Soft);

impl Neural {
    fn call<T, F>(&self, call: impl FnOnce(hashlake::Neural) -> F) -> Call
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
        F: Future<Output = hashlake::Result<T>> + Send + 'static,
    {
        Call::new(call(self.0.clone()))
    }
}

#[pymethods]
impl Neural {
    #[new]
    fn new(store: &Store, name: &str, path: Option<PathBuf>) -> Self {
        Self(store.0.neural(name).given(path, |it, path| it.kept_in(path)))
    }

    fn build(&self, config: &str, using: Option<String>) -> PyResult<Call> {
        let config = Config::from_toml(config).map_err(raise)?;
        Ok(self.call(|it| async move {
            using.map(|name| it.using(name)).unwrap_or(it).build(&config).await.map(info)
        }))
    }

    fn catch_up(&self) -> Call {
        self.call(|it| async move { it.catch_up().await.map(caught_up) })
    }

    fn maintain(&self) -> Call {
        self.call(|it| async move { it.maintain().await.map(caught_up) })
    }

    fn train(&self, given: Vec<(Vectors, Ids)>) -> PyResult<Call> {
        let given = feedback(given)?;
        Ok(self.call(|it| async move {
            let it = it.train(given).await?;
            Ok(record!(
                "hashlake.neural",
                Trained {
                    improved: it.improved,
                    examples: it.examples,
                    held_out: it.held_out,
                    before: it.before,
                    after: it.after,
                    epochs: it.epochs,
                }
            ))
        }))
    }

    fn learn(&self, given: Vec<(Vectors, Ids)>) -> PyResult<Call> {
        let given = feedback(given)?;
        Ok(self.call(|it| async move { it.learn(given).await }))
    }

    fn retier(&self, to: Option<&str>) -> PyResult<Call> {
        Ok(match to.map(str::parse).transpose().map_err(raise)? {
            Some(tier) => self.call(|it| async move { it.retier_to(tier).await }),
            None => self.call(|it| async move { it.retier().await }),
        })
    }

    fn flush(&self) -> Call {
        self.call(|it| async move { it.flush().await })
    }

    fn publish(&self) -> Call {
        self.call(|it| async move { it.publish().await.map(crate::memory::blob_info) })
    }

    fn prefetch(&self) -> Call {
        self.call(|it| async move { it.prefetch().await })
    }

    fn info(&self) -> Call {
        self.call(|it| async move { it.info().await.map(info) })
    }

    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn search(
        &self,
        target: (Option<Vectors>, Option<Id>, Option<Vec<String>>),
        k: Count,
        mode: &str,
        ef: Option<Count>,
        depth: Count,
        temperature: Option<f32>,
        attention: bool,
        select: Option<Vec<String>>,
    ) -> PyResult<Call> {
        let query = near(target.0, target.1, target.2).neural_query().map_err(raise)?;
        let query = (query.k(k.0).mode(mode.parse().map_err(raise)?).depth(depth.0))
            .attention(attention)
            .given(ef, |query, ef| query.ef(ef.0))
            .given(temperature, Query::temperature);
        Ok(self.call(|it| async move {
            let answers = it.search(&query).await?;
            let table = hits(&it.hits(&answers, select.as_deref()).await?);
            Ok((table, Vec::from_iter(answers.into_iter().map(extras))))
        }))
    }

    fn remember(&self, id: Id, text: String) -> Call {
        self.call(|it| async move {
            Ok(Vec::from_iter(it.remember(id.0, &text).await?.into_iter().map(Id)))
        })
    }

    fn context(&self, text: String, depth: Count) -> Call {
        self.call(|it| async move { Ok(hits(&it.context(&text, depth.0).await?)) })
    }

    fn ground(&self, given: &Bound<'_, PyAny>) -> PyResult<Call> {
        let given = expression(given, 0)?;
        Ok(self.call(|it| async move { it.ground(&given).await }))
    }

    fn lift(&self, vector: Vectors, k: Count) -> PyResult<Call> {
        let vector = only(vector).ok_or_else(|| invalid("give one vector"))?;
        Ok(self.call(|it| async move {
            let lifted = it.lift(&vector, k.0).await?.into_iter();
            Ok(Vec::from_iter(lifted.map(|(it, score)| (symbols(it), score))))
        }))
    }
}

#[pymethods]
impl Soft {
    fn vector(&self) -> Vec<f32> {
        self.0.vector().to_vec()
    }

    fn hard(&self) -> Vec<f32> {
        self.0.hard().to_vec()
    }

    fn gradient(&self, upstream: Vectors) -> PyResult<Vec<f32>> {
        self.0.gradient(&only(upstream).ok_or_else(|| invalid("give one gradient"))?).map_err(raise)
    }
}

fn only(vectors: Vectors) -> Option<Vec<f32>> {
    <[_; 1]>::try_from(vectors.0).ok().map(|[vector]| vector)
}

fn feedback(given: Vec<(Vectors, Ids)>) -> PyResult<Vec<Feedback>> {
    let each = |(row, (vector, ids)): (usize, (Vectors, Ids))| {
        let vector = only(vector).ok_or_else(|| invalid_row("feedback has one vector", row))?;
        Ok(Feedback::new(vector, ids.0))
    };
    given.into_iter().enumerate().map(each).collect()
}

fn expression(given: &Bound<'_, PyAny>, depth: usize) -> PyResult<Expression> {
    if !given.is_instance_of::<PyList>() && !given.is_instance_of::<PyTuple>() {
        return Ok(Expression::Symbol(given.extract::<Id>()?.0));
    }
    if depth == MAX_DEPTH {
        return Err(invalid(format!("an expression may nest at most {MAX_DEPTH} deep")));
    }
    let items = given.try_iter()?.map(|item| expression(&item?, depth + 1));
    items.collect::<PyResult<_>>().map(Expression::List)
}

fn symbols(expression: Expression) -> Answer {
    match expression {
        Expression::Symbol(id) => Answer::new(Id(id)),
        Expression::List(items) => Answer::new(Vec::from_iter(items.into_iter().map(symbols))),
    }
}

/// An answer's attention, edges and soft result.
fn extras(it: neural::Answer) -> Answer {
    let attention = Vec::from_iter(it.attention.into_iter().map(|(id, weight)| (Id(id), weight)));
    let edges = it.edges.into_iter().map(|it| (Id(it.source), Id(it.target), it.weight));
    Answer::new((attention, Vec::from_iter(edges), it.soft.map(Soft)))
}

fn caught_up(it: CaughtUp) -> Answer {
    record!("hashlake.neural", CaughtUp { upserted: it.upserted, deleted: it.deleted })
}

fn info(it: Info) -> Answer {
    let tier = |it: neural::TierInfo| {
        record!(
            "hashlake.neural",
            TierInfo { tier: it.tier.to_string(), rows: it.rows, bytes: it.bytes }
        )
    };
    record!(
        "hashlake.neural",
        Info {
            track: it.track,
            commit: it.commit,
            rows: it.rows,
            dim: it.dim,
            metric: it.metric.name(),
            levels: it.levels,
            trained: it.trained,
            bytes: it.bytes,
            vector_bytes: it.vector_bytes,
            tiers: Vec::from_iter(it.tiers.into_iter().map(tier)),
        }
    )
}
