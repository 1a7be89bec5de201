//! `hashlake tracks`

use serde_json::json;

use crate::context::Context;
use crate::failure::Result;

/// List a store's tracks, or drop or rename one
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
    /// Remove this track in a new commit; earlier commits keep it
    #[arg(long, value_name = "NAME", conflicts_with = "rename")]
    drop: Option<String>,
    /// Give a track another name in a new commit
    #[arg(long, num_args = 2, value_names = ["OLD", "NEW"], action = clap::ArgAction::Set)]
    rename: Option<Vec<String>>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let store = context.open(&self.store)?;
        if let Some(name) = &self.drop {
            let commit = store.drop_track(name)?.to_string();
            let sentence = format!("Dropped the track {name} in commit {commit}.");
            let record = json!({"track": name, "dropped": true, "commit": commit});
            return context.print_outcome(&sentence, record);
        }
        if let Some([old, new]) = self.rename.as_deref() {
            let commit = store.rename_track(old, new)?.to_string();
            let sentence = format!("Renamed the track {old} to {new} in commit {commit}.");
            let record = json!({"track": new, "renamed_from": old, "commit": commit});
            return context.print_outcome(&sentence, record);
        }
        context.print_records(store.tracks()?.into_iter().map(|name| json!({"track": name})))
    }
}
