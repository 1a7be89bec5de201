//! `hashlake scan`

use std::path::PathBuf;

use hashlake::Scan;
use hashlake::face::Given;

use super::Rows;
use crate::context::Context;
use crate::failure::Result;
use crate::log;
use crate::units::counted;

/// Print a track's rows, or write them to a file
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
    #[command(flatten)]
    rows: Rows,
    /// Only rows of this time or later, such as 2026-03-01 or 2026-03-01T12:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Only rows before this time
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// Sort the rows, as in 'at desc' or 'tenant, at desc'; nulls come last
    #[arg(long, value_name = "ORDER")]
    order_by: Option<String>,
    /// At most this many rows
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Only a uniform sample of this many of the matching rows
    #[arg(long, value_name = "N")]
    sample: Option<u64>,
    /// The seed of that sample; the same seed and ids give the same rows
    #[arg(long, value_name = "N", default_value_t = 0, requires = "sample")]
    seed: u64,
    /// Write a .parquet, .arrow, .jsonl, .json, .csv, .tsv or .npy file; add .gz or .zst to compress it
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let scan = Scan::new()
            .given(self.rows.condition, |scan, sql| scan.filter(sql, []))
            .given(self.rows.select, Scan::select)
            .given(self.since, Scan::since)
            .given(self.until, Scan::until)
            .given(self.order_by, Scan::order_by)
            .given(self.limit, Scan::limit)
            .given(self.sample, |scan, rows| scan.sample(rows, self.seed));
        let store = context.open(&self.store)?;
        let Some(path) = self.output.filter(|path| path != "-") else {
            let batches = store.scan(&scan)?;
            let mut writer = context.writer(batches.schema())?;
            for batch in batches {
                writer.write(&batch?)?;
            }
            return Ok(writer.finish()?);
        };
        let shown = context.progress("writing");
        let rows = store.export(&scan, &path, context.format.map(Into::into))?;
        drop(shown);
        if !context.quiet {
            log::line(&format!("Wrote {} to {path:?}.", counted(rows, "row")));
        }
        Ok(())
    }
}
