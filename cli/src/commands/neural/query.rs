//! `hashlake neural query`

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{Fields, Schema};
use hashlake::blocking::Neural;
use hashlake::face::Given;
use hashlake::neural::{Answer, MAX_K, Mode, Query};
use hashlake_files::batch_from_json;
use serde_json::{Value, json};

use super::Index;
use crate::commands::query::Near;
use crate::commands::{column_name, ingest::Reading};
use crate::context::Context;
use crate::failure::{Failure, Result};

/// Find the best rows for a vector, a row or a text
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("near").required(true).args(["vector", "vectors", "like", "text"]))]
pub struct Args {
    #[command(flatten)]
    index: Index,
    #[command(flatten)]
    near: Near,
    /// Hits for each query
    #[arg(short, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=MAX_K as i64))]
    k: u32,
    /// vector, neural, subgraph (adds _edges) or soft (adds _weight)
    #[arg(long, default_value = "neural")]
    mode: Mode,
    /// Only these columns
    #[arg(long, value_name = "COL,COL", value_delimiter = ',', value_parser = column_name)]
    select: Option<Vec<String>>,
    /// The size of the HNSW search's candidate list [default: hnsw_ef_search]
    #[arg(long, value_name = "N")]
    ef: Option<usize>,
    /// The hops that a subgraph reaches beyond the hits [default: 1]
    #[arg(long, value_name = "N")]
    depth: Option<usize>,
    /// The softmax temperature of soft mode [default: the setting]
    #[arg(long, value_name = "T")]
    temperature: Option<f32>,
    /// Print this in place of the hits
    #[arg(long, value_enum, value_name = "PART")]
    show: Option<Part>,
    #[command(flatten)]
    reading: Reading,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Part {
    /// The rows that a trained network attended to, or that soft mode blends, with their weights
    Attention,
    /// Every edge of the subgraph
    Edges,
    /// The softmax blend of the candidates' vectors
    Blend,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let queries: Vec<Query> = match &self.near.vectors {
            Some(file) => {
                let parts =
                    self.reading.files([file])?.vectors(self.near.vector_column.as_deref())?;
                parts.map(|part| Ok(Query::vectors(part?.iter()))).collect::<Result<_>>()?
            }
            None => vec![self.near.parsed()?.neural_query()?],
        };
        let (neural, mut answers) = (self.index.open(context)?, Vec::new());
        for query in queries {
            answers.extend(neural.search(&self.refine(query))?);
        }
        if answers.is_empty() {
            return Err(Failure::new("the file holds no vectors"));
        }
        neural.flush()?;
        context.queries.set(answers.len() as u64);
        match self.show {
            Some(part) => {
                context.print_records((0..).zip(&answers).flat_map(|it| records(part, it)))
            }
            None => self.print_hits(context, &neural, &answers),
        }
    }

    fn refine(&self, query: Query) -> Query {
        let mode = match self.show {
            Some(Part::Edges) => Mode::Subgraph,
            Some(Part::Blend) => Mode::Soft,
            _ => self.mode,
        };
        (query.mode(mode).k(self.k as usize).attention(true))
            .given(self.ef, Query::ef)
            .given(self.depth, Query::depth)
            .given(self.temperature, Query::temperature)
    }

    fn print_hits(&self, context: &Context, neural: &Neural, answers: &[Answer]) -> Result {
        let mut batch = neural.hits(answers, self.select.as_deref())?.record_batch().clone();
        let extra = |answer: &Answer, at: usize| match self.mode {
            Mode::Soft => Some(json!({"_weight": answer.attention[at].1})),
            Mode::Subgraph => {
                let own = answer.edges.iter().filter(|edge| edge.source == answer.ids[at]);
                let edges = own.map(|edge| json!({"id": edge.target, "weight": edge.weight}));
                Some(json!({"_edges": Value::from_iter(edges)}))
            }
            _ => None,
        };
        let extras = answers.iter().flat_map(|it| (0..it.ids.len()).filter_map(|at| extra(it, at)));
        let extras: Vec<_> = extras.collect();
        if !extras.is_empty() {
            let both = [batch, batch_from_json(&extras)?];
            let fields: Fields = both.iter().flat_map(|it| it.schema().fields().to_vec()).collect();
            let columns = both.iter().flat_map(|it| it.columns().to_vec()).collect();
            batch = RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)
                .map_err(Failure::new)?;
        }
        if context.is_table() && self.near.vectors.is_none() {
            batch.remove_column(0);
        }
        context.print_batch(&batch)
    }
}

fn records(part: Part, (query, answer): (u32, &Answer)) -> Vec<Value> {
    match part {
        Part::Attention => (answer.attention.iter())
            .map(|(id, weight)| json!({"_query": query, "id": id, "weight": weight}))
            .collect(),
        Part::Edges => (answer.edges.iter())
            .map(|it| json!({"_query": query, "source": it.source, "target": it.target, "weight": it.weight}))
            .collect(),
        Part::Blend => Vec::from_iter(answer.soft.as_ref().map(|it| json!({"_query": query, "vector": it.vector()}))),
    }
}
