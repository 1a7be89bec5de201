//! `hashlake get`

use std::collections::HashSet;

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_schema::DataType;
use hashlake::blocking::Store;

use crate::context::Context;
use crate::failure::{Failure, Result};

/// Print the rows with these ids, vectors included
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
    /// The ids of the rows; an id with no row gets a warning
    #[arg(value_name = "ID", required = true, allow_negative_numbers = true)]
    ids: Vec<String>,
    /// Only the id and these columns
    #[arg(long, value_name = "COL,COL", value_delimiter = ',', value_parser = super::column_name)]
    select: Option<Vec<String>>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let (store, ids) = (context.open(&self.store)?, self.ids.iter().map(String::as_str));
        let rows = match &self.select {
            Some(columns) => store.get_columns(ids, columns)?,
            None => store.get(ids)?,
        };
        if rows.num_rows() < self.ids.len() {
            count_rows(&store, &self.ids)?;
        }
        context.print_batch(&rows)
    }
}

/// Counts the rows that have these ids, and warns of each id that has none.
pub fn count_rows(store: &Store, ids: &[String]) -> Result<u64> {
    let found: RecordBatch = store.get_columns(ids.iter().map(String::as_str), [""; 0])?;
    let as_text = found.columns().first().map(|ids| arrow_cast::cast(ids, &DataType::Utf8));
    let as_text = as_text.transpose().map_err(Failure::new)?;
    let found: HashSet<&str> =
        as_text.iter().flat_map(|ids| ids.as_string::<i32>()).flatten().collect();
    for id in ids.iter().filter(|id| !found.contains(id.as_str())) {
        tracing::warn!("there is no row with the id {id:?}");
    }
    Ok(found.len() as u64)
}
