//! Runs a plan: each ranking that it has, and then their fusion.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::BoxFuture;
use hashlake_base::{Error, Result};
use hashlake_protocol::Metric;
use hashlake_protocol::kernel::normalize;
use tracing::{Instrument, debug_span};

use super::{Plan, Scored, Target, TopK, VectorSearch, keywords};
use crate::Models;
use crate::read::Reader;
use crate::table::Table;

/// In reciprocal rank fusion, the row at rank `r`, from 1, gains `1 / (DAMPING + r)`.
const DAMPING: f32 = 60.0;

/// The best rows of each query, best first.
///
/// It is boxed because an `async fn` is compiled again in every crate that awaits it.
pub(super) fn execute<'a>(
    reader: &'a Reader,
    plan: Plan<'a>,
) -> BoxFuture<'a, Result<Vec<Vec<Scored>>>> {
    Box::pin(async move {
        let (table, mask) = (&plan.table, plan.mask);
        let by_words =
            plan.keywords.map(|plan| Box::pin(keywords::search(table, reader, plan, mask.clone())));
        let Some((target, by_vector)) = plan.vectors else {
            return Ok(vec![by_words.expect("a query has vectors or keywords").await?]);
        };
        let (vectors, count) = query_vectors(table, reader, by_vector.column, target).await?;
        let (table, cpu) = (table.clone(), reader.cpu().clone());
        let search =
            Arc::new(VectorSearch { table, cpu, plan: by_vector, vectors: vectors.into(), mask });
        let Some(by_words) = by_words else { return search.run(reader, count).await };
        // The two rankings share their round trips.
        let (by_words, by_vector) =
            futures::try_join!(by_words, Box::pin(search.run(reader, count)))?;
        Ok(by_vector
            .iter()
            .map(|nearest| fuse(&search.table, [nearest, &by_words], plan.k))
            .collect())
    })
}

/// The best `k` rows by reciprocal rank fusion.
fn fuse(table: &Table, rankings: [&[Scored]; 2], k: usize) -> Vec<Scored> {
    let mut gains = HashMap::new();
    for ranking in rankings {
        for (rank, Scored { row, .. }) in (1..).zip(ranking) {
            let place = row.at.address();
            gains.entry(place).or_insert((row, 0.0)).1 += (DAMPING + rank as f32).recip();
        }
    }
    let mut top = TopK::new(0, k);
    gains.into_values().for_each(|(row, gain)| top.offer(table, gain, || row.clone()));
    top.into_sorted(table)
}

/// The vectors to search with, row after row, checked and of unit length under cosine, and their
/// count.
pub(super) async fn query_vectors(
    table: &Table,
    reader: &Reader,
    column: usize,
    target: &Target,
) -> Result<(Vec<f32>, usize)> {
    let (shape, dim) = (&table.columns.vectors[column].shape, table.columns.vectors[column].dim());
    let (mut vectors, lengths): (Vec<f32>, Vec<usize>) = match target {
        Target::Vectors(joined, ends) => {
            let starts = [0].into_iter().chain(ends.iter().copied());
            (joined.clone(), ends.iter().zip(starts).map(|(end, start)| end - start).collect())
        }
        Target::Like(id) => {
            let read = Box::pin(table.get(reader, std::slice::from_ref(id)));
            match read.instrument(debug_span!("read_rows", rows = 1)).await?.first() {
                Some(row) => {
                    let (id, name) = (id.to_string(), &shape.name);
                    let lacking =
                        || Error::invalid(format!("the row {id:?} has no vector in {name:?}"));
                    let vector = table.vector_of(row, column).ok_or_else(lacking)?;
                    (vector.floats(&mut Vec::new()).to_vec(), vec![dim])
                }
                None => {
                    return Err(Error::not_found(format!(
                        "there is no row with the id {:?}",
                        id.to_string()
                    )));
                }
            }
        }
        Target::Texts(texts) => {
            let (models, model) = (&reader.resources().models, Models::of(Some(shape))?);
            let embedded = Box::pin(models.embed_queries(reader.cpu(), model, texts.clone()));
            embedded.await.map(|(joined, len)| (joined, vec![len; texts.len()]))?
        }
    };
    // A column in which no row has had a vector has no dimension yet, and no hits.
    if dim == 0 {
        return Ok((Vec::new(), lengths.len()));
    }
    let blame = |query: usize, fault: String| match lengths.len() {
        1 => Error::invalid(format!("the query {fault}")),
        _ => Error::invalid(format!("query {query} {fault}")).at_row(query),
    };
    if let Some(query) = lengths.iter().position(|&len| len != dim) {
        let is_only = table.columns.vectors.len() == 1;
        let owner =
            if is_only { "the track".to_owned() } else { format!("the column {:?}", shape.name) };
        return Err(blame(
            query,
            format!("has {} dimensions, but {owner} has {dim}", lengths[query]),
        ));
    }
    for (query, vector) in vectors.chunks_exact_mut(dim).enumerate() {
        if let Some(fault) = shape.metric.fault(vector) {
            return Err(blame(query, fault.to_owned()));
        }
        if shape.metric == Metric::Cosine {
            normalize(vector);
        }
    }
    Ok((vectors, lengths.len()))
}
