//! `hashlake reindex`

use hashlake::face::{Given, IndexSettings};
use hashlake::{Reindex, Reindexed};
use serde_json::json;

use super::ingest::Indexing;
use crate::context::Context;
use crate::failure::Result;
use crate::units::counted;

/// Train a new index and rewrite the rows under it, while others read and write
///
/// The track remembers the settings given here. `--index auto` forgets them all.
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
    /// Reindex incrementally: split large cells, merge small ones, and rewrite only their rows
    #[arg(long, conflicts_with_all = ["index", "cells", "tables", "replicate_probes"])]
    step: bool,
    /// The vector column whose index this is for [default: the track's first]
    #[arg(long, value_name = "COL")]
    using: Option<String>,
    #[command(flatten)]
    indexing: Indexing,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let how =
            IndexSettings::from(self.indexing).reindex(self.step).given(self.using, Reindex::using);
        let shown = context.progress("reindexing");
        let Reindexed { rows, split, merged, .. } = context.open(&self.store)?.reindex(&how)?;
        drop(shown);
        let sentence = match (self.step, counted(rows, "row")) {
            (false, rows) => format!("Reindexed {rows}."),
            (true, _) if rows == 0 => "Changed nothing: no cell is heavy or light.".to_owned(),
            (true, rows) => {
                format!(
                    "Split {} and merged {merged}, moving {rows}.",
                    counted(split as u64, "cell")
                )
            }
        };
        context.print_outcome(&sentence, json!({"rows": rows, "split": split, "merged": merged}))
    }
}
