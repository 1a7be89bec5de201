//! `hashlake info`

use hashlake::blocking::Store;
use hashlake::{IndexInfo, Info, SegmentInfo};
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
            (
                "vectors",
                (info.dim > 0).then(|| {
                    format!("{}, by {}", counted(info.dim as u64, "dimension"), info.metric)
                }),
            ),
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
        let roles = [
            ("id", &info.id),
            ("vector", &info.vector),
            ("time", &info.time),
            ("keywords", &info.keywords),
            ("embedded", &info.embed),
        ];
        context.print_records(columns(&info).map(|(name, kind)| {
            let own = roles.iter().filter(|(_, column)| column.as_deref() == Some(name));
            let role = own.map(|(role, _)| *role).collect::<Vec<_>>().join(", ");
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
