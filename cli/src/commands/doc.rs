//! `hashlake doc`

use std::path::{Path, PathBuf};

use chrono::{DateTime, SecondsFormat};
use hashlake::blocking::{Documents, Store, Transaction};
use hashlake::document::{Document, Filter, MAX_VALUE_BYTES, Order, Query, Value, ValueType};
use hashlake::face::Given;
use hashlake_files::batch_from_json;
use serde_json::value::RawValue;
use serde_json::{Value as Json, json};

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::lines::{json_lines, lines, parse};
use crate::output::Format;
use crate::units::counted;

/// A listing in key order is read in pages, whose size doubles from the first value to the second.
const PAGES: (usize, usize) = (1 << 10, 1 << 16);

/// Store JSON documents by key, with the history of each
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Store a document under a key
    Put {
        #[command(flatten)]
        memory: Memory,
        /// The document's key
        key: String,
        /// Its value, or - for standard input
        #[arg(allow_negative_numbers = true)]
        json: String,
        /// The commit's message
        #[arg(long, short, value_name = "TEXT")]
        message: Option<String>,
    },
    /// Put many documents in one commit
    Import {
        #[command(flatten)]
        memory: Memory,
        /// Lines of JSON with `key` and `value`, as `list` prints them, or - for standard input
        file: PathBuf,
        /// The commit's message
        #[arg(long, short, value_name = "TEXT")]
        message: Option<String>,
    },
    /// Print one document
    Get {
        #[command(flatten)]
        memory: Memory,
        /// The document's key
        key: String,
        /// Read it as it was just after this event (the number of a write)
        #[arg(long, value_name = "N")]
        at_event: Option<u64>,
    },
    /// Print documents in key order
    List {
        #[command(flatten)]
        memory: Memory,
        #[command(flatten)]
        choice: Choice,
    },
    /// Delete documents in one commit; their history stays
    Delete {
        #[command(flatten)]
        memory: Memory,
        /// The documents' keys
        #[arg(value_name = "KEY", required = true)]
        keys: Vec<String>,
        /// The commit's message
        #[arg(long, short, value_name = "TEXT")]
        message: Option<String>,
    },
    /// Print every write to a key, starting with the one that won
    Why {
        #[command(flatten)]
        memory: Memory,
        /// The document's key
        key: String,
    },
}

#[derive(clap::Args)]
struct Memory {
    /// A folder or a URL
    store: String,
    /// The name of the memory
    name: String,
}

#[derive(clap::Args)]
struct Choice {
    /// Only keys that start with this
    #[arg(long, value_name = "P")]
    prefix: Option<String>,
    /// Read them as they were just after this event (the number of a write)
    #[arg(long, value_name = "N")]
    at_event: Option<u64>,
    /// Only values of this type: null, bool, integer, float, string, bytes, list, map or ref
    #[arg(long = "type", value_name = "TYPE")]
    value_type: Option<ValueType>,
    /// Print the most recently written first
    #[arg(long)]
    newest: bool,
    /// Print at most this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        match self.command {
            Command::Put { memory, key, json, message } => {
                let value = parse_value(json)?;
                let mut transaction = context.create(&memory.store)?.transaction();
                transaction.put_document(&memory.name, &key, value)?;
                let done = format!("Put {key:?}");
                memory.commit(context, transaction, message, &done, ("key", json!(key)))
            }
            Command::Import { memory, file, message } => {
                let (name, lines) = json_lines(&file)?;
                let mut transaction = context.create(&memory.store)?.transaction();
                let count = import(&mut transaction, &memory.name, &name, lines)?;
                let done = format!("Put {}", counted(count, "document"));
                memory.commit(context, transaction, message, &done, ("documents", json!(count)))
            }
            Command::Get { memory, key, at_event } => {
                let documents = memory.existing(&context.open(&memory.store)?)?;
                let found = match at_event {
                    Some(event) => documents.get_at(&key, event)?,
                    None => documents.get(&key)?,
                };
                let found = found.ok_or_else(|| memory.lacks(&key))?;
                context.print_records([record(context, &found)])
            }
            Command::List { memory, choice } => {
                choice.print(context, &memory.existing(&context.open(&memory.store)?)?)
            }
            Command::Delete { memory, mut keys, message } => {
                let store = context.open(&memory.store)?;
                let (documents, mut transaction) = (memory.existing(&store)?, store.transaction());
                keys.sort();
                keys.dedup();
                let mut count = 0;
                for key in &keys {
                    if documents.get(key)?.is_some() {
                        transaction.delete_document(&memory.name, key)?;
                        count += 1;
                    }
                }
                let done = format!("Deleted {}", counted(count, "document"));
                memory.commit(context, transaction, message, &done, ("deleted", json!(count)))
            }
            Command::Why { memory, key } => {
                let history = memory.existing(&context.open(&memory.store)?)?.why(&key)?;
                if history.is_empty() {
                    return Err(memory.lacks(&key));
                }
                context.print_records(history.into_iter().map(|write| {
                    json!({
                        "key": write.key,
                        "event": write.event,
                        "operation": write.operation.to_string(),
                        "branch": write.branch,
                        "time": time(write.time),
                        "hash": write.hash.map(|hash| hash.to_string()),
                    })
                }))
            }
        }
    }
}

