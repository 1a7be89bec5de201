//! `hashlake merge`

use hashlake::face::{Given, SIDES};
use hashlake::{ErrorKind, MemoryConflict, MergeConflict, MergeOptions, Prefer};
use serde_json::{Value, json};

use super::diff::id_value;
use super::ingest::one_of;
use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::units::counted;

/// Bring another branch's changes into --branch, in one commit
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
    /// The branch to take changes from
    #[arg(value_name = "BRANCH")]
    from: String,
    /// Which side wins when both branches changed a row or a memory's item [default: fail]
    #[arg(long, value_parser = one_of(SIDES), value_name = "SIDE")]
    prefer: Option<Prefer>,
    /// Only list the rows and memory items that both branches changed
    #[arg(long)]
    dry_run: bool,
    /// Use this commit as the merge base, if gc has deleted the real one
    #[arg(long, value_name = "REV")]
    base: Option<String>,
    /// The commit's message
    #[arg(long, short, value_name = "TEXT")]
    message: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let prefer = self.prefer;
        let options = MergeOptions::new()
            .given(prefer, MergeOptions::prefer)
            .given(self.message, MergeOptions::message)
            .given(self.base, MergeOptions::base)
            .dry_run(self.dry_run);
        let (store, shown) = (context.open(&self.store)?, context.progress("merging"));
        let merged = store.merge(&self.from, &options).map_err(|error| match error.kind() {
            ErrorKind::Conflict if prefer.is_none() => Failure::from(error).hint(
                "--dry-run lists the conflicts; --prefer ours or --prefer theirs settles them",
            ),
            ErrorKind::NotFound if error.hint().is_some() => {
                Failure::from(error)
                    .hint("--base REV names a kept commit that stands for what the two share; `hashlake diff STORE REV BRANCH` shows what each branch then counts as having changed")
            }
            _ => error.into(),
        })?;
        drop(shown);

        merged.skipped.iter().for_each(|skipped| tracing::warn!("{skipped}"));
        let in_memories = merged.memory_conflicts.into_iter().map(memory_record);
        let conflicts: Vec<Value> =
            merged.conflicts.into_iter().map(record).chain(in_memories).collect();
        let count = counted(conflicts.len() as u64, "conflict");
        let (from, into) = (&self.from, store.branch_name());
        let sentence = match merged.commit {
            _ if self.dry_run && !(conflicts.is_empty() && context.is_table()) => {
                return context.print_records(conflicts);
            }
            _ if self.dry_run => "Nothing conflicts.".to_owned(),
            None => format!("Merged nothing: {into} has all of {from} already."),
            Some(commit) if conflicts.is_empty() => {
                format!("Merged {from} into {into} in commit {commit}.")
            }
            Some(commit) => {
                let winner = if prefer == Some(Prefer::Ours) { into } else { from };
                format!(
                    "Merged {from} into {into} in commit {commit}, settling {count} for {winner}."
                )
            }
        };
        let commit = merged.commit.map(|commit| commit.to_string());
        context.print_outcome(&sentence, json!({"commit": commit, "conflicts": conflicts}))
    }
}

fn record(conflict: MergeConflict) -> Value {
    json!({"track": conflict.track, "id": conflict.id.map(id_value)})
}

fn memory_record(conflict: MemoryConflict) -> Value {
    json!({"memory": conflict.memory, "key": conflict.key})
}
