//! Search by vector, by keywords, or by both.
//!
//! `plan` turns a query into a plan, `execute` runs that, and `explain` prints it. A search by
//! vector goes through these stages, each of which is a `tracing` span:
//!
//! | Module | Stage |
//! |---|---|
//! | `route`, or under a filter `filtered` and `ranged` | chooses the blocks that each query reads |
//! | `rank` | scans their codes, then scores the best candidates exactly |
//! | `exact` | scores the rows that have no codes |

mod exact;
mod execute;
mod explain;
mod filtered;
mod hits;
mod keywords;
mod plan;
mod query;
mod ranged;
mod rank;
mod recall;
mod route;
mod shortlist;
mod top;
mod vector;

use std::sync::Arc;

pub use explain::{PlanStep, explain};
use hashlake_base::Result;
pub use hits::{Hits, hits_by_id};
use plan::Plan;
pub(crate) use query::DEFAULT_RECALL;
pub use query::{MAX_K, Query, Target};
pub use recall::{Recall, recall, recall_on_sample};
use top::{Scored, TopK};
use vector::VectorSearch;

use crate::read::Reader;
use crate::table::OpenTrack;

/// Answers a query. With no track, it has no hits.
pub async fn search(track: Option<Arc<OpenTrack>>, reader: Reader, query: &Query) -> Result<Hits> {
    query.check()?;
    let Some(track) = track else { return Hits::none(query.len(), reader.cost()) };
    let plan = Plan::new(&track, &reader, query).await?;
    let (table, projection) = (plan.table.clone(), plan.projection.clone());
    let found = execute::execute(&reader, plan).await?;
    Hits::collect(&table, &reader, found, &projection).await
}
