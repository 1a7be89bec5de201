//! Fits an Arrow batch to a track: finds its id and vector, widens the shape, and checks each row.

use std::collections::HashSet;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::{DataType, Schema};
use hashlake_base::{Error, Result};
use hashlake_columns::{
    Encoder, conform, decode_type, describe_type, encode_type, find_column, widen,
};
use hashlake_protocol::segment::{MAX_RECORD_BYTES, Record, Row, SEQUENCE, TIME};
use hashlake_protocol::track::{Column, Embedding, Shape};
use hashlake_protocol::{IdKind, IdRef, wire};

use super::ids::{GivenIds, id_type};
use super::vectors::{Vectors, is_vector_type, vector_type};
use super::{Spool, WriteOptions, times};
use crate::Models;
use crate::table::{MAX_DIM, QUERY, SCORE, URI, vector_column};

const MAX_COLUMNS: usize = 4096;

/// A batch that has been matched to its track's columns.
pub(super) struct Intake {
    /// The track's shape with this batch in it.
    pub shape: Shape,
    /// The settings that came with the batch, and its columns.
    pub given: Shape,
    pub rows: usize,
    ids: Option<GivenIds>,
    vectors: Vectors,
    columns: Vec<(String, Encoder)>,
    /// The time column as given, and in microseconds.
    times: Option<(ArrayRef, ArrayRef)>,
}

/// The positions of a batch's id, vector and text columns.
struct Roles {
    id: Option<usize>,
    vector: Option<usize>,
    embed: Option<usize>,
}

impl Roles {
    fn find(schema: &Schema, options: &WriteOptions, known: Option<&Shape>) -> Result<Self> {
        let mut names = HashSet::new();
        if let Some(twice) = schema.fields().iter().find(|field| !names.insert(field.name())) {
            return Err(Error::invalid(format!("there are two columns called {:?}", twice.name())));
        }
        let given =
            |name: &Option<String>| name.as_ref().map(|it| find_column(it, schema)).transpose();
        let usual = |name: &str| find_column(name, schema).ok();
        let id = given(&options.id)?.or_else(|| usual(known.map_or("id", |shape| &shape.id)));
        let embed = given(&options.embed)?;
        let mut vector = given(&options.vector)?.filter(|_| embed.is_none());
        if vector.is_none() && embed.is_none() {
            vector = usual(known.map_or("vector", |shape| &shape.vector));
        }
        let model = known.and_then(|shape| shape.embedding.as_ref()).filter(|_| vector.is_none());
        let embed = embed.or_else(|| usual(&model?.column));
        if vector.is_some() || embed.is_some() {
            return Ok(Self { id, vector, embed });
        }
        let is_new = |name: &str| known.is_none_or(|shape| shape.column(name).is_none());
        let lists = schema.fields().iter().enumerate();
        let lists: Vec<_> =
            lists.filter(|(_, it)| is_vector_type(it.data_type()) && is_new(it.name())).collect();
        match lists[..] {
            [(only, _)] => Ok(Self { id, vector: Some(only), embed }),
            [] => Err(Error::invalid("the rows have no column of vectors, and no text to embed")),
            [(_, first), (_, second), ..] => Err(Error::invalid(format!(
                "both {:?} and {:?} could be the vectors: say which",
                first.name(),
                second.name()
            ))),
        }
    }
}

