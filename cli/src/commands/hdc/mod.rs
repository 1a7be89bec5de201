//! `hashlake hdc`

mod put;
mod recall;
mod rows;
mod settings;

use std::path::PathBuf;

use arrow_cast::base64::{BASE64_STANDARD, Engine};
use hashlake::blocking::Hdc;
use hashlake::hdc::{self, Dialect, Hypervector, Item, Key, Kmf};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::output::Format;
use crate::units::counted;

/// Store items under hypervectors, and look them up by similarity
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one in a process")]
enum Verb {
    Create(settings::Create),
    Put(put::Args),
    Recall(recall::Args),
    /// Print an item by its id
    Get {
        #[command(flatten)]
        memory: Memory,
        /// The item's id
        id: String,
        /// Write its value to this file
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Delete items by their ids
    Delete {
        #[command(flatten)]
        memory: Memory,
        /// The items' ids
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
    },
    Consolidate(settings::Consolidate),
    /// Import the items of a KMF file (Smritidb's format), in either dialect
    Import {
        #[command(flatten)]
        memory: Memory,
        /// The file to read
        file: PathBuf,
    },
    /// Write the memory as a KMF file
    Export {
        #[command(flatten)]
        memory: Memory,
        /// The file to write
        file: PathBuf,
        /// reference, which Smritidb reads, or draft, a full copy that keeps items archived
        #[arg(long, default_value = "reference")]
        dialect: Dialect,
    },
    /// Print the memory's size and settings
    Info {
        #[command(flatten)]
        memory: Memory,
    },
}

#[derive(clap::Args)]
struct Memory {
    /// The store's URL or path, or sqlite://PATH for one SQLite file
    store: String,
    /// The memory's name
    name: String,
}

// The kinds of key other than text.
#[derive(clap::Args)]
#[group(id = "other_key", multiple = false)]
struct OtherKey {
    /// Use this embedding in place of text, such as '[0.1, 0.7]'
    #[arg(long, allow_hyphen_values = true)]
    vector: Option<String>,
    /// Use these packed bits in place of text
    #[arg(long, value_name = "HEX")]
    hypervector: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        match self.verb {
            Verb::Create(args) => args.run(context),
            Verb::Put(args) => args.run(context),
            Verb::Recall(args) => args.run(context),
            Verb::Consolidate(args) => args.run(context),
            Verb::Get { memory, id, output } => {
                let item = memory.open(context)?.get(&id)?;
                if let Some(file) = output {
                    return std::fs::write(&file, item.value).map_err(|e| Failure::file(&file, e));
                }
                let key: String = item.key.as_bytes().iter().map(|b| format!("{b:02x}")).collect();
                let mut record = item_record(json!({}), item, None, true, context);
                if !context.is_table() {
                    record["key"] = key.into();
                }
                context.print_records([record])
            }
            Verb::Delete { memory, mut ids } => {
                ids.sort_unstable();
                ids.dedup();
                let found = memory.open(context)?.delete_many(&ids)?;
                for (id, _) in ids.iter().zip(&found).filter(|(_, found)| !**found) {
                    tracing::warn!("there is no item {id:?}");
                }
                let deleted = found.into_iter().filter(|found| *found).count();
                print_count(context, "deleted", deleted)
            }
            Verb::Import { memory, file } => {
                let kmf = Kmf::open_file(&file)?;
                let imported =
                    memory.create(context)?.import_kmf(kmf).map_err(|why| why.in_file(&file))?;
                print_count(context, "imported", imported)
            }
            Verb::Export { memory, file, dialect } => {
                let exported = memory.open(context)?.export(&file, dialect)?;
                // A pipe may be standard output itself, where a summary would corrupt the export.
                if file.is_file() { print_count(context, "exported", exported) } else { Ok(()) }
            }
            Verb::Info { memory } => settings::print_info(context, &memory.open(context)?.info()?),
        }
    }
}

