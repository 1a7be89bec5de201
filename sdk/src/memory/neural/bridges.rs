//! Two uses of a graph: remembering related texts, and converting between symbols and vectors.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};

use super::state::now;
use super::{Answer, Expression, Mode, Neural, Query};
use crate::{Error, Hits, Id, Result, VectorInfo};

/// The thoughts that a context starts from.
const CONTEXT: usize = 20;

impl Neural {
    /// Commits a thought as a row of the track, which must embed its text, and gives it edges to
    /// the thoughts that the graph finds related. Returns their ids.
    pub async fn remember(&self, id: impl Into<Id>, text: &str) -> Result<Vec<Id>> {
        let source = self.reader().await?.source().clone();
        let (id, store) = (id.into(), self.store.track(&source.track));
        let info = store.info().await?;
        let is_ours = |it: &VectorInfo| source.vector.as_ref().is_none_or(|name| *name == it.name);
        let embed = info.vectors.into_iter().find(is_ours).and_then(|it| it.embed);
        let (Some(id_column), Some(text_column)) = (info.id, embed) else {
            return Err(Error::invalid("the track's vectors were not made from text"));
        };
        let ids: ArrayRef = match &id {
            Id::Integer(number) => Arc::new(Int64Array::from(vec![*number])),
            Id::Text(text) => Arc::new(StringArray::from(vec![text.as_str()])),
        };
        let texts: ArrayRef = Arc::new(StringArray::from(vec![text]));
        store
            .upsert([RecordBatch::try_from_iter([(id_column, ids), (text_column, texts)])?])
            .await?;
        let mut writer = self.writer().await?;
        let related = writer.run(move |graph, job| graph.relate(&id, job.now)).await?;
        writer.flush_if_due().await.map(|()| related)
    }

    /// The rows that bear on a text: its best hits, and then those within `depth` hops. The score
    /// of a hit is 1, and that of another row the product of the weights on the way to it.
    pub async fn context(&self, text: &str, depth: usize) -> Result<Hits> {
        let query = Query::text(text).mode(Mode::Subgraph).k(CONTEXT).depth(depth);
        let mut answer = self.search(&query).await?.pop().unwrap_or_default();
        let mut reached: HashMap<Id, f32> = answer.ids.iter().map(|id| (id.clone(), 1.0)).collect();
        let mut others = Vec::new();
        // Edges come hop by hop, so each one's source has been reached.
        for edge in &answer.edges {
            let score = reached.get(&edge.source).map_or(0.0, |score| score * edge.weight);
            reached.entry(edge.target.clone()).or_insert_with(|| {
                others.push((edge.target.clone(), score));
                score
            });
        }
        others.sort_by(|a, b| b.1.total_cmp(&a.1));
        answer.scores.fill(1.0);
        answer.ids.extend(others.iter().map(|(id, _)| id.clone()));
        answer.scores.extend(others.iter().map(|(_, score)| score));
        self.hits(&[answer] as &[Answer], None).await
    }

    /// The vector of an expression, drawn half way towards the rows that are nearest to it.
    pub async fn ground(&self, expression: &Expression) -> Result<Vec<f32>> {
        let (graph, mut words) = (self.reader().await?, Vec::new());
        for symbol in expression.symbols()? {
            words.extend(graph.vector_of(symbol)?.is_none().then(|| symbol.to_string()));
        }
        drop(graph);
        let vectors = match words.first() {
            Some(word) => (self.embed(words.clone()).await)
                .map_err(|error| error.context(format_args!("{word:?} is no row's id")))?,
            None => Vec::new(),
        };
        let words: HashMap<_, _> = words.into_iter().zip(vectors).collect();
        let word = |symbol: &Id| Ok(words.get(&symbol.to_string()).cloned().unwrap_or_default());
        Ok(self.reader().await?.ground(expression, &word)?)
    }

    /// The `k` expressions that fit a vector best, with their scores: rows, and pairs of rows that
    /// an edge joins.
    pub async fn lift(&self, vector: &[f32], k: usize) -> Result<Vec<(Expression, f32)>> {
        Ok(self.reader().await?.lift(vector, k, now(&self.store))?)
    }
}