/// Whether a batch has text to embed, which takes long.
pub(super) fn embeds(schema: &Schema, options: &WriteOptions, known: Option<&Shape>) -> bool {
    Roles::find(schema, options, known).is_ok_and(|roles| roles.embed.is_some())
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
            Ok(Roles { embed: Some(_), .. }) | Err(_) if rows == 0 => return Ok(None),
            roles => roles?,
        };
        let name = |at: usize| schema.field(at).name().clone();
        let (vectors, embedding) = match (roles.vector, roles.embed) {
            (Some(at), _) => (Vectors::new(&name(at), batch.column(at))?, None),
            (None, at) => {
                let at = at.expect("a batch has vectors or text");
                let model = known.and_then(|shape| Some(&shape.embedding.as_ref()?.model));
                let (vectors, model) =
                    embed(models, &name(at), batch.column(at), options.model.as_ref().or(model))?;
                (vectors, Some(Embedding { model, column: name(at) }))
            }
        };
        let dim = match known.map(|shape| shape.dim as usize).or(vectors.dim()) {
            Some(dim @ 1..=MAX_DIM) => dim,
            None if rows == 0 => return Ok(None),
            dim => {
                let dim = dim.unwrap_or(0);
                return Err(Error::invalid(format!(
                    "the vectors have {dim} dimensions, and must have from 1 to {MAX_DIM}"
                )));
            }
        };
        let (ids, id_type) = match roles.id {
            Some(at) => id_type(&name(at), batch.column(at).data_type())?,
            None => (IdKind::Integer, DataType::Int64),
        };

        let spelled = |given: &Option<String>| match (given, known) {
            (Some(given), Some(shape)) if shape.column(given).is_some() => Ok(Some(given.clone())),
            _ => given.as_ref().map(|it| find_column(it, &schema).map(name)).transpose(),
        };
        let given = Shape {
            id: known.map(|shape| shape.id.clone()).or(roles.id.map(name)).unwrap_or("id".into()),
            ids: known.map_or(ids, |shape| shape.ids),
            vector: known
                .map(|shape| shape.vector.clone())
                .or(roles.vector.map(name))
                .unwrap_or("vector".into()),
            dim: dim as u32,
            metric: options.metric.or(known.map(|shape| shape.metric)).unwrap_or_default(),
            columns: Vec::new(),
            time: spelled(&options.time)?,
            keywords: spelled(&options.keywords)?,
            embedding,
            index: options.index.clone(),
            cells: options.cells,
            tables: options.tables,
            replicate_probes: options.replicate_probes,
        };
        let mut shape = known.unwrap_or(&given).clone();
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
        check_shape(&intake.shape)?;
        let Shape { id, vector, columns, .. } = &intake.shape;
        let is_given = |name: &String| {
            [id, vector].contains(&name) || intake.columns.iter().any(|it| it.0 == *name)
        };
        intake.given.columns = columns.iter().filter(|it| is_given(&it.name)).cloned().collect();
        Ok(Some(intake))
    }

    fn take_columns(
        &mut self,
        batch: &RecordBatch,
        roles: &Roles,
        id_type: &DataType,
    ) -> Result<()> {
        let (id, vector) = (self.shape.id.clone(), self.shape.vector.clone());
        let vector_type = vector_type(self.shape.dim as usize);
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
            } else if roles.vector == Some(at) {
                self.declare(&vector, &vector_type)?;
            } else if name == id || name == vector {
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
        self.declare(&vector, &vector_type)?;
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
        if let Some(why) = self.vectors.fault(row, shape.dim as usize, shape.metric) {
            return Some(format!("column {:?}: the vector{} {why}", shape.vector, of()));
        }
        let (given, _) = self.times.as_ref().filter(|(_, understood)| understood.is_null(row))?;
        let name = shape.time.as_deref().unwrap_or(TIME);
        let is_given = given.logical_nulls().is_none_or(|nulls| nulls.is_valid(row));
        is_given.then(|| format!("column {name:?}: the value{} is not a time", of()))
    }

    /// For each of a spool's columns, the encoder of this batch's values. New ones are added.
    pub fn encoders(&self, spool: &mut Spool) -> Vec<Option<&Encoder>> {
        let mut encoders = Vec::new();
        for (name, encoder) in &self.columns {
            let at = spool.column(name);
            encoders.resize(encoders.len().max(at + 1), None);
            encoders[at] = Some(encoder);
        }
        encoders
    }

    /// Adds a row that has no fault. If it has no id, its position in the spool stands in until the
    /// commit numbers it.
    pub fn push(
        &self,
        row: usize,
        encoders: &[Option<&Encoder>],
        spool: &mut Spool,
        scratch: &mut [Vec<u8>; 2],
    ) -> Result<()> {
        let [record, value] = scratch;
        record.clear();
        for encoder in encoders {
            value.clear();
            let is_set = encoder.is_some_and(|encoder| encoder.encode(row, value));
            wire::put_frame(record, is_set.then_some(value));
        }
        if record.len() > MAX_RECORD_BYTES {
            let (size, limit) = (record.len(), MAX_RECORD_BYTES >> 20);
            return Err(Error::invalid(format!(
                "its columns take {size} bytes, and the limit is {limit} MiB"
            ))
            .at_row(row));
        }
        let id = match &self.ids {
            Some(ids) => ids.get(row).map_err(Error::invalid)?,
            None => IdRef::Integer(spool.rows() as i64),
        };
        spool.push(Row { id, vector: self.vectors.get(row), record: Record(record) })
    }
}

/// Refuses columns and settings that cannot go together.
pub(super) fn check_shape(shape: &Shape) -> Result<()> {
    if shape.columns.len() > MAX_COLUMNS {
        return Err(Error::invalid(format!("a track can have at most {MAX_COLUMNS} columns")));
    }
    super::IndexSpec::check(shape)?;
    let Some(column) = shape.keywords.as_ref().and_then(|name| shape.column(name)) else {
        return Ok(());
    };
    if column.name == shape.id {
        return Err(Error::invalid(
            "keyword search cannot cover the id column: copy it to another",
        ));
    }
    check_text(&column.name, &decode_type(&column.data_type)?)
}

fn check_text(name: &str, data_type: &DataType) -> Result<()> {
    match data_type {
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View | DataType::Null => Ok(()),
        DataType::Dictionary(_, values) => check_text(name, values),
        other => Err(Error::invalid(format!(
            "the column {name:?} is {}, and not text",
            describe_type(other)
        ))),
    }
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