impl Memory {
    fn open(&self, context: &Context) -> Result<Hdc> {
        let in_store = || Ok(context.open(&self.store)?.hdc(&self.name));
        self.sqlite(context, false).unwrap_or_else(in_store)
    }

    fn create(&self, context: &Context) -> Result<Hdc> {
        let in_store = || Ok(context.create(&self.store)?.hdc(&self.name));
        self.sqlite(context, true).unwrap_or_else(in_store)
    }

    fn sqlite(&self, context: &Context, create: bool) -> Option<Result<Hdc>> {
        let path = self.store.strip_prefix("sqlite://")?;
        Some(if context.branch.is_some() || context.at.is_some() {
            Err(Failure::usage("an SQLite file has no branches and no history"))
        } else {
            Hdc::sqlite(path, &self.name, create).map_err(Failure::from)
        })
    }
}

impl OtherKey {
    fn read(&self, memory: &Hdc) -> Result<Option<Key>> {
        if let Some(vector) = &self.vector {
            return Ok(Some(hashlake_files::parse_vector(vector).map_err(Failure::usage)?.into()));
        }
        let Some(hex) = &self.hypervector else { return Ok(None) };
        let digit = |digit: &u8| char::from(*digit).to_digit(16);
        let byte = |pair: &[u8]| Some((digit(&pair[0])? << 4 | digit(pair.get(1)?)?) as u8);
        let packed: Option<Vec<u8>> = hex.trim().as_bytes().chunks(2).map(byte).collect();
        let packed =
            packed.ok_or_else(|| Failure::usage("--hypervector is pairs of hex digits"))?;
        let dimension = match memory.config() {
            Err(hdc::Error::NotFound { .. }) => hdc::Config::default().dimension,
            config => config?.dimension,
        };
        Ok(Some(Hypervector::from_bytes(&packed, dimension)?.into()))
    }
}

/// Reads `NAME=VALUE`. A value that is a JSON scalar is that scalar, and any other is text.
fn parse_field(field: &str) -> std::result::Result<(String, Value), &'static str> {
    let (name, text) = field.split_once('=').ok_or("write it as NAME=VALUE")?;
    // A number that would not print as it was typed, such as 1.10 or 1e5, is more likely a label.
    let scalar = serde_json::from_str(text).ok().filter(|value: &Value| match value {
        Value::Number(number) => number.to_string() == text,
        value => !value.is_array() && !value.is_object(),
    });
    Ok((name.to_owned(), scalar.unwrap_or_else(|| text.into())))
}

/// Adds an item's fields to `row`, after those that it already has.
fn item_record(
    mut row: Value,
    item: Item,
    similarity: Option<f64>,
    all: bool,
    context: &Context,
) -> Value {
    row["id"] = item.id.into();
    if let Some(similarity) = similarity {
        row["similarity"] = similarity.into();
    }
    row["value"] = str::from_utf8(&item.value).ok().into();
    if row["value"].is_null() {
        row["value_base64"] = BASE64_STANDARD.encode(&item.value).into();
    }
    if all {
        row["tags"] = item.tags.into();
        // Outside JSON Lines, metadata is one text column. With a column per field, each item would
        // show the other items' fields as nulls.
        let metadata = Value::from(item.metadata);
        let nests = context.format == Some(Format::Jsonl);
        row["metadata"] = if nests { metadata } else { metadata.to_string().into() };
        row["created_at"] = item.created_at.into();
        row["access_count"] = item.access_count.into();
        row["last_accessed_at"] = item.last_accessed_at.into();
        row["archived"] = item.archived.into();
    }
    row
}

fn print_count(context: &Context, done: &str, items: usize) -> Result {
    let sentence = format!("{done} {}", counted(items as u64, "item"));
    context.print_outcome(&sentence, json!({done: items}))
}

impl From<hdc::Error> for Failure {
    fn from(error: hdc::Error) -> Self {
        match error {
            hdc::Error::Storage(_) => hashlake::Error::from(error).into(),
            // The store is not at fault, so the hints about it do not apply.
            _ => Self::new(error),
        }
    }
}
