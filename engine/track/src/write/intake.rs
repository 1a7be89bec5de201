//! Fits an Arrow batch to a track: widens the shape, and checks each row.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::DataType;
use hashlake_base::{Error, Result};
use hashlake_columns::{Encoder, conform, decode_type, encode_type, find_column, widen};
use hashlake_protocol::segment::{MAX_RECORD_BYTES, Record, Row, SEQUENCE, TIME};
use hashlake_protocol::track::{Column, Embedding, Shape, VectorShape};
use hashlake_protocol::{IdKind, IdRef, Precision, wire};

use super::ids::{GivenIds, id_type};
use super::limits::{check_shape, check_text};
use super::roles::{Roles, Source, VectorRole};
use super::vectors::{Vectors, vector_type};
use super::{Spool, WriteOptions, times};
use crate::Models;
use crate::table::{MAX_DIM, QUERY, SCORE, URI, vector_column};

/// A batch that has been matched to its track's columns.
pub(super) struct Intake {
    /// The track's shape with this batch in it.
    pub shape: Shape,
    /// The settings that came with the batch, and its columns.
    pub given: Shape,
    pub rows: usize,
    ids: Option<GivenIds>,
    /// For each of the shape's vector columns, unless the batch lacks it.
    vectors: Vec<Option<Vectors>>,
    columns: Vec<(String, Encoder)>,
    /// The time column as given, and in microseconds.
    times: Option<(ArrayRef, ArrayRef)>,
}

