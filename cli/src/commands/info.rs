//! `hashlake info`

use hashlake::Info;
use hashlake_columns::describe_type;
use serde_json::{Map, Value, json};

use crate::context::Context;
use crate::failure::Result;
use crate::output::print_lines;
use crate::units::{counted, size};

/// Describe a track: its rows, columns, index and size
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let store = context.open(&self.store)?;
        let (info, tracks) = (store.info()?, store.tracks()?);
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
                "bytes": info.bytes,
                "id": info.id,
                "vector": info.vector,
                "time": info.time,
                "keywords": info.keywords,
                "embed": info.embed,
                "model": info.model,
                "columns": columns,
                "tracks": tracks,
            })]);
        }

        let others: Vec<&str> =
            tracks.iter().map(String::as_str).filter(|&name| name != store.track_name()).collect();
        let segments = counted(info.segments.len() as u64, "segment");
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
            ("model", info.model.clone()),
            ("size", Some(format!("{} in {segments}", size(info.bytes)))),
            ("other tracks", (!others.is_empty()).then(|| others.join(", "))),
        ];
        print_lines(
            facts.iter().filter_map(|(label, fact)| Some(format!("{label:13} {}", fact.as_ref()?))),
        )?;
        if info.schema.fields().is_empty() {
            return Ok(());
        }
        print_lines([""])?;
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

fn columns(info: &Info) -> impl Iterator<Item = (&str, String)> {
    info.schema
        .fields()
        .iter()
        .map(|field| (field.name().as_str(), describe_type(field.data_type())))
}

/// The algorithm of the largest segment's index.
fn index(info: &Info) -> Option<&str> {
    info.segments.iter().max_by_key(|segment| segment.rows)?.algorithm.as_deref()
}
