//! Digests that are equal for equal rows, even on sides whose columns and types differ.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::DataType;
use hashlake_base::Result;
use hashlake_columns::{Encoder, conform, describe_type, widen};
use hashlake_protocol::{Checksum, wire};

use super::Side;
use crate::Work;
use crate::table::ColumnKind;

/// What one side has for an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Value {
    Absent,
    /// A row that was not read, because no other side has a different stored row to compare it
    /// with.
    Sole,
    Row(Checksum),
}

/// Digests rows by their values in one type for each column. A column that a side lacks counts as
/// null.
#[derive(Clone)]
pub(crate) struct Digester(Arc<BTreeMap<String, DataType>>);

impl Digester {
    pub fn new<'a>(sides: impl Iterator<Item = &'a Side>) -> Self {
        let mut types = BTreeMap::<String, DataType>::new();
        let columns = sides.filter_map(Side::table).flat_map(|table| table.columns.all.iter());
        for (field, _) in columns.filter(|(_, part)| *part != ColumnKind::Id) {
            let known = types.entry(field.name().clone()).or_insert(DataType::Null);
            if let Some(wider) = widen(known, field.data_type()) {
                *known = wider;
            }
        }
        Self(Arc::new(types))
    }

    /// The value of each row of a batch from `side`.
    pub async fn digests(&self, side: &Side, mut batch: RecordBatch) -> Result<Vec<Value>> {
        side.table().inspect(|table| drop(batch.remove_column(table.columns.id)));
        let (types, work) = (self.0.clone(), Work(batch.get_array_memory_size()));
        let digest = move || {
            let mut columns = Vec::new();
            for (name, common) in types.iter() {
                let column = batch.column_by_name(name).map(|it| Column::new(name, it, common));
                columns.push(column.transpose()?);
            }
            let (mut record, mut value) = (Vec::new(), Vec::new());
            let row = |row| {
                record.clear();
                for column in &columns {
                    value.clear();
                    let is_set =
                        column.as_ref().map(|it| it.encode(row, &mut value)).transpose()?;
                    wire::put_frame(&mut record, (is_set == Some(true)).then_some(&value));
                }
                Ok(Value::Row(Checksum::of(&record)))
            };
            (0..batch.num_rows()).map(row).collect()
        };
        side.reader.cpu().run(work, digest).await
    }
}

enum Column<'a> {
    Converted(Encoder),
    /// Some of its values do not fit the common type, and differ from all that do.
    Mixed(&'a ArrayRef, &'a DataType),
}

impl<'a> Column<'a> {
    fn new(name: &str, array: &'a ArrayRef, common: &'a DataType) -> Result<Self> {
        Ok(match conform(name, array, common) {
            Ok(converted) => Self::Converted(Encoder::new(&converted)?),
            Err(_) => Self::Mixed(array, common),
        })
    }

    /// Appends a value, and then a byte that says whether it was converted to the common type.
    /// Returns false for a null.
    fn encode(&self, row: usize, out: &mut Vec<u8>) -> Result<bool> {
        let (is_set, fits) = match self {
            Self::Converted(encoder) => (encoder.encode(row, out), true),
            Self::Mixed(array, common) => {
                let own = array.slice(row, 1);
                let converted = conform("", &own, common).ok();
                if converted.is_none() {
                    wire::put_bytes(out, describe_type(own.data_type()).as_bytes());
                }
                (
                    Encoder::new(converted.as_ref().unwrap_or(&own))?.encode(0, out),
                    converted.is_some(),
                )
            }
        };
        out.push(fits.into());
        Ok(is_set)
    }
}
