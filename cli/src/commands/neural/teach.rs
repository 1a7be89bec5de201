//! `hashlake neural train` and `learn`

use std::path::{Path, PathBuf};

use hashlake::neural::Feedback;
use serde_json::json;

use super::Index;
use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::lines::{json_lines, parse};

/// Train the network, and publish it if it improves on a held-out tenth of the queries
#[derive(clap::Args)]
pub struct Train {
    #[command(flatten)]
    index: Index,
    /// Lines of {"vector": [...], "relevant": [ID, ...]}; with none, it learns the graph's links
    #[arg(long, value_name = "FILE.jsonl")]
    feedback: Option<PathBuf>,
}

impl Train {
    pub fn run(self, context: &Context) -> Result {
        let given = self.feedback.as_deref().map(Given::read).transpose()?.unwrap_or_default();
        let (neural, shown) = (self.index.open(context)?, context.progress("training"));
        let trained = neural.train(given.feedback.clone()).map_err(|error| given.blame(error))?;
        if trained.improved {
            neural.publish()?;
        }
        drop(shown);
        let precision = format!("mean average precision on {} held-out queries", trained.held_out);
        let sentence = match trained.improved {
            true => format!(
                "Published: {precision} went from {:.3} to {:.3}.",
                trained.before, trained.after
            ),
            false => format!(
                "Nothing was published: {precision} did not rise above {:.3}.",
                trained.before
            ),
        };
        context.print_outcome(&sentence, json!(trained))
    }
}

/// Learn online from a little feedback, with nothing held out, and publish
#[derive(clap::Args)]
pub struct Learn {
    #[command(flatten)]
    index: Index,
    /// Lines of {"vector": [...], "relevant": [ID, ...]}
    #[arg(long, value_name = "FILE.jsonl")]
    feedback: PathBuf,
}

impl Learn {
    pub fn run(self, context: &Context) -> Result {
        let given = Given::read(&self.feedback)?;
        super::publish(context, &self.index, "learning", |neural| {
            neural.learn(given.feedback.clone()).map_err(|error| given.blame(error))
        })
    }
}

/// The feedback in a file, with each example's line number for error messages.
#[derive(Default)]
struct Given {
    name: String,
    feedback: Vec<Feedback>,
    lines: Vec<usize>,
}

impl Given {
    fn read(path: &Path) -> Result<Self> {
        let (name, lines) = json_lines(path)?;
        let mut given = Self { name, ..Self::default() };
        for line in lines {
            let (number, line) = line?;
            let bad =
                |why| Failure::new(format!("{}: line {number}: {}", given.name, explain(why)));
            given.feedback.push(parse(&line).map_err(bad)?);
            given.lines.push(number);
        }
        match given.feedback.is_empty() {
            true => Err(Failure::new(format!("{}: the file holds no feedback", given.name))),
            false => Ok(given),
        }
    }

    fn blame(&self, error: hashlake::Error) -> Failure {
        match error.row().and_then(|row| self.lines.get(row)) {
            Some(line) => Failure::new(format!("{}: line {line}: {error}", self.name)),
            None => error.into(),
        }
    }
}

fn explain(why: String) -> String {
    if why.contains("untagged enum") { "an id must be an integer or a string".into() } else { why }
}
