//! Describes a plan for people.

use std::sync::Arc;

use hashlake_base::Result;
use serde::Serialize;

use super::execute::query_vectors;
use super::plan::{Access, VectorPlan};
use super::query::Effort;
use super::{Query, Target, plan};
use crate::Models;
use crate::read::Reader;
use crate::table::Table;

/// One step of a query's plan. It is for people to read: later releases may plan and word it
/// differently.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PlanStep {
    /// What it does, such as `probe` or `filter`.
    pub step: String,
    /// The segment that it reads, counted from the oldest, unless it is about the whole query.
    pub segment: Option<usize>,
    /// That segment's stored rows, including any that are replaced or deleted.
    pub rows: Option<u64>,
    /// How it does it.
    pub detail: String,
}

/// The steps that a query would take. It loads no model, and reads no codes and no rows.
pub async fn explain(
    table: Option<Arc<Table>>,
    reader: Reader,
    query: &Query,
) -> Result<Vec<PlanStep>> {
    let Some(table) = table else { return Ok(vec![step("return", "no hits: there is no track")]) };
    let (plan, mut steps) = (plan(&table, &reader, query).await?, Vec::new());
    let of_segment = |at: usize, mut step: PlanStep| {
        let entry = &table.segments[at].entry;
        if let hidden @ 1.. = entry.rows - entry.unhidden_rows() {
            step.detail += &format!("; {hidden} of its rows are replaced or deleted");
        }
        PlanStep { segment: Some(at), rows: Some(entry.rows.into()), ..step }
    };
    let with_rows = || table.segments.iter().enumerate().filter(|(_, it)| it.entry.rows > 0);

    for (at, segment) in table.segments.iter().enumerate().filter(|(_, it)| it.entry.rows == 0) {
        let deleted = segment.entry.tombstones;
        steps.push(of_segment(at, step("hide", format!("the ids that it deletes: {deleted}"))));
    }
    if let Some((filter, (sql, _))) = plan.filter.as_ref().zip(query.filter.as_ref()) {
        let columns = filter.columns().join(", ");
        steps.push(step("filter", format!("{sql}; before ranking, on the columns: {columns}")));
    }
    if let Some((target, vectors)) = &plan.vectors {
        match target {
            Target::Vectors(..) => drop(query_vectors(&table, &reader, target).await?),
            Target::Like(id) => {
                steps.push(step("get", format!("the vector of the row {:?}", id.to_string())))
            }
            Target::Texts(_) => {
                let model = Models::of_track(Some(&table.track.shape))?;
                steps.push(step("embed", format!("with the model {model}")));
            }
        }
        steps.extend(with_rows().map(|(at, _)| of_segment(at, access(&table, vectors, at))));
        if vectors.access.iter().any(|access| *access != Access::Exact) {
            let (most, metric) = (vectors.most_candidates(), table.track.shape.metric);
            let detail =
                format!("at most {most} candidates, by exact {metric}; keep {}", vectors.k);
            steps.push(step("rerank", detail));
        }
    }
    if let Some(keywords) = &plan.keywords {
        let (column, terms) = (table.keyword_column()?, keywords.terms.join(" "));
        steps.extend(with_rows().map(|(at, segment)| {
            let source = match segment.lacks_keywords(column) {
                true => "read all its text, since it has no keyword index",
                false => "read the postings",
            };
            of_segment(at, step("keywords", format!("{source} of {column}")))
        }));
        steps.push(step("rank", format!("by BM25 for: {terms}; keep {}", keywords.k)));
    }
    if plan.vectors.is_some() && plan.keywords.is_some() {
        steps.push(step("fuse", "the two rankings, by reciprocal rank"));
    }
    let columns: Vec<_> = plan.projection.iter().map(|(field, _)| field.name().as_str()).collect();
    steps.push(step("return", format!("the best {}, with: {}", plan.k, columns.join(", "))));
    Ok(steps)
}

fn access(table: &Table, plan: &VectorPlan, at: usize) -> PlanStep {
    let segment = &table.segments[at];
    let index = table.index_of(segment).map(|tables| &tables.indexes()[0]);
    let of_index = |probes: usize| {
        let aim = match plan.effort {
            Effort::Recall(recall) => format!(", for a recall of {recall}"),
            _ => String::new(),
        };
        let (cells, name) = index.map_or((0, ""), |it| (it.cells(), it.algorithm()));
        format!("{probes} of {cells} cells of {name}{aim}")
    };
    match plan.access[at] {
        Access::Exact if segment.is_whole() => step("score", "every row exactly: it is small"),
        Access::Exact => step("score", "every row exactly"),
        Access::AllCells if index.is_none() => step("scan", "all its codes: it has no index"),
        Access::AllCells => step("scan", "the codes of every cell"),
        Access::Probe { levers, replicas } => {
            let replicas = if replicas { ", with their replica lists" } else { "" };
            step("probe", of_index(levers.probe_count) + replicas)
        }
        Access::Filtered { probes: Some(probes) } if index.is_some() => {
            let unfiltered = of_index(probes);
            step("probe", format!("the cells with the best matches, in place of {unfiltered}"))
        }
        Access::Filtered { .. } => step("scan", "the codes of every matching row"),
    }
}

fn step(step: &str, detail: impl Into<String>) -> PlanStep {
    PlanStep { step: step.to_owned(), segment: None, rows: None, detail: detail.into() }
}
