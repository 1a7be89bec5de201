//! Queries of a graph, and their hits as rows.

use std::sync::Arc;

use hashlake_neural::{Answer, Mode, Search, Source};
use hashlake_track::read::{Reader, Resources};
use hashlake_track::search::{Target, hits_by_id};
use hashlake_track::store::OpenCommit;
use hashlake_track::table::find_vector;
use hashlake_track::{Models, Work};

use super::Neural;
use super::state::now;
use crate::{Error, Hits, Id, Result};

/// One query of a neural index, or a batch of them with the same settings.
#[derive(Clone, Debug)]
#[must_use]
pub struct Query {
    target: Target,
    search: Search,
}

impl Query {
    pub(crate) fn new(target: Target) -> Self {
        Self { target, search: Search::default() }
    }

    /// The best rows for a vector.
    pub fn vector(vector: impl Into<Vec<f32>>) -> Self {
        Self::vectors([vector.into()])
    }

    /// The best rows for each of many vectors.
    pub fn vectors(vectors: impl IntoIterator<Item: AsRef<[f32]>>) -> Self {
        Self::new(Target::vectors(vectors))
    }

    /// The best rows for the vector of the row with this id.
    pub fn like(id: impl Into<Id>) -> Self {
        Self::new(Target::Like(id.into()))
    }

    /// The best rows for a text, as the track's model embeds it.
    pub fn text(text: impl Into<String>) -> Self {
        Self::texts([text])
    }

    /// The best rows for each of many texts.
    pub fn texts(texts: impl IntoIterator<Item: Into<String>>) -> Self {
        Self::new(Target::Texts(texts.into_iter().map(Into::into).collect()))
    }

    /// What the search does. The default is [`Mode::Neural`].
    pub fn mode(self, mode: Mode) -> Self {
        Self { search: Search { mode, ..self.search }, ..self }
    }

    /// How many hits each query gets, if there are that many rows. The default is 10.
    pub fn k(self, k: usize) -> Self {
        Self { search: Search { k, ..self.search }, ..self }
    }

    /// How many candidates the search keeps. More find more of the true nearest rows, more slowly.
    pub fn ef(self, ef: usize) -> Self {
        Self { search: Search { ef: Some(ef), ..self.search }, ..self }
    }

    /// How many hops a subgraph reaches beyond the hits. The default is 1.
    pub fn depth(self, depth: usize) -> Self {
        Self { search: Search { depth, ..self.search }, ..self }
    }

    /// What scores are divided by in a soft result's softmax.
    pub fn temperature(self, temperature: f32) -> Self {
        Self { search: Search { temperature: Some(temperature), ..self.search }, ..self }
    }

    /// Whether answers have their [`attention`](Answer::attention).
    pub fn attention(self, attention: bool) -> Self {
        Self { search: Search { attention, ..self.search }, ..self }
    }
}

impl Neural {
    /// Answers each query from the graph alone. [`hits`](Self::hits) adds the rows' columns.
    pub async fn search(&self, query: &Query) -> Result<Vec<Answer>> {
        let Query { target, search } = query.clone();
        search.check()?;
        let vectors = match target {
            Target::Vectors(joined, ends) => {
                let starts = [0].into_iter().chain(ends.iter().copied());
                starts.zip(&ends).map(|(start, &end)| joined[start..end].to_vec()).collect()
            }
            Target::Texts(texts) => Box::pin(self.embed(texts)).await?,
            Target::Like(id) => {
                let missing = || {
                    Error::not_found(format!("there is no row with the id {:?}", id.to_string()))
                };
                vec![self.reader().await?.vector_of(&id)?.ok_or_else(missing)?]
            }
        };
        let (graph, now, count) = (self.reader().await?, now(&self.store), vectors.len());
        let work = if count == 1 && search.k <= 100 { Work(0) } else { Work::HEAVY };
        let answer = move |(): &mut (), (at, vector): (usize, Vec<f32>)| {
            let answer = graph.search(&vector, &search, now).map_err(Error::from);
            answer.map_err(|it| {
                if count > 1 { it.context(format_args!("query {at}")).at_row(at) } else { it }
            })
        };
        let queries = vectors.into_iter().enumerate().collect();
        let cpu = &self.store.checkout.shared.resources.cpu;
        let own = cpu.clone();
        cpu.run(work, move || own.map(queries, || (), answer).into_iter().collect()).await
    }

    /// Answers as [`Hits`], like those of [`Store::search`](crate::Store::search), with the named
    /// columns of the track, or else all but the vector. A row that is gone by now is left out.
    pub async fn hits(&self, answers: &[Answer], select: Option<&[String]>) -> Result<Hits> {
        let track: Arc<str> = self.reader().await?.source().track.as_str().into();
        let rankings = Vec::from_iter(answers.iter().map(|it| (&it.ids[..], &it.scores[..])));
        let read = async |state: Arc<OpenCommit>, reader: Reader| {
            let track = state.open(&reader, &track).await?;
            let table = track
                .ok_or_else(|| Error::not_found("the store has no track"))?
                .table(&reader)
                .await?;
            hits_by_id(&table, &reader, &rankings, select).await
        };
        self.store.checkout.read(read).await
    }

    /// The vectors of some texts, as queries of the graph's track.
    pub(super) async fn embed(&self, texts: Vec<String>) -> Result<Vec<Vec<f32>>> {
        let Source { track, vector, .. } = self.reader().await?.source().clone();
        let track = self.store.checkout.on_track(&track).read_track().await?;
        let shape = track.as_ref().map(|track| &track.shape);
        let vectors =
            shape.map(|shape| find_vector(shape, vector.as_deref()).map(|at| &shape.vectors[at]));
        let model = Models::of(vectors.transpose()?)?;
        let Resources { models, cpu, .. } = &*self.store.checkout.shared.resources;
        let (joined, len) = models.embed_queries(cpu, model, texts).await?;
        Ok(joined.chunks(len.max(1)).map(<[_]>::to_vec).collect())
    }
}
