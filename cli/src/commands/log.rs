//! `hashlake log`

use hashlake::Commit;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Result;

/// List a branch's commits, newest first
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
    /// Print at most this many commits
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<usize>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let commits = context.open(&self.store)?.log()?.take(self.limit.unwrap_or(usize::MAX));
        context.stream_records(
            &["commit", "time", "author", "message"],
            commits.map(|commit| Ok(record(&commit?))),
        )
    }
}

pub fn record(commit: &Commit) -> Value {
    json!({
        "commit": commit.id.to_string(),
        "time": humantime::format_rfc3339_micros(commit.time).to_string(),
        "author": commit.author,
        "message": commit.message,
    })
}
