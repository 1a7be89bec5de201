//! `hashlake cartridge apply`, `extract` and `git`

use std::path::PathBuf;

use hashlake::cartridge::{Batch, Columns, Extracted};
use hashlake::face::Given;
use serde_json::json;

use super::Memory;
use crate::commands::column_name;
use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::lines::lines;
use crate::units::counted;

/// Apply a file of operations in one commit: all of them, or none
#[derive(clap::Args)]
pub struct Apply {
    #[command(flatten)]
    memory: Memory,
    /// One operation a line, as JSON, or - for standard input
    #[arg(value_name = "OPS.jsonl")]
    file: PathBuf,
    /// The message of the commit and of the transaction
    #[arg(long, short, value_name = "TEXT", default_value = "", hide_default_value = true)]
    message: String,
}

impl Apply {
    pub fn run(self, context: &Context) -> Result {
        let ((name, lines), mut unread) = (lines(&self.file)?, None);
        let in_file = |why: &dyn std::fmt::Display| Failure::new(format!("{name}: {why}"));
        let lines = lines.map_while(|line| line.map_err(|why| unread = Some(why)).ok());
        let batch = Batch::from_lines_on(lines, context.threads.map(Into::into));
        let batch = unread.map_or(batch.map_err(|why| in_file(&why)), Err)?.message(self.message);
        let applied = self.memory.create(context)?.apply(batch).map_err(|error| {
            if error.to_string().starts_with("line ") { in_file(&error) } else { error.into() }
        })?;
        let operations = counted(applied.operations as u64, "operation");
        let sentence = match applied.entities + applied.relationships {
            0 => format!("Nothing changed after {operations}."),
            _ => format!("Applied {operations} as transaction {}.", applied.txn),
        };
        context.print_outcome(&sentence, json!(applied))
    }
}

/// Make an entity of each row that the track has changed since the last time
#[derive(clap::Args)]
pub struct Extract {
    #[command(flatten)]
    memory: Memory,
    /// The entities' type; the row 7 becomes TYPE:7
    #[arg(long = "type", value_name = "TYPE")]
    kind: String,
    /// The columns that are their text
    #[arg(long, value_name = "COL,COL", value_delimiter = ',', value_parser = column_name)]
    text: Vec<String>,
    /// The columns that are their attributes
    #[arg(long, value_name = "COL,COL", value_delimiter = ',', value_parser = column_name)]
    attributes: Vec<String>,
    /// The column that is their time
    #[arg(long, value_name = "COL")]
    time: Option<String>,
    /// An edge to TYPE:VALUE for each value of a column, such as author:written_by:person
    #[arg(long, value_name = "COL:EDGE:TYPE", value_parser = link)]
    link: Vec<[String; 3]>,
}

fn link(text: &str) -> std::result::Result<[String; 3], &'static str> {
    match Vec::from_iter(text.rsplitn(3, ':'))[..] {
        [kind, edge, column] => Ok([column, edge, kind].map(str::to_owned)),
        _ => Err("write it as author:written_by:person"),
    }
}

impl Extract {
    pub fn run(self, context: &Context) -> Result {
        let columns = Columns::new(&self.kind).text(self.text).attributes(self.attributes);
        let columns = columns.given(self.time, Columns::time);
        let columns =
            self.link.iter().fold(columns, |it, [column, edge, kind]| it.link(column, edge, kind));
        let cartridge = context.open(&self.memory.store)?.cartridge(&self.memory.name);
        report(context, cartridge.extract(&self.kind, columns)?, "row")
    }
}

/// Read the new commits of a git repository into files, people and commits
#[derive(clap::Args)]
pub struct Git {
    #[command(flatten)]
    memory: Memory,
    /// A folder of the repository
    #[arg(default_value = ".")]
    repository: PathBuf,
}

impl Git {
    pub fn run(self, context: &Context) -> Result {
        report(context, self.memory.create(context)?.extract_git(&self.repository)?, "commit")
    }
}

fn report(context: &Context, extracted: Extracted, noun: &str) -> Result {
    let Extracted { inputs, operations, transactions, .. } = extracted;
    let record = json!({"inputs": inputs, "operations": operations, "transactions": transactions});
    context.print_outcome(&format!("Took in {}.", counted(inputs as u64, noun)), record)
}
