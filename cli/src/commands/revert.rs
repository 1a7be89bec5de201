//! `hashlake revert`

use serde_json::json;

use crate::context::Context;
use crate::failure::{Failure, Result};

/// Restore every track and memory to a revision, in a new commit
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
    /// A commit, a branch, a tag or a time
    #[arg(value_name = "REV")]
    revision: String,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        if context.track.is_some() {
            return Err(Failure::usage("revert puts back the whole branch, and takes no --track"));
        }
        let commit = context.open(&self.store)?.revert(&self.revision)?;
        let sentence = format!("Reverted to {} in commit {commit}.", self.revision);
        context.print_outcome(&sentence, json!({"commit": commit.to_string()}))
    }
}
