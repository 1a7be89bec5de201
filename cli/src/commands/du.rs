//! `hashlake du`

use serde_json::json;

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::units::size;

/// Show the live bytes of each branch, and the further bytes in tags, history and garbage
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        if context.at.is_some() {
            return Err(Failure::usage("du counts the whole store, so it takes no --at"));
        }
        let (store, shown) = (context.open(&self.store)?, context.progress("counting"));
        let usage = store.du()?;
        drop(shown);

        let live = usage.branches.iter().map(|(name, bytes)| ("live", Some(name), *bytes));
        let tags = usage.tags.iter().map(|(name, bytes)| ("tag", Some(name), *bytes));
        let rest = [("history", None, usage.history), ("garbage", None, usage.garbage)];
        // Only a table gets a total: a program that sums the records would count it twice.
        let total = context.is_table().then(|| ("total", None, usage.total()));
        context.print_records(live.chain(tags).chain(rest).chain(total).map(
            |(kind, name, bytes)| {
                if context.is_table() {
                    json!({"kind": kind, "name": name.map_or("", |name| name), "size": size(bytes)})
                } else {
                    json!({"kind": kind, "name": name, "bytes": bytes})
                }
            },
        ))
    }
}
