//! Describes a plan for people.

use std::sync::Arc;

use hashlake_base::Result;
use serde::Serialize;

use super::execute::query_vectors;
use super::plan::{Access, Plan, VectorPlan};
use super::query::Effort;
use super::{Query, Target};
use crate::Models;
use crate::read::Reader;
use crate::table::OpenTrack;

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
    track: Option<Arc<OpenTrack>>,
    reader: Reader,
    query: &Query,
) -> Result<Vec<PlanStep>> {
    query.check()?;
    let Some(track) = track else { return Ok(vec![step("return", "no hits: there is no track")]) };
    let (plan, mut steps) = (Plan::new(&track, &reader, query).await?, Vec::new());
    let table = &plan.table;
    let of_segment = |place: usize, mut step: PlanStep| {
        let entry = &table.track.segments[place];
        if let hidden @ 1.. = entry.rows - entry.unhidden_rows() {
            step.detail += &format!("; {hidden} of its rows are replaced or deleted");
        }
        PlanStep { segment: Some(place), rows: Some(entry.rows.into()), ..step }
    };
    let with_rows = || table.segments.iter().enumerate().filter(|(_, it)| it.entry.rows > 0);
    for (place, entry) in table.track.segments.iter().enumerate() {
        if entry.rows == 0 {
            let deleted = entry.tombstones;
            steps.push(of_segment(
                place,
                step("hide", format!("the ids that it deletes: {deleted}")),
            ));
        } else if table.segments.iter().all(|it| it.place != place) {
            steps.push(of_segment(place, step("skip", "its bounds rule out the filter")));
        }
    }
    if let Some((mask, (sql, _))) = plan.mask.as_ref().zip(query.filter.as_ref()) {
        let columns = mask.filter.columns().join(", ");
        steps.push(step("filter", format!("{sql}; before ranking, on the columns: {columns}")));
    }
    if let Some((target, vectors)) = &plan.vectors {
        let shape = &table.columns.vectors[vectors.column].shape;
        match target {
            Target::Vectors(..) => {
                drop(query_vectors(table, &reader, vectors.column, target).await?)
            }
            Target::Like(id) => {
                steps.push(step("get", format!("the vector of the row {:?}", id.to_string())))
            }
            Target::Texts(_) => {
                let model = Models::of(Some(shape))?;
                steps.push(step("embed", format!("with the model {model}")));
            }
        }
        steps.extend(with_rows().map(|(at, it)| of_segment(it.place, access(&plan, vectors, at))));
        if vectors.has_codes() {
            let (most, metric) = (vectors.most_candidates(), shape.metric);
            let detail =
                format!("at most {most} candidates, by exact {metric}; keep {}", vectors.k);
            steps.push(step("rerank", detail));
        }
    }
    if let Some(keywords) = &plan.keywords {
        let (column, terms) = (table.keyword_column()?, keywords.terms.join(" "));
        steps.extend(with_rows().map(|(_, segment)| {
            let source = match segment.lacks_keywords(column) {
                true => "read all its text, since it has no keyword index",
                false => "read the postings",
            };
            of_segment(segment.place, step("keywords", format!("{source} of {column}")))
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

fn access(Plan { table, mask, .. }: &Plan<'_>, plan: &VectorPlan, at: usize) -> PlanStep {
    let segment = &table.segments[at];
    let index = table.index_of(segment, plan.column).map(|tables| &tables.indexes()[0]);
    let of_index = |probes: usize| {
        let aim = match plan.effort {
            Effort::Recall(recall) => format!(", for a recall of {recall}"),
            _ => String::new(),
        };
        let (cells, name) = index.map_or((0, ""), |it| (it.cells(), it.algorithm()));
        format!("{probes} of {cells} cells of {name}{aim}")
    };
    match plan.access[at] {
        Access::Skip if segment.vectors(plan.column).is_none() => {
            step("skip", "no row has this vector")
        }
        Access::Skip => step("skip", "its bounds or its zone maps rule out the filter"),
        Access::Range => {
            let ranges = mask.iter().flat_map(|it| it.segments[at].ranges());
            let rows: usize = ranges.map(|positions| positions.len()).sum();
            step(
                "scan",
                format!("the codes of the {rows} rows that the zone maps leave, in key order"),
            )
        }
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
