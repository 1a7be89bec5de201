//! `hashlake neural remember`, `context`, `ground` and `lift`

use hashlake::neural::Expression;
use serde_json::json;

use super::Index;
use crate::commands::query::list;
use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::output::print_lines;

/// Add a text to a track that embeds its text, link it to related rows, and publish
#[derive(clap::Args)]
pub struct Remember {
    #[command(flatten)]
    index: Index,
    /// The row's id
    id: String,
    /// Its text
    text: String,
}

impl Remember {
    pub fn run(self, context: &Context) -> Result {
        super::publish(context, &self.index, "writing", |neural| {
            Ok(neural.remember(self.id.as_str(), &self.text).map(drop)?)
        })
    }
}

/// Print the rows related to a text: its best hits, and their neighbours in the graph
#[derive(clap::Args)]
pub struct Around {
    #[command(flatten)]
    index: Index,
    /// The text
    text: String,
    /// The number of hops to follow
    #[arg(long, value_name = "N", default_value_t = 1)]
    depth: usize,
}

impl Around {
    pub fn run(self, context: &Context) -> Result {
        let hits = self.index.open(context)?.context(&self.text, self.depth)?;
        let mut batch = hits.record_batch().clone();
        batch.remove_column(0);
        context.print_batch(&batch)
    }
}

/// Print the vector of a symbolic expression
#[derive(clap::Args)]
pub struct Ground {
    #[command(flatten)]
    index: Index,
    /// Ids and words in nested lists, as JSON, such as '["not", [7, "cache"]]'
    expression: String,
}

impl Ground {
    pub fn run(self, context: &Context) -> Result {
        let expression: Expression = serde_json::from_str(&self.expression).map_err(|_| {
            Failure::usage("an expression is JSON: an integer, a string, or a list of expressions")
        })?;
        let vector = self.index.open(context)?.ground(&expression)?;
        match context.is_table() {
            true => print_lines([format!("{vector:?}")]),
            false => context.print_records([json!({"vector": vector})]),
        }
    }
}

/// Print the symbolic expressions that best match a vector
#[derive(clap::Args)]
pub struct Lift {
    #[command(flatten)]
    index: Index,
    /// The vector, such as '[1,2,3]'
    #[arg(long, value_name = "LIST", allow_hyphen_values = true)]
    vector: String,
    /// The number of expressions to print
    #[arg(short, default_value_t = 10)]
    k: usize,
}

impl Lift {
    pub fn run(self, context: &Context) -> Result {
        let lifted = self.index.open(context)?.lift(&list(&self.vector)?, self.k)?.into_iter();
        context.print_records(
            lifted.map(|(it, score)| json!({"expression": json!(it).to_string(), "score": score})),
        )
    }
}
