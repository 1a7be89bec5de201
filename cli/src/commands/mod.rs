//! The commands. Each is a module with its `Args` and their `run`.

mod backup;
mod blob;
mod cartridge;
mod compact;
mod completions;
mod count;
mod delete;
mod demo;
mod diff;
mod doc;
mod du;
mod gc;
mod get;
mod hdc;
mod info;
mod ingest;
mod key;
mod log;
mod memories;
mod merge;
mod names;
mod neural;
mod query;
mod recall;
mod reindex;
mod revert;
mod scan;
mod tracks;
mod verify;

use crate::context::Context;
use crate::failure::Result;

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one in a process")]
pub enum Command {
    Demo(demo::Args),
    Ingest(ingest::Args),
    Query(query::Args),
    Get(get::Args),
    Scan(scan::Args),
    Count(count::Args),
    Delete(delete::Args),
    Info(info::Args),
    Tracks(tracks::Args),
    Log(log::Args),
    Branch(names::BranchArgs),
    Tag(names::TagArgs),
    Diff(diff::DiffArgs),
    Follow(diff::FollowArgs),
    Merge(merge::Args),
    Revert(revert::Args),
    Compact(compact::Args),
    Gc(gc::Args),
    Verify(verify::Args),
    Du(du::Args),
    Copy(backup::CopyArgs),
    Recover(backup::RecoverArgs),
    Recall(recall::Args),
    Reindex(reindex::Args),
    Cartridge(cartridge::Args),
    Blob(blob::Args),
    Doc(doc::Args),
    Memories(memories::Args),
    Key(key::Args),
    Hdc(hdc::Args),
    Neural(neural::Args),
    Completions(completions::Args),
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        match self {
            Self::Demo(args) => args.run(context),
            Self::Ingest(args) => args.run(context),
            Self::Query(args) => args.run(context),
            Self::Get(args) => args.run(context),
            Self::Scan(args) => args.run(context),
            Self::Count(args) => args.run(context),
            Self::Delete(args) => args.run(context),
            Self::Info(args) => args.run(context),
            Self::Tracks(args) => args.run(context),
            Self::Log(args) => args.run(context),
            Self::Branch(args) => args.run(context),
            Self::Tag(args) => args.run(context),
            Self::Diff(args) => args.run(context),
            Self::Follow(args) => args.run(context),
            Self::Merge(args) => args.run(context),
            Self::Revert(args) => args.run(context),
            Self::Compact(args) => args.run(context),
            Self::Gc(args) => args.run(context),
            Self::Verify(args) => args.run(context),
            Self::Du(args) => args.run(context),
            Self::Copy(args) => args.run(context),
            Self::Recover(args) => args.run(context),
            Self::Recall(args) => args.run(context),
            Self::Reindex(args) => args.run(context),
            Self::Cartridge(args) => args.run(context),
            Self::Blob(args) => args.run(context),
            Self::Doc(args) => args.run(context),
            Self::Memories(args) => args.run(context),
            Self::Key(args) => args.run(context),
            Self::Hdc(args) => args.run(context),
            Self::Neural(args) => args.run(context),
            Self::Completions(args) => args.run(),
        }
    }
}

// Which rows and columns a command prints.
#[derive(clap::Args)]
struct Rows {
    /// Only rows that match this condition, such as "lang = 'en' AND year >= 2020"
    #[arg(long = "where", value_name = "SQL")]
    condition: Option<String>,
    /// Only these columns; _time, _sequence and _uri can be named too
    #[arg(long, value_name = "COL,COL", value_delimiter = ',', value_parser = column_name)]
    select: Option<Vec<String>>,
}

/// Trims one item of a comma-separated list such as `id, title`.
fn column_name(item: &str) -> std::result::Result<String, std::convert::Infallible> {
    Ok(item.trim().to_owned())
}
