//! `hashlake neural`

mod bridges;
mod query;
mod teach;

use std::path::PathBuf;

use hashlake::blocking::Neural;
use hashlake::neural::{Config, Info, Tier};
use serde_json::json;

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::units::counted;

/// Build an HNSW graph of the track's rows, train its reranker on feedback, and query it
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Build an untrained graph of the track's rows, and publish it
    Build {
        #[command(flatten)]
        index: Index,
        /// Settings, as TOML
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// The vector column to index; rows that lack it are left out [default: the track's first]
        #[arg(long, value_name = "COL")]
        using: Option<String>,
    },
    Train(teach::Train),
    Learn(teach::Learn),
    Query(query::Args),
    /// Apply the track's newer commits to the graph, and publish
    Update(Index),
    /// Set each vector's tier (its precision) by the read counts in --file, and publish
    Retier {
        #[command(flatten)]
        index: Index,
        /// Move every vector to this tier instead: hot, warm, cool, cold or archive
        #[arg(long, value_name = "TIER")]
        to: Option<Tier>,
    },
    /// Describe the graph and its tiers
    Info(Index),
    Remember(bridges::Remember),
    Context(bridges::Around),
    Ground(bridges::Ground),
    Lift(bridges::Lift),
}

// The arguments that name a neural index.
#[derive(clap::Args)]
struct Index {
    /// A folder or a URL
    store: String,
    /// The index's name
    name: String,
    /// Keep a working copy in this file, which also counts how often queries read each row
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
}

impl Index {
    fn open(&self, context: &Context) -> Result<Neural> {
        let index = context.open(&self.store)?.neural(&self.name);
        Ok(self.file.as_ref().map_or(index.clone(), |path| index.kept_in(path)))
    }
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        match self.command {
            Command::Build { index, config, using } => {
                let config = match config {
                    Some(path) => {
                        let lines = crate::lines::lines(&path)?.1.collect::<Result<Vec<_>>>()?;
                        Config::from_toml(&lines.join("\n"))
                            .map_err(|why| Failure::file(&path, why))?
                    }
                    None => Config::default(),
                };
                publish(context, &index, "building", |it| {
                    let it = using.as_ref().map_or_else(|| it.clone(), |column| it.using(column));
                    Ok(it.build(&config).map(drop)?)
                })
            }
            Command::Update(index) => {
                publish(context, &index, "updating", |it| Ok(it.catch_up().map(drop)?))
            }
            Command::Retier { index, to: Some(tier) } => {
                publish(context, &index, "encoding", |it| Ok(it.retier_to(tier).map(drop)?))
            }
            Command::Retier { index, to: None } => {
                publish(context, &index, "encoding", |it| Ok(it.retier().map(drop)?))
            }
            Command::Info(index) => {
                let info = index.open(context)?.info()?;
                context.print_outcome(&describe(&info), json!(info))
            }
            Command::Train(args) => args.run(context),
            Command::Learn(args) => args.run(context),
            Command::Query(args) => args.run(context),
            Command::Remember(args) => args.run(context),
            Command::Context(args) => args.run(context),
            Command::Ground(args) => args.run(context),
            Command::Lift(args) => args.run(context),
        }
    }
}

/// Changes a graph, publishes it, and prints what it then holds.
fn publish(
    context: &Context,
    index: &Index,
    doing: &'static str,
    change: impl FnOnce(&Neural) -> Result,
) -> Result {
    let (neural, shown) = (index.open(context)?, context.progress(doing));
    change(&neural)?;
    neural.flush()?;
    neural.publish()?;
    let info = neural.info()?;
    drop(shown);
    context.print_outcome(&format!("Published {:?}: {}", index.name, describe(&info)), json!(info))
}

fn describe(info: &Info) -> String {
    let used = info.tiers.iter().filter(|it| it.rows > 0);
    let tiers: String =
        used.map(|it| format!(", {} {}", indicatif::HumanCount(it.rows as u64), it.tier)).collect();
    let (rows, trained) = (counted(info.rows as u64, "row"), if info.trained { "" } else { "un" });
    format!("{rows}{tiers}; {trained}trained; {}.", indicatif::DecimalBytes(info.bytes as u64))
}
