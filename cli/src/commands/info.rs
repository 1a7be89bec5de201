//! `hashlake info`

use hashlake::blocking::Store;
use hashlake::{IndexInfo, Info, SegmentInfo, VectorInfo};
use hashlake_columns::describe_type;
use serde_json::{Map, Value, json};

use crate::context::Context;
use crate::failure::Result;
use crate::output::print_lines;
use crate::units::{counted, size};

/// The most other tracks that the table names.
const TRACKS_SHOWN: u64 = 20;

/// Describe a track: its rows, columns, index and size
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let store = context.open(&self.store)?;
        let info = store.info()?;
        if !context.is_table() {
            let columns: Map<_, _> =
                columns(&info).map(|(name, kind)| (name.into(), Value::from(kind))).collect();
            return context.print_records([json!({
                "track": store.track_name(),
                "branch": store.branch_name(),
                "commit": info.commit.to_string(),
                "rows": info.rows,
                "dim": info.dim,
                "metric": info.metric.name(),
                "index": index(&info),
                "segments": info.segments.len(),
                "layout": info.segments.iter().map(layout).collect::<Vec<_>>(),
                "bytes": info.bytes,
                "id": info.id,
                "vector": info.vector,
                "time": info.time,
                "keywords": info.keywords,
                "embed": info.embed,
                "model": info.model,
                "vectors": info.vectors.iter().map(vector_record).collect::<Vec<_>>(),
                "cluster_by": info.cluster_by,
                "columns": columns,
                "tracks": store.tracks()?,
            })]);
        }

        let segments = counted(info.segments.len() as u64, "segment");
        let main_index = largest(&info).and_then(|segment| segment.index.as_ref());
        let facts = [
            ("track", Some(format!("{} on branch {}", store.track_name(), store.branch_name()))),
            ("commit", Some(info.commit.to_string())),
            ("rows", Some(indicatif::HumanCount(info.rows).to_string())),
            ("vectors", vectors(&info)),
            ("ordered by", order(&info)),
            ("index", Some(index(&info).unwrap_or("none: every row is scanned").to_owned())),
            ("balance", main_index.map(balance)),
            ("recall@10", main_index.and_then(curve)),
            ("model", info.model.clone()),
            ("size", Some(format!("{} in {segments}", size(info.bytes)))),
            ("other tracks", other_tracks(&store)?),
        ];
        print_lines(
            facts.iter().filter_map(|(label, fact)| Some(format!("{label:13} {}", fact.as_ref()?))),
        )?;
        if info.schema.fields().is_empty() {
            return Ok(());
        }
        print_lines([""])?;
        if info.segments.len() > 1 {
            context.print_records((1..).zip(&info.segments).map(segment_row))?;
            print_lines([""])?;
        }
        let roles = [("id", &info.id), ("time", &info.time), ("keywords", &info.keywords)];
        context.print_records(columns(&info).map(|(name, kind)| {
            let own = roles.iter().filter(|(_, column)| column.as_deref() == Some(name));
            let others = [
                ("vector", info.vectors.iter().any(|it| it.name == name)),
                ("embedded", info.vectors.iter().any(|it| it.embed.as_deref() == Some(name))),
                ("key", info.cluster_by.iter().any(|it| it == name)),
            ];
            let others = others.into_iter().filter_map(|(role, has)| has.then_some(role));
            let role = own.map(|(role, _)| *role).chain(others).collect::<Vec<_>>().join(", ");
            json!({"column": name, "type": kind, "role": role})
        }))
    }
}

/// The names of the other tracks, or if there are many, their number.
fn other_tracks(store: &Store) -> Result<Option<String>> {
    let count = store.track_count()?.saturating_sub(1);
    if count > TRACKS_SHOWN {
        return Ok(Some(format!(
            "{}, which `hashlake tracks` lists",
            indicatif::HumanCount(count)
        )));
    }
    let mut others = store.tracks()?;
    others.retain(|name| name != store.track_name());
    Ok((!others.is_empty()).then(|| others.join(", ")))
}

fn columns(info: &Info) -> impl Iterator<Item = (&str, String)> {
    info.schema
        .fields()
        .iter()
        .map(|field| (field.name().as_str(), describe_type(field.data_type())))
}

