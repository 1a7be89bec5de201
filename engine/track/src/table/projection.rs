//! A track's columns as Arrow sees them, and choices among them.

use std::sync::Arc;

use arrow_array::{ArrayRef, FixedSizeListArray, Float32Array, RecordBatch, RecordBatchOptions};
use arrow_schema::{DataType, Field, Schema, SchemaRef, TimeUnit};
use hashlake_base::{Error, Result};
use hashlake_columns::{Filter, Param, decode_type, find_column};
use hashlake_protocol::segment::{SEQUENCE, TIME};
use hashlake_protocol::track::Shape;

pub(crate) const QUERY: &str = "_query";
pub(crate) const SCORE: &str = "_score";
pub(crate) const URI: &str = "_uri";
/// UTC, spelled so that no table of zones is needed.
const UTC: &str = "+00:00";

/// The most elements in a vector.
pub const MAX_DIM: usize = 16_384;

/// An Arrow column of vectors of length `dim`, from their elements, row after row.
pub fn vector_column(elements: Vec<f32>, dim: usize) -> Result<ArrayRef> {
    if !(1..=MAX_DIM).contains(&dim) || !elements.len().is_multiple_of(dim) {
        let count = elements.len();
        return Err(Error::invalid(format!(
            "{count} numbers do not make vectors of {dim} dimensions, from 1 to {MAX_DIM}"
        )));
    }
    let item = Arc::new(Field::new_list_field(DataType::Float32, true));
    Ok(Arc::new(FixedSizeListArray::new(
        item,
        dim as i32,
        Arc::new(Float32Array::from(elements)),
        None,
    )))
}

/// Where a column's values come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ColumnKind {
    Id,
    Vector,
    /// The records, by the column's name.
    Stored,
    /// The records, or else the segment's base.
    Time,
    Sequence,
    /// The byte range of the stored vector.
    Uri,
}

/// Some columns, in order.
#[derive(Clone, Debug)]
pub(crate) struct Projection {
    pub schema: SchemaRef,
    pub kinds: Arc<[ColumnKind]>,
}

/// Every column that can be named.
pub(crate) struct Columns {
    /// The user's columns, and then those that appear only when they are selected.
    named: Projection,
    /// The user's columns.
    pub all: Projection,
    /// The id, and then the user's other columns but the vector.
    pub hits: Projection,
    pub id: usize,
}

impl Columns {
    pub fn new(shape: &Shape) -> Result<Self> {
        let mut columns = Vec::new();
        for column in &shape.columns {
            let kind = match &column.name {
                name if *name == shape.id => ColumnKind::Id,
                name if *name == shape.vector => ColumnKind::Vector,
                _ => ColumnKind::Stored,
            };
            let data_type = decode_type(&column.data_type)?;
            columns.push((Field::new(&column.name, data_type, true), kind));
        }
        let (own, place) = (columns.len(), |kind| columns.iter().position(|it| it.1 == kind));
        let (Some(id), Some(vector)) = (place(ColumnKind::Id), place(ColumnKind::Vector)) else {
            let why = "a track lacks its id or its vector column".to_owned();
            return Err(hashlake_protocol::Error::ManifestCorrupted(why).into());
        };
        let time = DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into()));
        columns.extend([
            (Field::new(TIME, time, true), ColumnKind::Time),
            (Field::new(SEQUENCE, DataType::UInt64, true), ColumnKind::Sequence),
            (Field::new(URI, DataType::Utf8, true), ColumnKind::Uri),
        ]);
        let (fields, kinds): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
        let named = Projection { schema: Arc::new(Schema::new(fields)), kinds: kinds.into() };
        let others = (0..own).filter(|at| ![id, vector].contains(at));
        Ok(Self {
            all: named.pick(0..own),
            hits: named.pick([id].into_iter().chain(others)),
            named,
            id,
        })
    }

    /// The schema that names are looked up in.
    pub fn schema(&self) -> &Schema {
        &self.named.schema
    }

    /// The named columns, each once. With `id_first`, the id leads whether it is named or not.
    pub fn select(&self, names: &[impl AsRef<str>], id_first: bool) -> Result<Projection> {
        let mut places = Vec::from_iter(id_first.then_some(self.id));
        for name in names {
            let place = find_column(name.as_ref(), self.schema())?;
            if !places.contains(&place) {
                places.push(place);
            }
        }
        Ok(self.named.pick(places))
    }

    /// The columns of a search's hits: the id, and then those named or else all but the vector.
    pub fn of_hits(&self, names: Option<&[String]>) -> Result<Projection> {
        names.map_or_else(|| Ok(self.hits.clone()), |names| self.select(names, true))
    }

    pub fn filter(&self, sql: &str, params: &[Param]) -> Result<Filter> {
        Ok(Filter::parse(sql, params, self.schema())?)
    }
}

impl Projection {
    fn pick(&self, places: impl IntoIterator<Item = usize>) -> Self {
        let column = |at: usize| (self.schema.fields()[at].clone(), self.kinds[at]);
        let (fields, kinds): (Vec<_>, Vec<_>) = places.into_iter().map(column).unzip();
        Self { schema: Arc::new(Schema::new(fields)), kinds: kinds.into() }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Field, ColumnKind)> {
        self.schema.fields().iter().map(|field| &**field).zip(self.kinds.iter().copied())
    }

    /// A batch of these columns, which has its rows even if it has no column.
    pub fn batch(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }
}
