//! `hashlake diff` and `hashlake follow`

use std::time::Duration;

use hashlake::{Difference, Id};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::output::{Format, stream_json};
use crate::units::parse_duration;

/// List the rows and memories that were added, changed or removed between two revisions
#[derive(clap::Args)]
pub struct DiffArgs {
    /// A folder or a URL
    store: String,
    /// A commit, a branch, a tag or a time
    #[arg(value_name = "FROM")]
    from: String,
    /// Another
    #[arg(value_name = "TO")]
    to: String,
}

/// Print each change as it is committed, in JSON Lines, starting after the tip or after --at
#[derive(clap::Args)]
pub struct FollowArgs {
    /// A folder or a URL
    store: String,
    /// How often to look for new commits
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_duration)]
    every: Duration,
    /// Stop after this many commits
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<usize>,
    /// End each commit with a line of its own, even a commit that has no change to print
    #[arg(long)]
    ends: bool,
}

impl DiffArgs {
    pub fn run(self, context: &Context) -> Result {
        let differences = context.open(&self.store)?.diff(&self.from, &self.to)?;
        context.stream_records(&["change", "track", "id", "memory"], records(context, differences))
    }
}

impl FollowArgs {
    pub fn run(self, context: &Context) -> Result {
        if context.format.is_some_and(|format| format != Format::Jsonl) {
            return Err(Failure::usage("follow prints only JSON Lines"));
        }
        let updates = context.open(&self.store)?.follow(self.every)?;
        for update in updates.take(self.limit.unwrap_or(usize::MAX)) {
            let update = update?;
            let end = self.ends.then(|| Ok(json!({"change": "end"})));
            let mut lines = records(context, update.changes_blocking()).chain(end).peekable();
            let label = |mut line: Value, is_last: bool| {
                line["commit"] = update.commit.id.to_string().into();
                if is_last {
                    line["end"] = true.into();
                }
                line
            };
            stream_json(std::iter::from_fn(|| {
                Some(lines.next()?.map(|line| label(line, lines.peek().is_none())))
            }))?;
        }
        Ok(())
    }
}

/// One record for each row and memory, or for each row of `--track` if that is given.
fn records(
    context: &Context,
    differences: impl Iterator<Item = hashlake::Result<Difference>>,
) -> impl Iterator<Item = Result<Value>> {
    let only = context.track.as_ref();
    differences.flat_map(move |difference| match difference {
        Ok(Difference::Rows { track, kind, ids, .. }) if only.is_none_or(|only| *only == track) => {
            let record =
                |id| Ok(json!({"change": kind.to_string(), "track": track, "id": id_value(id)}));
            ids.into_iter().map(record).collect()
        }
        Ok(Difference::Memory { name, kind, .. }) if only.is_none() => {
            vec![Ok(json!({"change": kind.to_string(), "memory": name}))]
        }
        Ok(_) => Vec::new(),
        Err(error) => vec![Err(error.into())],
    })
}

pub fn id_value(id: Id) -> Value {
    match id {
        Id::Integer(number) => number.into(),
        Id::Text(text) => text.into(),
    }
}
