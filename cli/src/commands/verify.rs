//! `hashlake verify`

use hashlake::{Damage, Verified};
use serde_json::json;

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::output::print_lines;
use crate::units::{counted, size};

/// How many damaged objects the error message names. Standard output lists them all.
const NAMED: usize = 5;

/// Check every object of every retained commit against its hash
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let (store, shown) = (context.open(&self.store)?, context.progress("verifying"));
        let Verified { commits, objects, bytes, damage, .. } = store.verify()?;
        drop(shown);

        let all = counted(objects, "object");
        if damage.is_empty() {
            let sentence =
                format!("Verified {all} ({}) of {}.", size(bytes), counted(commits, "commit"));
            let record = json!({"commits": commits, "objects": objects, "bytes": bytes});
            return context.print_outcome(&sentence, record);
        }
        let printed = if context.is_table() {
            print_lines(damage.iter().map(|it| format!("{} is {}", it.key, it.fault)))
        } else {
            let record = |it: &Damage| json!({"object": it.key, "fault": it.fault.to_string()});
            context.print_records(damage.iter().map(record))
        };
        // Ignore a closed pipe, which would exit with 0: damage must always fail the command.
        drop(printed);
        let named: Vec<_> = damage.iter().take(NAMED).map(|it| it.key.as_str()).collect();
        let more = if damage.len() > NAMED { ", and more" } else { "" };
        Err(Failure::new(format!(
            "{} of {all} damaged or missing: {}{more}",
            damage.len(),
            named.join(", ")
        ))
        .hint(
            "put them back from a copy of the store, or revert to a commit that does not need them",
        ))
    }
}
