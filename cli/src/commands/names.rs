//! `hashlake branch` and `hashlake tag`

use hashlake::Name;
use serde_json::{Map, Value, json};

use crate::context::Context;
use crate::failure::Result;

/// List the branches, or create one at the tip of --branch or at --at
#[derive(clap::Args)]
pub struct BranchArgs {
    /// A folder or a URL
    store: String,
    /// The branch to create
    name: Option<String>,
    /// Delete the branch instead
    #[arg(long, short, requires = "name")]
    delete: bool,
}

/// List the tags, or tag the tip of --branch or the commit at --at
#[derive(clap::Args)]
pub struct TagArgs {
    /// A folder or a URL
    store: String,
    /// The tag to create; gc keeps its commit for as long as the tag exists
    name: Option<String>,
    /// Delete the tag instead
    #[arg(long, short, requires = "name")]
    delete: bool,
}

impl BranchArgs {
    pub fn run(self, context: &Context) -> Result {
        let store = context.open(&self.store)?;
        let Some(name) = &self.name else { return list(context, "branch", store.branches()?) };
        if self.delete {
            store.delete_branch(name)?;
            return deleted(context, "branch", name);
        }
        let commit = store.create_branch(name)?.commit_id()?.to_string();
        let sentence = format!("Started the branch {name} at commit {commit}.");
        context.print_outcome(&sentence, json!({"branch": name, "commit": commit}))
    }
}

impl TagArgs {
    pub fn run(self, context: &Context) -> Result {
        let store = context.open(&self.store)?;
        let Some(name) = &self.name else { return list(context, "tag", store.tags()?) };
        if self.delete {
            store.delete_tag(name)?;
            return deleted(context, "tag", name);
        }
        let commit = store.create_tag(name)?.to_string();
        let sentence = format!("Tagged commit {commit} as {name}.");
        context.print_outcome(&sentence, json!({"tag": name, "commit": commit}))
    }
}

fn list(context: &Context, kind: &str, names: Vec<Name>) -> Result {
    context.print_records(names.into_iter().map(|Name { name, commit, .. }| {
        let mut record = Map::from_iter([(kind.to_owned(), name.into())]);
        record.extend(super::log::record(&commit).as_object().cloned().unwrap_or_default());
        Value::from(record)
    }))
}

fn deleted(context: &Context, kind: &str, name: &str) -> Result {
    let sentence = format!("Deleted the {kind} {name}.");
    context.print_outcome(&sentence, json!({kind: name, "deleted": true}))
}
