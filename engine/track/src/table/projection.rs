//! A track's columns as Arrow sees them, and choices among them.

use std::sync::Arc;

use arrow_array::{ArrayRef, FixedSizeListArray, Float32Array, RecordBatch, RecordBatchOptions};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Field, Schema, SchemaRef, TimeUnit};
use hashlake_base::{Error, Result};
use hashlake_columns::{Filter, Param, decode_type, find_column};
use hashlake_protocol::codes::Rotation;
use hashlake_protocol::segment::{SEQUENCE, TIME};
use hashlake_protocol::track::{Shape, VectorShape};
use hashlake_protocol::{Checksum, wire};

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
    Ok(vector_array(elements, dim, None))
}

pub(super) fn vector_array(elements: Vec<f32>, dim: usize, nulls: Option<NullBuffer>) -> ArrayRef {
    let item = Arc::new(Field::new_list_field(DataType::Float32, true));
    Arc::new(FixedSizeListArray::new(
        item,
        dim as i32,
        Arc::new(Float32Array::from(elements)),
        nulls,
    ))
}

/// The number of the vector column with this name, or else of the track's first.
pub fn find_vector(shape: &Shape, name: Option<&str>) -> Result<usize> {
    let known = || match Vec::from_iter(shape.vectors.iter().map(|it| format!("{:?}", it.name))) {
        names if names.is_empty() => "the track has no vector column".to_owned(),
        names => format!("the track's vector columns are {}", names.join(", ")),
    };
    let Some(name) = name else {
        return shape.vectors.first().map(|_| 0).ok_or_else(|| Error::invalid(known()));
    };
    if let Some(at) = shape.vectors.iter().position(|it| it.name == name) {
        return Ok(at);
    }
    let fields = shape.columns.iter().map(|it| Field::new(&it.name, DataType::Null, true));
    let name = &shape.columns[find_column(name, &Schema::new(Vec::from_iter(fields)))?].name;
    let found = shape.vectors.iter().position(|it| it.name == *name);
    found.ok_or_else(|| {
        Error::invalid(format!("the column {name:?} is not a vector column; {}", known()))
    })
}

/// One of a track's vector columns.
pub(crate) struct VectorColumn {
    pub id: String,
    pub shape: VectorShape,
    pub rotation: Rotation,
}

impl VectorColumn {
    /// It is 0 while no row has had a vector.
    pub fn dim(&self) -> usize {
        self.shape.dim as usize
    }
}

/// Where a column's values come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ColumnKind {
    Id,
    /// The vector column with this number.
    Vector(usize),
    /// The records, by the column's name.
    Stored,
    /// The records, or else the segment's base.
    Time,
    Sequence,
    /// The byte range of the stored first vector.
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
    /// The id, and then the user's other columns but the vectors.
    pub hits: Projection,
    pub id: usize,
    pub vectors: Vec<VectorColumn>,
    /// The id of each of the user's columns.
    ids: Vec<String>,
    /// A checksum that differs whenever a segment's columns would read differently.
    pub digest: Checksum,
}

impl Columns {
    pub fn new(shape: &Shape) -> Result<Self> {
        let (mut columns, mut spelled) = (Vec::new(), Vec::new());
        for column in &shape.columns {
            let vector = shape.vectors.iter().position(|it| it.name == column.name);
            let other = if column.name == shape.id { ColumnKind::Id } else { ColumnKind::Stored };
            let data_type = decode_type(&column.data_type)?;
            columns.push((
                Field::new(&column.name, data_type, true),
                vector.map_or(other, ColumnKind::Vector),
            ));
            for text in [&column.name, &column.id, &column.data_type] {
                wire::put_bytes(&mut spelled, text.as_bytes());
            }
            wire::put_varint(&mut spelled, vector.map_or(0, |at| at as u64 + 1));
        }
        let own = columns.len();
        let id = columns.iter().position(|it| it.1 == ColumnKind::Id);
        let Some(id) =
            id.filter(|_| shape.vectors.iter().all(|it| shape.column(&it.name).is_some()))
        else {
            let why = "a track lacks its id column or a vector column".to_owned();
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
        let others = (0..own).filter(|&at| named.kinds[at] == ColumnKind::Stored);
        let vector = |vector: &VectorShape| VectorColumn {
            id: shape.id_of(&vector.name).to_owned(),
            shape: vector.clone(),
            rotation: Rotation::new(vector.dim.max(1) as usize),
        };
        Ok(Self {
            all: named.pick(0..own),
            hits: named.pick([id].into_iter().chain(others)),
            named,
            id,
            vectors: shape.vectors.iter().map(vector).collect(),
            ids: shape.columns.iter().map(|it| it.id.clone()).collect(),
            digest: Checksum::of(&spelled),
        })
    }

    /// The id, the field and the kind of the column with exactly this name.
    pub fn describe(&self, name: &str) -> Option<(&str, &Field, ColumnKind)> {
        let (at, field) = self.named.schema.column_with_name(name)?;
        Some((self.ids.get(at).unwrap_or(field.name()), field, self.named.kinds[at]))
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

    /// The columns of a search's hits: the id, and then those named or else all but the vectors.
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
