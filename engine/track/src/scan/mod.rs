//! Scans and counts a track's rows.

mod count;
mod order;
mod ordered;
mod select;
mod stream;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow_array::RecordBatch;
use arrow_schema::{Schema, SchemaRef};
pub use count::count;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use hashlake_base::{Error, Result};
use hashlake_columns::{Filter, Param};
use hashlake_protocol::Cost;
use hashlake_protocol::segment::TIME;
pub(crate) use order::Order;
use ordered::Ordered;
pub(crate) use stream::{stream_places, stream_rows, stream_slices};

use crate::read::Reader;
use crate::table::{Columns, OpenTrack, Projection, Slice, Table};

/// Which rows and columns `Store::scan` reads. The default is all of them.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Scan {
    select: Option<Vec<String>>,
    filter: Option<(String, Vec<Param>)>,
    since: Option<Param>,
    until: Option<Param>,
    order_by: Option<String>,
    limit: Option<u64>,
    /// The rows and the seed.
    sample: Option<(u64, u64)>,
}

impl Scan {
    /// Every row and column.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only these columns, in this order. `_time`, `_sequence` and `_uri` can be named too.
    pub fn select(self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { select: Some(columns.into_iter().map(Into::into).collect()), ..self }
    }

    /// Only the rows that pass a SQL condition, in which each `?` stands for the next parameter.
    pub fn filter(self, sql: impl Into<String>, params: impl IntoIterator<Item = Param>) -> Self {
        Self { filter: Some((sql.into(), params.into_iter().collect())), ..self }
    }

    /// Only the rows whose time is this or later: a `SystemTime`, or text such as `2026-03-01`.
    pub fn since(self, time: impl Into<Param>) -> Self {
        Self { since: Some(time.into()), ..self }
    }

    /// Only the rows whose time is before this.
    pub fn until(self, time: impl Into<Param>) -> Self {
        Self { until: Some(time.into()), ..self }
    }

    /// Sorts the rows as SQL's `ORDER BY` does, such as by `at desc` or `tenant, at desc`. Nulls
    /// come last, and ties in no particular order.
    pub fn order_by(self, columns: impl Into<String>) -> Self {
        Self { order_by: Some(columns.into()), ..self }
    }

    /// At most this many rows: the first in the [order](Self::order_by), or else any.
    pub fn limit(self, rows: u64) -> Self {
        Self { limit: Some(rows), ..self }
    }

    /// Only a uniform sample of this many of the matching rows, taken before any order or limit.
    /// The seed and the rows' ids alone decide it, and a larger sample contains a smaller one.
    pub fn sample(self, rows: u64, seed: u64) -> Self {
        Self { sample: Some((rows, seed)), ..self }
    }

    /// Runs it on some of a table's rows.
    pub(crate) fn of_slices(
        &self,
        table: Arc<Table>,
        slices: Vec<Slice>,
        reader: Reader,
    ) -> Result<Batches> {
        if !self.is_plain() {
            return Err(Error::invalid(
                "a share of a scan cannot have an order, a limit or a sample",
            ));
        }
        let (projection, filter) =
            (self.projection(&table.columns)?, self.condition(&table.columns)?);
        let schema = projection.schema.clone();
        Ok(Batches {
            schema,
            batches: stream_slices(table, slices, &reader, projection, filter),
            reader,
        })
    }

    /// Whether each row is wanted or not whatever the others are.
    fn is_plain(&self) -> bool {
        self.order_by.is_none() && self.limit.is_none() && self.sample.is_none()
    }

    fn projection(&self, columns: &Columns) -> Result<Projection> {
        self.select
            .as_ref()
            .map_or_else(|| Ok(columns.all.clone()), |names| columns.select(names, false))
    }

    fn condition(&self, columns: &Columns) -> Result<Option<Filter>> {
        let sql = self.filter.as_ref().map(|(sql, params)| columns.filter(sql, params));
        let times = (self.since.is_some() || self.until.is_some()).then(|| {
            Filter::time_range(TIME, self.since.clone(), self.until.clone(), columns.schema())
        });
        Ok([sql.transpose()?, times.transpose()?].into_iter().flatten().reduce(Filter::and))
    }
}

/// A stream of the rows of one commit, in no particular order unless the scan gives one. No batch is empty.
pub struct Batches {
    schema: SchemaRef,
    batches: BoxStream<'static, Result<RecordBatch>>,
    reader: Reader,
}

impl Batches {
    /// The schema of every batch.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// What the scan has asked of the store so far.
    pub fn cost(&self) -> Cost {
        self.reader.cost()
    }
}

impl Stream for Batches {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.batches.poll_next_unpin(context)
    }
}

impl std::fmt::Debug for Batches {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batches").field("schema", &self.schema).finish_non_exhaustive()
    }
}

/// Starts a scan. With no track, it has no rows and no columns.
pub async fn scan(track: Option<Arc<OpenTrack>>, reader: Reader, scan: &Scan) -> Result<Batches> {
    let Some(track) = track else {
        let (schema, batches) = (Arc::new(Schema::empty()), futures::stream::empty().boxed());
        return Ok(Batches { schema, batches, reader });
    };
    let (projection, filter) = (scan.projection(&track.columns)?, scan.condition(&track.columns)?);
    let schema = projection.schema.clone();
    let batches = if scan.is_plain() {
        stream_rows(
            track.table_for(&reader, filter.as_ref(), None).await?,
            &reader,
            projection,
            filter,
        )
    } else {
        let order = Order::parse(scan.order_by.as_deref(), &track.columns)?;
        let ordered =
            Ordered { filter, sample: scan.sample, order, limit: scan.limit.unwrap_or(u64::MAX) };
        Box::pin(ordered.start(&track, &reader, projection)).await?
    };
    Ok(Batches { schema, batches, reader })
}
