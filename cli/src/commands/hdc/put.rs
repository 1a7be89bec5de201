//! `hashlake hdc put`

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use hashlake::face::Given;
use hashlake::hdc::{MAX_VALUE_CAP, Put};
use serde_json::{Value, json};

use super::rows::Layout;
use super::{Memory, OtherKey, parse_field, print_count};
use crate::context::Context;
use crate::failure::{Failure, Result};

/// Store an item and print its id, or store a file's rows as items
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    memory: Memory,
    /// The text to use as its key; omit it with --vector or --hypervector
    #[arg(required_unless_present_any = ["other_key", "from"], allow_negative_numbers = true)]
    key: Option<String>,
    /// Its value [default: empty]
    #[arg(allow_negative_numbers = true)]
    value: Option<String>,
    #[command(flatten)]
    other: OtherKey,
    /// Take the value from this file, or - for standard input
    #[arg(long, value_name = "FILE")]
    value_file: Option<PathBuf>,
    /// Its id, replacing any item with the same id [default: a new UUIDv7]
    #[arg(long)]
    id: Option<String>,
    /// Add a tag; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// Add metadata; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_field)]
    meta: Vec<(String, Value)>,
    /// Store each row of a file that `ingest` reads. Its vector is the key, the columns id, value
    /// and tags fill those fields, and the other columns are metadata
    #[arg(long, value_name = "FILE", conflicts_with_all = ["key", "other_key", "value_file", "id"])]
    from: Option<String>,
    #[command(flatten)]
    layout: Layout,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        if let Some(file) = &self.from {
            let puts = self.layout.read(file)?.into_iter().map(|put| self.labelled(put));
            return print_count(
                context,
                "stored",
                self.memory.create(context)?.put_many(puts)?.len(),
            );
        }
        let mut texts = self.key.iter().chain(&self.value);
        let by_text = self.other.vector.is_none() && self.other.hypervector.is_none();
        let text_key = by_text.then(|| texts.next()).flatten();
        let value = match (texts.next(), texts.next(), &self.value_file) {
            (text, None, None) => text.cloned().unwrap_or_default().into_bytes(),
            (None, _, Some(file)) => read_value(file).map_err(|why| Failure::file(file, why))?,
            _ => return Err(Failure::usage("an item has one key and one value")),
        };
        let memory = self.memory.create(context)?;
        let key = self.other.read(&memory)?;
        let key = key.unwrap_or_else(|| text_key.cloned().unwrap_or_default().into());
        let put = self.labelled(Put::new(key, value)).given(self.id.as_ref(), Put::id);
        let id = memory.put_many([put])?.concat();
        context.print_outcome(&id, json!({"id": id}))
    }

    fn labelled(&self, put: Put) -> Put {
        let put = self.tags.iter().fold(put, Put::tag);
        self.meta.iter().fold(put, |put, (name, value)| put.meta(name, value.clone()))
    }
}

/// Reads at most one byte more than the largest allowed value, so that a huge file is refused
/// without being read whole.
fn read_value(file: &Path) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> =
        if file.as_os_str() == "-" { Box::new(io::stdin()) } else { Box::new(File::open(file)?) };
    let mut value = Vec::new();
    source.take(u64::from(MAX_VALUE_CAP) + 1).read_to_end(&mut value)?;
    Ok(value)
}
