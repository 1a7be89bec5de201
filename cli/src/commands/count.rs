//! `hashlake count`

use serde_json::json;

use crate::context::Context;
use crate::failure::Result;

/// Print the number of rows
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
    /// Only rows that match this condition, such as "tenant = 'acme'"
    #[arg(long = "where", value_name = "SQL")]
    condition: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let store = context.open(&self.store)?;
        let count = match &self.condition {
            Some(sql) => store.count_where(sql, [])?,
            None => store.count()?,
        };
        context.print_outcome(&count.to_string(), json!({"count": count}))
    }
}
