//! `hashlake blob`

use std::io::{self, Write};
use std::path::PathBuf;

use hashlake::blob::{BlobInfo, Content};
use hashlake::blocking::Transaction;
use hashlake_files::Output;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::units::parse_size;

/// Store files by name, versioned with the rest of the store
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Store a file under a name; equal content is stored once
    Put {
        /// A folder or a URL
        store: String,
        /// The blob's name
        name: String,
        /// The file, or - for standard input
        file: PathBuf,
        /// The commit's message
        #[arg(long, short, value_name = "TEXT")]
        message: Option<String>,
    },
    /// Write a blob, or a range of it, to standard output or a file
    Get {
        /// A folder or a URL
        store: String,
        /// The blob's name
        name: String,
        /// Write to this file, which appears only once it is complete
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Start at this byte offset
        #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "0")]
        offset: u64,
        /// Read at most this many bytes
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        length: Option<u64>,
    },
    /// Print the name, size and content hash of each blob
    List {
        /// A folder or a URL
        store: String,
        /// Only names that start with this
        #[arg(long, value_name = "P")]
        prefix: Option<String>,
    },
    /// Delete a blob; earlier commits keep it
    Delete {
        /// A folder or a URL
        store: String,
        /// The blob's name
        name: String,
        /// The commit's message
        #[arg(long, short, value_name = "TEXT")]
        message: Option<String>,
    },
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        match self.command {
            Command::Put { store, name, file, message } => {
                let content = match file.to_str() {
                    Some("-") => Content::stream(io::stdin()),
                    // Check the file first, so that a mistyped path does not create a store.
                    _ => match file.metadata().map_err(|why| Failure::file(&file, why))? {
                        found if found.is_dir() => {
                            return Err(Failure::file(&file, "it is a folder"));
                        }
                        _ => Content::file(&file),
                    },
                };
                let mut transaction = context.create(&store)?.transaction();
                transaction.put_blob(&name, content)?;
                commit(context, transaction, message, "Stored", &name)
            }
            Command::Get { store, name, output, offset, length } => {
                let blob = context.open(&store)?.blobs().open(&name)?;
                let end = length.map_or(u64::MAX, |length| offset.saturating_add(length));
                let mut pieces = blob.stream(offset..end);
                let Some(path) = output.filter(|path| path.as_os_str() != "-") else {
                    let mut out = io::stdout().lock();
                    pieces.try_for_each(|piece| -> Result { Ok(out.write_all(&piece?)?) })?;
                    return Ok(out.flush()?);
                };
                let (_shown, failed) =
                    (context.progress("reading"), |why| Failure::file(&path, why));
                let mut file = Output::exact_file(&path).map_err(failed)?;
                pieces.try_for_each(|piece| file.write_all(&piece?).map_err(failed))?;
                file.finish().map_err(failed)
            }
            Command::List { store, prefix } => {
                let blobs = context.open(&store)?.blobs().list(&prefix.unwrap_or_default())?;
                context.print_records(blobs.iter().map(record))
            }
            Command::Delete { store, name, message } => {
                let store = context.open(&store)?;
                store.blobs().open(&name)?;
                let mut transaction = store.transaction();
                transaction.delete_blob(&name)?;
                commit(context, transaction, message, "Deleted", &name)
            }
        }
    }
}

fn commit(
    context: &Context,
    mut transaction: Transaction,
    message: Option<String>,
    done: &str,
    name: &str,
) -> Result {
    let (done, shown) = (format!("{done} the blob {name:?}"), context.progress("writing"));
    transaction.message(message.as_ref().unwrap_or(&done));
    let commit = transaction.commit()?.commit.to_string();
    drop(shown);
    context.print_outcome(
        &format!("{done} in commit {commit}."),
        json!({"commit": commit, "name": name}),
    )
}

fn record(blob: &BlobInfo) -> Value {
    json!({"name": blob.name, "size": blob.size, "address": blob.address.to_string()})
}
