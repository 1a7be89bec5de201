//! `hashlake cartridge`

mod graph;
mod read;
mod write;

use hashlake::blocking::Cartridge;

use crate::context::Context;
use crate::failure::{Failure, Result};

/// Store and query a property graph with a full-text index
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Apply(write::Apply),
    Extract(write::Extract),
    Git(write::Git),
    Get(read::Get),
    Search(read::Search),
    Ask(read::Ask),
    Walk(graph::Walk),
    Path(graph::Path),
    Edges(graph::Edges),
    Central(graph::Central),
    History(read::History),
    Validate(read::Validate),
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        match self.command {
            Command::Apply(args) => args.run(context),
            Command::Extract(args) => args.run(context),
            Command::Git(args) => args.run(context),
            Command::Get(args) => args.run(context),
            Command::Search(args) => args.run(context),
            Command::Ask(args) => args.run(context),
            Command::Walk(args) => args.run(context),
            Command::Path(args) => args.run(context),
            Command::Edges(args) => args.run(context),
            Command::Central(args) => args.run(context),
            Command::History(args) => args.run(context),
            Command::Validate(args) => args.run(context),
        }
    }
}

#[derive(clap::Args)]
struct Memory {
    /// A folder or a URL
    store: String,
    /// The name of the cartridge
    name: String,
}

impl Memory {
    fn create(&self, context: &Context) -> Result<Cartridge> {
        Ok(context.create(&self.store)?.cartridge(&self.name))
    }

    /// Opens a cartridge that must exist, so that a mistyped name is not read as an empty one.
    fn open(&self, context: &Context) -> Result<Cartridge> {
        let store = context.open(&self.store)?;
        if store.memories()?.iter().any(|memory| memory.name == self.name) {
            return Ok(store.cartridge(&self.name));
        }
        let failure = Failure::new(format!("there is no cartridge {:?}", self.name));
        Err(failure.hint("`hashlake cartridge apply` creates one"))
    }
}

// A cartridge to read, now or as it was.
#[derive(clap::Args)]
struct View {
    #[command(flatten)]
    memory: Memory,
    /// Read as of just after this transaction of the cartridge
    #[arg(long, value_name = "TXN")]
    as_of: Option<u64>,
}

impl View {
    fn open(&self, context: &Context) -> Result<Cartridge> {
        let cartridge = self.memory.open(context)?;
        Ok(self.as_of.map_or_else(|| cartridge.clone(), |txn| cartridge.as_of(txn)))
    }
}

/// Widens a score through its decimal form, so that 0.1 does not print as 0.10000000149.
fn score(score: f32) -> f64 {
    score.to_string().parse().unwrap_or_default()
}
