//! `hashlake cartridge get`, `search`, `ask`, `history` and `validate`

use std::time::Duration;

use hashlake::cartridge::{self, Entity, Plan};
use hashlake::face::Given;
use serde_json::{Value, json};

use super::{Memory, View, score};
use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::log;
use crate::output::{Format, print_lines};
use crate::units::{counted, parse_duration, size};

/// Print entities by id
#[derive(clap::Args)]
pub struct Get {
    #[command(flatten)]
    view: View,
    /// The entities' ids
    #[arg(value_name = "ID", required = true)]
    ids: Vec<String>,
}

impl Get {
    pub fn run(self, context: &Context) -> Result {
        let found = self.view.open(context)?.get_many(&self.ids)?;
        let entity = |(found, id): (Option<Entity>, &String)| {
            found.ok_or_else(|| Failure::new(format!("there is no entity {id:?}")))
        };
        let entities = found.into_iter().zip(&self.ids).map(entity).collect::<Result<Vec<_>>>()?;
        context.print_records(entities.iter().map(|entity| flat(context, json!(entity))))
    }
}

/// Flattens a record for a table or CSV: drops its provenance, and turns its attributes into JSON
/// text. JSON Lines get the record unchanged.
pub(super) fn flat(context: &Context, mut record: Value) -> Value {
    if let Some(fields) = record.as_object_mut().filter(|_| context.format != Some(Format::Jsonl)) {
        fields.shift_remove("provenance");
        fields.entry("attributes").and_modify(|it| *it = it.to_string().into());
    }
    record
}

/// Find entities by their text, type, time and attributes
#[derive(clap::Args)]
#[command(after_help = "\
A query has words, \"phrases\", AND, OR, NOT, NEAR/3 and parentheses; boosts (pager^2), fuzzy words
(evicton~) and prefixes (evict*); and filters (type=file, lines>=400, time>=2026-03-01).")]
pub struct Search {
    #[command(flatten)]
    view: View,
    /// Such as 'pager AND (btree OR cache)', or * for all
    query: String,
    /// The number of matches to print
    #[arg(short, default_value_t = 10)]
    k: usize,
    /// Decay a match's score by its age, with this half-life, such as 30d
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    half_life: Option<Duration>,
    /// Search the messages of transactions instead of entities
    #[arg(long)]
    transactions: bool,
}

impl Search {
    pub fn run(self, context: &Context) -> Result {
        let search = cartridge::Search::new(self.query).k(self.k);
        let search = search.given(self.half_life, cartridge::Search::half_life);
        let cartridge = self.view.open(context)?;
        let scored = |mut record: Value, exact: f32| {
            record["score"] = score(exact).into();
            record
        };
        context.print_records(if self.transactions {
            let hits = cartridge.search_transactions(&search).map_err(pointing)?;
            Vec::from_iter(hits.iter().map(|hit| scored(json!(hit), hit.score)))
        } else {
            let hits = cartridge.search(&search).map_err(pointing)?;
            Vec::from_iter(hits.iter().map(|hit| scored(json!(hit), hit.score)))
        })
    }
}

/// Prints the extra lines with which a query error points at its position, and returns the first
/// line as the failure, since a failure's message is a single line.
pub(super) fn pointing(error: hashlake::Error) -> Failure {
    let text = error.to_string();
    let Some((message, place)) = text.split_once('\n') else { return error.into() };
    place.lines().for_each(|line| log::line(&hashlake_files::printable(line)));
    Failure::new(message)
}

/// Answer a question in plain English, such as "who changed files about eviction since March?"
#[derive(clap::Args)]
pub struct Ask {
    #[command(flatten)]
    view: View,
    /// The question; the plan for it goes to standard error
    #[arg(required_unless_present = "plan")]
    question: Option<String>,
    /// Run a plan of your own, as JSON
    #[arg(long, value_name = "JSON", conflicts_with = "question", value_parser = plan)]
    plan: Option<Plan>,
    /// Print the plan as JSON, and do not run it
    #[arg(long)]
    dry_run: bool,
    /// The number of results to print
    #[arg(short, default_value_t = 10)]
    k: usize,
}

fn plan(json: &str) -> serde_json::Result<Plan> {
    serde_json::from_str(json)
}

impl Ask {
    pub fn run(self, context: &Context) -> Result {
        let cartridge = self.view.open(context)?;
        let plan = match self.plan {
            Some(plan) => plan,
            None => cartridge.plan(&self.question.unwrap_or_default())?,
        };
        if self.dry_run {
            return print_lines([hashlake_files::json_line(&json!(plan))]);
        }
        log::labelled("plan", &plan.to_string());
        let answer = cartridge.run(&plan, self.k).map_err(pointing)?;
        if answer.unfollowed > 0 {
            let left = answer.unfollowed;
            tracing::warn!(
                "{left} weaker matches were not followed: narrow it, or raise the plan's seeds"
            );
        }
        context.print_records(answer.findings.iter().map(|it| match context.format {
            Some(Format::Jsonl) => json!(it),
            _ => {
                json!({"id": it.id, "score": score(it.score as f32), "explanation": it.explanation})
            }
        }))
    }
}

/// Print every version of an entity, or every change to its relationships, oldest first
#[derive(clap::Args)]
pub struct History {
    #[command(flatten)]
    view: View,
    /// The entity's id
    id: String,
    /// Print the changes to its relationships
    #[arg(long)]
    edges: bool,
}

impl History {
    pub fn run(self, context: &Context) -> Result {
        let cartridge = self.view.open(context)?;
        if self.edges {
            let changes = cartridge.evolution(&self.id, ..)?.into_iter();
            return context.print_records(changes.map(|it| {
                let weight = it.edge.as_ref().map(|edge| edge.weight);
                json!({
                    "txn": it.txn, "source": it.source, "type": it.kind, "target": it.target,
                    "weight": weight, "ended": it.edge.is_none(),
                })
            }));
        }
        context.print_records(cartridge.history(&self.id)?.into_iter().map(|version| {
            let mut record = json!({"txn": version.txn, "deleted": version.entity.is_none()});
            if let Value::Object(fields) = flat(context, json!(version.entity)) {
                fields.into_iter().for_each(|(name, value)| record[name] = value);
            }
            record
        }))
    }
}

/// Check every page, index and edge, and report counts and sizes
#[derive(clap::Args)]
pub struct Validate {
    #[command(flatten)]
    memory: Memory,
}

impl Validate {
    pub fn run(self, context: &Context) -> Result {
        let report = self.memory.open(context)?.validate()?;
        let sentence = format!(
            "As of transaction {}, in {}: entities {} ({}), relationships {} ({}), topics {}.",
            report.txn,
            counted(report.layers as u64, "layer"),
            report.entities,
            size(report.entity_bytes),
            report.relationships,
            size(report.relationship_bytes),
            size(report.topic_bytes),
        );
        if report.problems.is_empty() || !context.is_table() {
            context.print_outcome(&sentence, json!(report))?;
        } else {
            print_lines(&report.problems)?;
        }
        match report.problems.len() {
            0 => Ok(()),
            count => {
                Err(Failure::new(format!("the cartridge has {}", counted(count as u64, "problem"))))
            }
        }
    }
}