/// Gives one column's value of each row.
pub(super) enum Values<'a> {
    Null,
    Encoded(&'a Encoder),
    Vectors(&'a Vectors, Precision),
}

impl Intake {
    /// Returns `None` for an empty batch whose schema is not enough to create a track.
    pub fn new(
        models: &Models,
        batch: &RecordBatch,
        options: &WriteOptions,
        known: Option<&Shape>,
    ) -> Result<Option<Self>> {
        let (schema, rows) = (batch.schema(), batch.num_rows());
        let roles = match Roles::find(&schema, options, known) {
            Ok(roles) if rows > 0 || !(roles.embeds() || schema.fields().is_empty()) => roles,
            Err(why) if rows > 0 => return Err(why),
            _ => return Self::of_key(options, known),
        };
        let name = |at: usize| schema.field(at).name().clone();
        let (mut shapes, mut vectors) = (Vec::new(), Vec::new());
        for role in &roles.vectors {
            let (shape, own) = take_vectors(models, batch, role, options, known)?;
            if shape.dim == 0 && !shape.optional {
                let why =
                    format!("the vectors have 0 dimensions, and must have from 1 to {MAX_DIM}");
                return if rows == 0 { Ok(None) } else { Err(Error::invalid(why)) };
            }
            shapes.push(shape);
            vectors.push(own);
        }
        let (ids, id_type) = match roles.id {
            Some(at) => id_type(&name(at), batch.column(at).data_type())?,
            None => (IdKind::Integer, DataType::Int64),
        };

        let spelled = |given: &String| match known {
            Some(shape) if shape.column(given).is_some() => Ok(given.clone()),
            _ => find_column(given, &schema).map(name).map_err(Error::from),
        };
        let id = known.map(|shape| shape.id.clone()).or(roles.id.map(name)).unwrap_or("id".into());
        let key_column = |given: &String| match given == TIME || *given == id {
            true => Ok(given.clone()),
            false => spelled(given).map_err(|why| why.context("cannot cluster the rows")),
        };
        let cluster_by =
            options.cluster_by.as_ref().map(|key| key.iter().map(key_column).collect());
        // The shape takes in a vector column only if the write has it among its columns.
        let is_brought = |(shape, own): &(&VectorShape, &Option<Vectors>)| {
            own.is_some() || known.is_none_or(|known| known.vector(&shape.name).is_none())
        };
        let brought: Vec<_> =
            shapes.iter().zip(&vectors).filter(is_brought).map(|it| it.0.name.clone()).collect();
        let given = Shape {
            cluster_by: cluster_by.transpose()?,
            id,
            ids: known.map_or(ids, |shape| shape.ids),
            vectors: shapes,
            columns: brought.iter().map(|name| Column::new(name, String::new())).collect(),
            time: options.time.as_ref().map(spelled).transpose()?,
            keywords: options.keywords.as_ref().map(spelled).transpose()?,
        };
        let mut shape = known.cloned().unwrap_or_else(|| given.fixed());
        shape.absorb(&given).map_err(Error::invalid)?;
        if roles.id.is_none() && shape.ids == IdKind::Text {
            return Err(Error::invalid(format!(
                "the rows lack the track's id column {:?}",
                shape.id
            )));
        }

        let ids =
            roles.id.map(|at| GivenIds::new(&name(at), batch.column(at), shape.ids)).transpose()?;
        let mut intake =
            Self { shape, given, rows, ids, vectors, columns: Vec::new(), times: None };
        intake.take_columns(batch, &roles, &id_type)?;
        brought.iter().try_for_each(|name| intake.declare_vectors(name))?;
        check_shape(&intake.shape)?;
        let Shape { id, columns, .. } = &intake.shape;
        let is_given = |name: &String| {
            name == id || brought.contains(name) || intake.columns.iter().any(|it| it.0 == *name)
        };
        intake.given.columns = columns.iter().filter(|it| is_given(&it.name)).cloned().collect();
        Ok(Some(intake))
    }

    /// A write of no rows and no usable columns may still give a track another cluster key.
    fn of_key(options: &WriteOptions, known: Option<&Shape>) -> Result<Option<Self>> {
        let Some((key, known)) = options.cluster_by.as_ref().zip(known) else { return Ok(None) };
        if let Some(name) = key.iter().find(|it| *it != TIME && known.column(it).is_none()) {
            let why = format!("cannot cluster the rows: the track has no column {name:?}");
            return Err(Error::invalid(why));
        }
        let given = Shape { cluster_by: Some(key.clone()), ..known.fixed() };
        let shape = Shape { cluster_by: Some(key.clone()), ..known.clone() };
        check_shape(&shape)?;
        let vectors = shape.vectors.iter().map(|_| None).collect();
        Ok(Some(Self {
            shape,
            given,
            rows: 0,
            ids: None,
            vectors,
            columns: Vec::new(),
            times: None,
        }))
    }

    fn take_columns(
        &mut self,
        batch: &RecordBatch,
        roles: &Roles,
        id_type: &DataType,
    ) -> Result<()> {
        let id = self.shape.id.clone();
        if roles.id.is_none() {
            self.take_id_type(id_type)?;
        }
        for (at, (field, column)) in batch.schema().fields().iter().zip(batch.columns()).enumerate()
        {
            let name = field.name().as_str();
            if [QUERY, SCORE, SEQUENCE, URI].contains(&name) {
                return Err(Error::invalid(format!(
                    "the column name {name:?} is reserved: rename or drop it"
                )));
            }
            // A `_time` column, as a scan returns it, takes precedence over the track's time
            // column.
            if name == TIME || (self.shape.time.as_deref() == Some(name) && self.times.is_none()) {
                self.times = Some((column.clone(), times::microseconds(name, column)?));
            }
            if roles.id == Some(at) {
                self.take_id_type(id_type)?;
            } else if let Some(role) =
                roles.vectors.iter().find(|it| it.source == Source::Vectors(at))
            {
                self.declare_vectors(&role.options.name)?;
            } else if name == id || self.shape.vector(name).is_some() {
                let role = if name == id { "ids" } else { "vectors" };
                return Err(Error::invalid(format!(
                    "the column {name:?} has the name of the track's {role}: rename or drop it"
                )));
            } else if name != TIME {
                let stored = self.declare(name, column.data_type())?;
                self.columns
                    .push((name.to_owned(), Encoder::new(&conform(name, column, &stored)?)?));
            }
        }
        if let Some((_, times)) = &self.times {
            self.columns.push((TIME.to_owned(), Encoder::new(times)?));
        }
        Ok(())
    }

    /// Adds a column to the shape, or widens it, and returns its type there.
    fn declare(&mut self, name: &str, incoming: &DataType) -> Result<DataType> {
        let spell = |data_type| {
            encode_type(data_type)
                .map_err(|why| Error::from(why).context(format!("column {name:?}")))
        };
        let columns = &mut self.shape.columns;
        let at = columns.iter().position(|column| column.name == name).unwrap_or(columns.len());
        if at == columns.len() {
            columns.push(Column::new(name, spell(incoming)?));
        } else if let Some(wider) = widen(&decode_type(&columns[at].data_type)?, incoming) {
            columns[at].data_type = spell(&wider)?;
        }
        Ok(decode_type(&columns[at].data_type)?)
    }

    fn declare_vectors(&mut self, name: &str) -> Result<()> {
        let dim = self.shape.vector(name).map_or(0, |it| it.dim as usize);
        self.declare(name, &vector_type(dim)).map(drop)
    }

    /// Ids are stored alike whatever their width, so integers of two widths become `Int64`.
    fn take_id_type(&mut self, incoming: &DataType) -> Result<()> {
        let shape = &mut self.shape;
        let data_type = encode_type(incoming)?;
        match shape.columns.iter_mut().find(|column| column.name == shape.id) {
            None => shape.columns.push(Column::new(&shape.id, data_type)),
            Some(known) if known.data_type == data_type || shape.ids == IdKind::Text => {}
            Some(known) => known.data_type = encode_type(&DataType::Int64)?,
        }
        Ok(())
    }

    /// Whether the rows have no ids, and are to be numbered.
    pub fn is_automatic(&self) -> bool {
        self.ids.is_none()
    }

    /// Why a row cannot be stored.
    pub fn fault(&self, row: usize) -> Option<String> {
        let shape = &self.shape;
        let id = match self.ids.as_ref().map(|ids| ids.get(row)).transpose() {
            Ok(id) => id,
            Err(why) => return Some(format!("column {:?}: the id {why}", shape.id)),
        };
        let of = || {
            id.map_or_else(String::new, |id| {
                format!(" of id {:?}", format!("{:.80}", id.to_id().to_string()))
            })
        };
        for (shape, vectors) in shape.vectors.iter().zip(&self.vectors) {
            if let Some(why) = vectors.as_ref().and_then(|it| it.fault(row, shape)) {
                return Some(format!("column {:?}: the vector{} {why}", shape.name, of()));
            }
        }
        let (given, _) = self.times.as_ref().filter(|(_, understood)| understood.is_null(row))?;
        let name = shape.time.as_deref().unwrap_or(TIME);
        let is_given = given.logical_nulls().is_none_or(|nulls| nulls.is_valid(row));
        is_given.then(|| format!("column {name:?}: the value{} is not a time", of()))
    }

    /// For each of a spool's columns, this batch's values. New columns are added to it.
    pub fn values(&self, spool: &mut Spool) -> Vec<Values<'_>> {
        let vectors = self.shape.vectors.iter().zip(&self.vectors);
        let vectors = vectors
            .filter_map(|(it, own)| Some((&it.name, Values::Vectors(own.as_ref()?, it.precision))));
        let mut all = Vec::new();
        for (name, values) in
            vectors.chain(self.columns.iter().map(|(name, it)| (name, Values::Encoded(it))))
        {
            let at = spool.column(name);
            all.resize_with(all.len().max(at + 1), || Values::Null);
            all[at] = values;
        }
        all
    }

    /// Adds a row that has no fault. If it has no id, its position in the spool stands in until the
    /// commit numbers it.
    pub fn push(
        &self,
        row: usize,
        columns: &[Values<'_>],
        spool: &mut Spool,
        scratch: &mut [Vec<u8>; 2],
    ) -> Result<()> {
        let [record, value] = scratch;
        record.clear();
        let mut vector_bytes = 0;
        for values in columns {
            value.clear();
            let is_set = match values {
                Values::Null => false,
                Values::Encoded(encoder) => encoder.encode(row, value),
                Values::Vectors(vectors, precision) => {
                    vectors.get(row).inspect(|vector| precision.encode(vector, value));
                    // A frame's length takes up to three bytes.
                    vector_bytes += value.len() + 3;
                    !value.is_empty()
                }
            };
            wire::put_frame(record, is_set.then_some(value));
        }
        let size = record.len().saturating_sub(vector_bytes);
        if size > MAX_RECORD_BYTES {
            let limit = MAX_RECORD_BYTES >> 20;
            return Err(Error::invalid(format!(
                "its columns take {size} bytes, and the limit is {limit} MiB"
            ))
            .at_row(row));
        }
        let id = match &self.ids {
            Some(ids) => ids.get(row).map_err(Error::invalid)?,
            None => IdRef::Integer(spool.rows() as i64),
        };
        spool.push(Row { id, record: Record(record) })
    }
}

/// What a write asks of one vector column, and the batch's values of it.
fn take_vectors(
    models: &Models,
    batch: &RecordBatch,
    VectorRole { options: asked, source, .. }: &VectorRole,
    options: &WriteOptions,
    track: Option<&Shape>,
) -> Result<(VectorShape, Option<Vectors>)> {
    let known = track.and_then(|shape| shape.vector(&asked.name));
    let name = |at: usize| batch.schema_ref().field(at).name();
    let (vectors, embedding) = match *source {
        Source::Absent => (None, None),
        Source::Vectors(at) => (Some(Vectors::new(name(at), batch.column(at))?), None),
        Source::Text(at) => {
            let model = known.and_then(|it| Some(&it.embedding.as_ref()?.model));
            let (vectors, model) =
                embed(models, name(at), batch.column(at), asked.model.as_ref().or(model))?;
            (Some(vectors), Some(Embedding { model, column: name(at).clone() }))
        }
    };
    let dim = known.map(|it| it.dim as usize).filter(|&dim| dim > 0);
    let dim = dim.or_else(|| vectors.as_ref()?.dim()).unwrap_or(0);
    if dim > MAX_DIM {
        return Err(Error::invalid(format!(
            "the vectors have {dim} dimensions, and must have from 1 to {MAX_DIM}"
        )));
    }
    let shape = VectorShape {
        name: asked.name.clone(),
        dim: dim as u32,
        metric: asked.metric.or(known.map(|it| it.metric)).unwrap_or_default(),
        precision: asked.precision.or(known.map(|it| it.precision)).unwrap_or_default(),
        optional: options.optional_vectors || known.map_or(track.is_some(), |it| it.optional),
        embedding,
        indexing: asked.indexing.clone(),
    };
    Ok((shape, vectors))
}

/// The vectors of a column's texts, and the model's name. A row with no text has no vector.
fn embed(
    models: &Models,
    name: &str,
    column: &ArrayRef,
    model: Option<&String>,
) -> Result<(Vectors, String)> {
    check_text(name, column.data_type())?;
    let column = arrow_cast::cast(column, &DataType::LargeUtf8)?;
    let texts: Vec<&str> =
        column.as_string::<i64>().iter().map(Option::unwrap_or_default).collect();
    let (elements, dim, model) = models.embed_rows(model.map(String::as_str), &texts)?;
    let missing =
        arrow_array::BooleanArray::from_iter((0..texts.len()).map(|row| Some(column.is_null(row))));
    let vectors = arrow_select::nullif::nullif(&vector_column(elements, dim)?, &missing)?;
    Ok((Vectors::new(name, &vectors)?, model))
}