impl Memory {
    /// Opens a memory that must exist. The library reads an unknown one as empty, but on the
    /// command line it is most likely a typo.
    fn existing(&self, store: &Store) -> Result<Documents> {
        if store.memories()?.iter().any(|memory| memory.name == self.name) {
            return Ok(store.documents(&self.name));
        }
        Err(Failure::new(format!("there is no memory {:?}", self.name))
            .hint("`hashlake memories STORE` lists them"))
    }

    fn lacks(&self, key: &str) -> Failure {
        Failure::new(format!("the memory {:?} has no document {key:?}", self.name))
    }

    fn commit(
        &self,
        context: &Context,
        mut transaction: Transaction,
        message: Option<String>,
        done: &str,
        (field, value): (&str, Json),
    ) -> Result {
        transaction.message(message.unwrap_or_else(|| format!("{done} in {:?}", self.name)));
        let written = transaction.commit()?;
        let (commit, event) = (written.commit.to_string(), written.events.get(&self.name));
        let sentence = match event {
            Some(event) => format!("{done} at event {event}, in commit {commit}."),
            None => format!("{done}."),
        };
        context.print_outcome(&sentence, json!({"commit": commit, field: value, "event": event}))
    }
}

impl Choice {
    fn print(self, context: &Context, documents: &Documents) -> Result {
        let query = Query::new()
            .given(self.prefix, Query::prefix)
            .given(self.at_event, Query::at_event)
            .given(self.value_type.map(Filter::TypeEquals), Query::filter)
            .given(self.newest.then_some(Order::Newest), Query::order_by);
        let mut left = self.limit.unwrap_or(usize::MAX);
        let (mut size, mut after) = (if self.newest { left } else { PAGES.0 }, None);
        let mut writer = None;
        while left > 0 {
            let limit = size.min(left);
            let page = documents.query(&query.clone().given(after, Query::filter).limit(limit))?;
            let Some(last) = page.last() else { break };
            let records = page.iter().map(|document| record(context, document));
            if context.format == Some(Format::Jsonl) {
                context.print_records(records)?;
            } else {
                let batch = batch_from_json(&records.collect::<Vec<_>>())?;
                match &mut writer {
                    Some(writer) => writer,
                    None => writer.insert(context.writer(batch.schema())?),
                }
                .write(&batch)?;
            }
            left = if page.len() < limit { 0 } else { left - limit };
            size = size.saturating_mul(2).min(PAGES.1);
            after = Some(Filter::KeyAfter(last.key.clone()));
        }
        Ok(writer.map_or(Ok(()), hashlake_files::Writer::finish)?)
    }
}

/// In a table or in CSV, a value is JSON text, since a column has one type and documents do not.
fn record(context: &Context, document: &Document) -> Json {
    let nested = |json: Json| match context.format {
        Some(Format::Jsonl) => json,
        _ => json.to_string().into(),
    };
    let Document { key, value, event, .. } = document;
    let mut record = json!({"key": key, "value": nested(value.to_json()), "event": event});
    if !context.is_table() {
        record["hash"] = document.hash.to_string().into();
        record["version"] = nested(json!(document.version));
        record["time"] = time(document.time).into();
    }
    record
}

fn time(micros: i64) -> String {
    let time = DateTime::from_timestamp_micros(micros).unwrap_or_default();
    time.to_rfc3339_opts(SecondsFormat::Micros, true)
}

fn parse_value(mut json: String) -> Result<Value> {
    if json == "-" {
        json.clear();
        for line in lines(Path::new("-"))?.1 {
            json.extend([line?.as_str(), "\n"]);
            // Stop unbounded input. A valid value is far smaller, even when indented or escaped.
            if json.len() > 16 * MAX_VALUE_BYTES {
                return Err(Failure::new("the value is too large: store it as a blob"));
            }
        }
    }
    Value::parse_json(&json).map_err(|why| match json.trim_start().chars().next() {
        Some(first) if first.is_alphabetic() => {
            Failure::new(why).hint("text needs double quotes inside the shell's: '\"like this\"'")
        }
        _ => Failure::new(why),
    })
}

fn import(
    transaction: &mut Transaction,
    memory: &str,
    file: &str,
    lines: impl Iterator<Item = Result<(usize, String)>>,
) -> Result<u64> {
    #[derive(serde::Deserialize)]
    #[serde(expecting = "an object with a key and a value")]
    struct Line<'a> {
        key: String,
        #[serde(borrow)]
        value: &'a RawValue,
    }

    let mut put = |line: &str| -> std::result::Result<(), Box<dyn std::error::Error>> {
        let Line { key, value } = parse(line)?;
        Ok(transaction.put_document(memory, &key, Value::parse_json(value.get())?)?)
    };
    let mut count = 0;
    for line in lines {
        let (number, line) = line?;
        put(&line).map_err(|why| Failure::new(format!("{file}: line {number}: {why}")))?;
        count += 1;
    }
    Ok(count)
}
