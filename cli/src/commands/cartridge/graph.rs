//! `hashlake cartridge walk`, `path`, `edges` and `central`

use hashlake::cartridge::{self, Follow, Time};
use hashlake::face::Given;
use serde_json::json;

use super::read::{flat, pointing};
use super::{View, score};
use crate::commands::column_name;
use crate::context::Context;
use crate::failure::{Failure, Result};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Direction {
    Out,
    In,
    Both,
}

// The flags that select which edges to follow.
#[derive(clap::Args)]
struct Limits {
    /// Only edges of these types
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = column_name)]
    types: Vec<String>,
    /// The direction in which to follow edges
    #[arg(long, value_enum, default_value = "out")]
    direction: Direction,
    /// Only edges that weigh at least this, after decay
    #[arg(long, value_name = "W")]
    min_weight: Option<f64>,
    /// Only edges that weigh at most this, after decay
    #[arg(long, value_name = "W")]
    max_weight: Option<f64>,
    /// Evaluate the edges' validity and decay at this time [default: now]
    #[arg(long, value_name = "TIME")]
    valid_at: Option<Time>,
    /// Only edges whose time is this or later
    #[arg(long, value_name = "TIME")]
    since: Option<Time>,
    /// Only edges whose time is before this
    #[arg(long, value_name = "TIME")]
    until: Option<Time>,
}

impl Limits {
    fn follow(self) -> Follow {
        let direction = match self.direction {
            Direction::Out => cartridge::Direction::Out,
            Direction::In => cartridge::Direction::In,
            Direction::Both => cartridge::Direction::Both,
        };
        (Follow::new().types(self.types).direction(direction))
            .given(self.min_weight, Follow::min_weight)
            .given(self.max_weight, Follow::max_weight)
            .given(self.valid_at, Follow::valid_at)
            .given(self.since, Follow::since)
            .given(self.until, Follow::until)
    }
}

/// Print every other entity that can be reached from one, nearest first
#[derive(clap::Args)]
pub struct Walk {
    #[command(flatten)]
    view: View,
    /// The id of the entity to start from
    id: String,
    /// The maximum number of hops
    #[arg(long, value_name = "N", default_value_t = 3)]
    depth: u32,
    /// Print only the entities that match this query, as `search` takes it
    #[arg(long = "where", value_name = "QUERY")]
    filter: Option<String>,
    /// Print only the K entities whose paths weigh most
    #[arg(short)]
    k: Option<usize>,
    #[command(flatten)]
    limits: Limits,
}

impl Walk {
    pub fn run(self, context: &Context) -> Result {
        let follow = self.limits.follow().depth(self.depth).given(self.filter, Follow::filter);
        let cartridge = self.view.open(context)?;
        let visits = match self.k {
            Some(k) => cartridge.related(&self.id, &follow, k),
            None => cartridge.walk(&self.id, &follow),
        };
        context.print_records(visits.map_err(pointing)?.iter().map(|visit| json!(visit)))
    }
}

/// Print the heaviest of the shortest paths between two entities, a hop a line
#[derive(clap::Args)]
pub struct Path {
    #[command(flatten)]
    view: View,
    /// The id of the entity to start from
    from: String,
    /// The id of the entity to reach
    to: String,
    /// The maximum number of hops
    #[arg(long, value_name = "N", default_value_t = 6)]
    depth: u32,
    #[command(flatten)]
    limits: Limits,
}

impl Path {
    pub fn run(self, context: &Context) -> Result {
        let Self { view, from, to, depth, limits } = self;
        let path = view.open(context)?.path(&from, &to, &limits.follow().depth(depth))?;
        let none =
            || Failure::new(format!("no path leads from {from:?} to {to:?} at depth {depth}"));
        context.print_records(path.ok_or_else(none)?.iter().map(|hop| json!(hop)))
    }
}

/// Print the edges of one entity, or of all, heaviest first
#[derive(clap::Args)]
pub struct Edges {
    #[command(flatten)]
    view: View,
    /// The entity's id
    id: Option<String>,
    /// Print at most this many edges
    #[arg(short)]
    k: Option<usize>,
    #[command(flatten)]
    limits: Limits,
}

impl Edges {
    pub fn run(self, context: &Context) -> Result {
        let (cartridge, follow) = (self.view.open(context)?, self.limits.follow());
        let k = self.k.unwrap_or(usize::MAX);
        let edges = match &self.id {
            Some(id) => cartridge.edges(id, &follow)?,
            None => cartridge.relationships(&follow, k)?,
        };
        context.print_records(edges.iter().take(k).map(|edge| flat(context, json!(edge))))
    }
}

/// Print the entities with the highest PageRank
#[derive(clap::Args)]
pub struct Central {
    #[command(flatten)]
    view: View,
    /// Print only the entities that match this query, as `search` takes it
    #[arg(long = "where", value_name = "QUERY")]
    filter: Option<String>,
    /// The number of entities to print
    #[arg(short, default_value_t = 10)]
    k: usize,
    #[command(flatten)]
    limits: Limits,
}

impl Central {
    pub fn run(self, context: &Context) -> Result {
        let follow = self.limits.follow().given(self.filter, Follow::filter);
        let ranks = self.view.open(context)?.centrality(&follow, self.k).map_err(pointing)?;
        context.print_records(ranks.iter().map(|it| json!({"id": it.id, "score": score(it.score)})))
    }
}
