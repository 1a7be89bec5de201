//! Search by vector, by keywords, or by both.
//!
//! `plan` turns a query into a plan, `execute` runs that, and `explain` prints it. A search by
//! vector goes through these stages, each of which is a `tracing` span:
//!
//! | Module | Stage |
//! |---|---|
//! | `route`, or under a filter `filtered` | chooses the row groups that each query reads |
//! | `rank`, `replicas` | scans their codes, then scores the best candidates exactly |
//! | `exact` | scores the rows that have no codes |

mod exact;
mod execute;
mod explain;
mod filtered;
mod hits;
mod keywords;
mod plan;
mod query;
mod rank;
mod recall;
mod replicas;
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
use tracing::debug_span;
use vector::VectorSearch;

use crate::read::Reader;
use crate::table::{Indexes, Table};

/// How to open the table that a query is for. It is an error if the query is invalid on any table.
pub fn indexes_for(query: &Query) -> Result<Indexes> {
    query.check()?;
    Ok(if query.target.is_some() { Indexes::Eager } else { Indexes::Lazy })
}

/// Answers a query. With no table, it has no hits.
pub async fn search(table: Option<Arc<Table>>, reader: Reader, query: &Query) -> Result<Hits> {
    let Some(table) = table else { return Hits::none(query.len(), reader.cost()) };
    let plan = plan(&table, &reader, query).await?;
    let projection = plan.projection.clone();
    let found = execute::execute(&table, &reader, plan).await?;
    Hits::collect(&table, &reader, found, &projection).await
}

/// Reads what planning needs, and plans.
async fn plan<'a>(table: &Table, reader: &Reader, query: &'a Query) -> Result<Plan<'a>> {
    if indexes_for(query)? == Indexes::Eager {
        table.indexes(reader).await?;
    }
    debug_span!("plan").in_scope(|| Plan::new(table, query))
}
