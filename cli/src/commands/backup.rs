//! `hashlake copy` and `hashlake recover`

use hashlake::blocking::Store;
use hashlake::{ConnectOptions, Copied, Recovered};
use serde_json::json;

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::output::print_lines;
use crate::units::{counted, size};

/// Copy a store, or with --at one commit of it; a repeated copy sends only what is new
#[derive(clap::Args)]
pub struct CopyArgs {
    /// A folder or a URL
    store: String,
    /// A folder or a URL that holds no store, or an earlier copy of this one
    #[arg(value_name = "DEST")]
    destination: String,
}

/// Rebuild a store's missing or damaged head, and report what may be lost
#[derive(clap::Args)]
pub struct RecoverArgs {
    /// A folder or a URL
    store: String,
    /// Only report what would be recovered
    #[arg(long)]
    dry_run: bool,
}

impl CopyArgs {
    pub fn run(self, context: &Context) -> Result {
        if context.track.is_some() || context.branch.is_some() && context.at.is_none() {
            return Err(Failure::usage(
                "a copy holds every track and branch, or all of one commit",
            )
            .hint("--at BRANCH copies the tip of one branch"));
        }
        let (store, shown) = (context.open(&self.store)?, context.progress("copying"));
        let Copied { commit, sent_objects, sent_bytes, present_objects, .. } =
            store.copy(&self.destination, &ConnectOptions::default())?;
        drop(shown);

        let (sent, bytes) = (counted(sent_objects, "object"), size(sent_bytes));
        let sentence = format!(
            "Copied commit {commit}: sent {sent} ({bytes}), and found {present_objects} there."
        );
        let record = json!({
            "commit": commit.to_string(),
            "sent_objects": sent_objects,
            "sent_bytes": sent_bytes,
            "present_objects": present_objects,
        });
        context.print_outcome(&sentence, record)
    }
}

impl RecoverArgs {
    pub fn run(self, context: &Context) -> Result {
        let shown = context.progress("recovering");
        let Recovered { commit, branches, tags, losses, .. } =
            Store::recover(&self.store, &ConnectOptions::default(), self.dry_run)?;
        drop(shown);

        if !context.is_table() {
            return context.print_records([json!({
                "commit": commit.to_string(),
                "branches": branches,
                "tags": tags,
                "losses": losses,
                "dry_run": self.dry_run,
            })]);
        }
        let verb = if self.dry_run { "Would recover" } else { "Recovered" };
        let mut lines = vec![format!("{verb} the head, with main at commit {commit}.")];
        for (kind, names) in [("Other branches", branches), ("Tags", tags)] {
            lines.extend((!names.is_empty()).then(|| format!("{kind}: {}", names.join(", "))));
        }
        lines.extend(losses.is_empty().then(|| "Nothing is lost.".to_owned()));
        print_lines(lines.into_iter().chain(losses))
    }
}
