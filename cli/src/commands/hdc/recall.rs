//! `hashlake hdc recall`

use hashlake::face::Given;
use hashlake::files::Files;
use hashlake::hdc::{Key, Recall};
use serde_json::{Value, json};

use super::{Memory, OtherKey, item_record, parse_field};
use crate::context::Context;
use crate::failure::Result;

/// Print the items whose keys are most similar to a cue, best first
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    memory: Memory,
    /// The text to look up
    #[arg(required_unless_present_any = ["other_key", "vectors"])]
    #[arg(conflicts_with_all = ["other_key", "vectors"])]
    #[arg(allow_negative_numbers = true)]
    cue: Option<String>,
    #[command(flatten)]
    other: OtherKey,
    /// Look up each embedding in this file, or - for standard input
    #[arg(long, value_name = "FILE", conflicts_with = "other_key")]
    vectors: Option<String>,
    /// The maximum number of matches [default: the memory's, at first 10]
    #[arg(short)]
    k: Option<usize>,
    /// The lowest similarity, from 0 to 1 [default: the memory's, at first 0.5]
    #[arg(long, value_name = "S", value_parser = super::settings::parse_similarity)]
    min_similarity: Option<f64>,
    /// Only items with this tag; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// Only items with this metadata; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_field)]
    meta: Vec<(String, Value)>,
    /// Commit a record of the items returned, which consolidation learns from
    #[arg(long, conflicts_with = "at")]
    record: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let memory = self.memory.open(context)?;
        let cues = match &self.vectors {
            Some(file) => read_cues(file)?,
            None => self.other.read(&memory)?.or(self.cue.map(Key::from)).into_iter().collect(),
        };
        let mut options = self.tags.into_iter().fold(Recall::new(), Recall::tag);
        options = self.meta.into_iter().fold(options, |all, (name, value)| all.meta(name, value));
        options =
            options.given(self.k, Recall::k).given(self.min_similarity, Recall::min_similarity);
        let matches = memory.recall_many(cues, &options)?;
        if self.record {
            memory.record()?;
        }
        let (numbered, all) = (self.vectors.is_some(), !context.is_table());
        context.print_records(matches.into_iter().enumerate().flat_map(|(cue, matches)| {
            matches.into_iter().map(move |found| {
                let row = if numbered { json!({"_query": cue}) } else { json!({}) };
                item_record(row, found.item, Some(found.similarity), all, context)
            })
        }))
    }
}

fn read_cues(file: &str) -> Result<Vec<Key>> {
    let mut cues = Vec::new();
    for vectors in Files::find([file], &Default::default())?.vectors(None)? {
        cues.extend(vectors?.iter().map(Key::from));
    }
    Ok(cues)
}
