//! `hashlake gc`

use std::time::Duration;

use hashlake::Collection;
use hashlake::face::Given;
use serde_json::json;

use crate::context::Context;
use crate::failure::Result;
use crate::units::{counted, parse_duration, size};

/// Delete the objects that no retained commit needs, in all tracks; safe while others read and write
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
    /// The grace period: keep objects that were written or in use this recently
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = parse_duration)]
    grace: Duration,
    /// Drop untagged history older than this, such as 30d [default: keep it for ever]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    keep: Option<Duration>,
    /// Only count what would be deleted
    #[arg(long)]
    dry_run: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        if context.track.is_some() {
            tracing::warn!("`gc` ignores --track: all tracks share one history");
        }
        let collection = Collection::default().grace(self.grace).dry_run(self.dry_run);
        let (store, shown) = (context.open(&self.store)?, context.progress("collecting"));
        let done = store.gc(collection.given(self.keep, Collection::keep))?;
        drop(shown);

        let (delete, keep) =
            if self.dry_run { ("Would delete", "keep") } else { ("Deleted", "kept") };
        let describe = |objects, bytes| format!("{} ({})", counted(objects, "object"), size(bytes));
        let deleted = describe(done.deleted_objects, done.deleted_bytes);
        let kept = describe(done.kept_objects, done.kept_bytes);
        let record = json!({
            "deleted_objects": done.deleted_objects,
            "deleted_bytes": done.deleted_bytes,
            "kept_objects": done.kept_objects,
            "kept_bytes": done.kept_bytes,
            "dry_run": self.dry_run,
        });
        context.print_outcome(&format!("{delete} {deleted} and {keep} {kept}."), record)
    }
}
