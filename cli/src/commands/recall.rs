//! `hashlake recall`

use hashlake::{Query, Recall};
use serde_json::json;

use super::ingest::Reading;
use super::query::Effort;
use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::units::counted;

/// Measure the share of the true nearest rows that queries find
///
/// The ground truth comes from an exact search, which reads every row once.
#[derive(clap::Args)]
pub struct Args {
    /// A folder or a URL
    store: String,
    /// The maximum number of queries to run
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    sample: u32,
    /// Take the queries from the start of this file [default: rows of the track, at random]
    #[arg(long, value_name = "FILE")]
    vectors: Option<String>,
    /// The column of that file, if several hold vectors
    #[arg(long, value_name = "COL", requires = "vectors")]
    vector_column: Option<String>,
    /// Hits for each query
    #[arg(short, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=1000))]
    k: u32,
    /// Search only the rows that match this condition
    #[arg(long = "where", value_name = "SQL")]
    condition: Option<String>,
    #[command(flatten)]
    effort: Effort,
    #[command(flatten)]
    reading: Reading,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let settings = self.effort.settings(self.k, self.condition.clone());
        let refine = |query| settings.apply(query);
        let queries = self.vectors.as_deref().map(|file| self.read(file)).transpose()?;
        let store = context.open(&self.store)?;
        let shown = context.progress("searching");
        let Recall { queries, recall, error, worst, .. } = match queries {
            Some(queries) => store.recall(&refine(Query::vectors(queries)))?,
            None => store.recall_on_sample(self.sample as usize, refine)?,
        };
        drop(shown);
        let searches = counted(queries as u64, "sample");
        let k = self.k;
        context.print_outcome(
            &format!("Recall@{k} is {recall:.3} ± {error:.3} over {searches}; the worst found {worst:.2}."),
            json!({"k": k, "queries": queries, "recall": recall, "error": error, "worst": worst}),
        )
    }

    fn read(&self, file: &str) -> Result<Vec<Vec<f32>>> {
        let (files, mut queries) = (self.reading.files([file])?, Vec::new());
        for vectors in files.vectors(self.vector_column.as_deref())? {
            let lacking = self.sample as usize - queries.len();
            queries.extend(vectors?.iter().take(lacking).map(<[f32]>::to_vec));
            if queries.len() == self.sample as usize {
                break;
            }
        }
        if queries.is_empty() {
            return Err(Failure::new(format!("{file}: the file holds no vectors")));
        }
        Ok(queries)
    }
}