/// Describes the vector columns. A track's only one needs no name.
fn vectors(info: &Info) -> Option<String> {
    let describe = |it: &VectorInfo| {
        let name = if info.vectors.len() > 1 { format!("{}: ", it.name) } else { String::new() };
        let precision = if it.precision == Default::default() {
            String::new()
        } else {
            format!(", as {}", it.precision)
        };
        let optional = if it.optional { ", optional" } else { "" };
        format!(
            "{name}{}, by {}{precision}{optional}",
            counted(it.dim as u64, "dimension"),
            it.metric
        )
    };
    (!info.vectors.is_empty()).then(|| Vec::from_iter(info.vectors.iter().map(describe)).join("; "))
}

fn vector_record(it: &VectorInfo) -> Value {
    json!({
        "name": it.name,
        "dim": it.dim,
        "metric": it.metric.name(),
        "precision": it.precision.name(),
        "optional": it.optional,
        "embed": it.embed,
        "model": it.model,
        "index": it.algorithm,
    })
}

/// The track's key, and how many rows have yet to be rewritten in its order.
fn order(info: &Info) -> Option<String> {
    let others = info.segments.iter().filter(|it| it.cluster_by != info.cluster_by);
    let key =
        if info.cluster_by.is_empty() { "cell".to_owned() } else { info.cluster_by.join(", ") };
    match others.map(|it| it.rows).sum() {
        0 => (!info.cluster_by.is_empty()).then_some(key),
        rows => Some(format!("{key}, but for {}, until `compact`", counted(rows, "row"))),
    }
}

/// The algorithm of the largest segment's index.
fn index(info: &Info) -> Option<&str> {
    largest(info)?.algorithm.as_deref()
}

fn largest(info: &Info) -> Option<&SegmentInfo> {
    info.segments.iter().max_by_key(|segment| segment.rows)
}

fn balance(index: &IndexInfo) -> String {
    let IndexInfo { occupied, cells, median_rows, most_rows, imbalance, .. } = index;
    format!(
        "{occupied} of {cells} cells hold rows: median {median_rows}, most {most_rows}, imbalance {imbalance:.2}"
    )
}

/// Describes the first points of the recall curve that reach 0.8, 0.9, 0.95 and 0.99.
fn curve(index: &IndexInfo) -> Option<String> {
    let passing = |least| index.curve.iter().find(|(_, recall)| *recall >= least);
    let mut points: Vec<_> = [0.8, 0.9, 0.95, 0.99].into_iter().filter_map(passing).collect();
    points.dedup();
    let point = |(probes, recall): &(u32, f32)| {
        format!("{recall:.3} at {}", counted((*probes).into(), "probe"))
    };
    (!points.is_empty()).then(|| points.into_iter().map(point).collect::<Vec<_>>().join(", "))
}

fn segment_row((number, segment): (u32, &SegmentInfo)) -> Value {
    let index = segment.index.as_ref();
    json!({
        "segment": number,
        "rows": segment.rows,
        "hidden": segment.hidden,
        "size": size(segment.bytes),
        "cells": index.map(|it| it.cells),
        "imbalance": index.map(|it| format!("{:.2}", it.imbalance)),
        "probes": index.and_then(|it| it.probes),
    })
}

/// A segment's full description, for JSON Lines and CSV.
fn layout(segment: &SegmentInfo) -> Value {
    let index = segment.index.as_ref();
    json!({
        "rows": segment.rows,
        "hidden": segment.hidden,
        "tombstones": segment.tombstones,
        "cluster_by": segment.cluster_by,
        "bytes": segment.bytes,
        "algorithm": segment.algorithm,
        "address": index.map(|it| &it.address),
        "parent": index.and_then(|it| it.parent.as_ref()),
        "modality": index.map(|it| &it.modality),
        "cells": index.map(|it| it.cells),
        "occupied": index.map(|it| it.occupied),
        "median_rows": index.map(|it| it.median_rows),
        "most_rows": index.map(|it| it.most_rows),
        "imbalance": index.map(|it| it.imbalance),
        "probes": index.and_then(|it| it.probes),
        "curve": index.map(|it| &it.curve),
    })
}
