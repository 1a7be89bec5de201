//! `hashlake delete`

use serde_json::json;

use super::get::count_rows;
use crate::context::Context;
use crate::failure::Result;
use crate::units::counted;

/// Delete rows in one commit; earlier commits keep them
#[derive(clap::Args)]
#[command(override_usage = "hashlake delete <STORE> <ID... | --where SQL> [OPTIONS]")]
pub struct Args {
    /// A folder or a URL
    store: String,
    /// The ids of the rows
    #[arg(value_name = "ID", required_unless_present = "condition", allow_negative_numbers = true)]
    ids: Vec<String>,
    /// Delete the rows that match this condition, such as "lang = 'en' AND year < 2020"
    #[arg(long = "where", value_name = "SQL", conflicts_with = "ids")]
    condition: Option<String>,
    /// The commit's message
    #[arg(long, short, value_name = "TEXT")]
    message: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let (store, shown) = (context.open(&self.store)?, context.progress("deleting"));
        let mut transaction = store.transaction();
        transaction.message(self.message.unwrap_or_default());
        let mut present = None;
        match &self.condition {
            Some(sql) => transaction.delete_where(sql, [])?,
            None => {
                transaction.delete(self.ids.iter().map(String::as_str))?;
                present = Some(count_rows(&store, &self.ids)?);
            }
        }
        let written = transaction.commit()?;
        drop(shown);

        let (commit, deleted) = (written.commit, present.unwrap_or(written.deleted));
        let sentence = match deleted {
            0 => "Deleted nothing: no row matched.".to_owned(),
            _ => format!("Deleted {} in commit {commit}.", counted(deleted, "row")),
        };
        context.print_outcome(&sentence, json!({"commit": commit.to_string(), "deleted": deleted}))
    }
}
