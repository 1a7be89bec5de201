//! Vectors as they arrive: any list of any kind of number.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_array::{Array, ArrayRef, Float32Array};
use arrow_schema::DataType;
use hashlake_base::{Error, Result};
use hashlake_columns::describe_type;
use hashlake_protocol::Metric;

/// The type that a track gives its vectors.
pub(super) fn vector_type(dim: usize) -> DataType {
    DataType::new_fixed_size_list(DataType::Float32, dim as i32, true)
}

/// Whether a column could hold vectors.
pub(super) fn is_vector_type(data_type: &DataType) -> bool {
    use DataType::*;
    matches!(data_type, FixedSizeList(item, _) | List(item) | LargeList(item) | ListView(item) | LargeListView(item)
        if item.data_type().is_numeric() || item.data_type().is_null())
}

/// A column of vectors, not yet checked.
pub(super) struct Vectors {
    lists: ArrayRef,
    elements: Float32Array,
}

impl Vectors {
    pub fn new(name: &str, column: &ArrayRef) -> Result<Self> {
        let lists = match column.data_type() {
            DataType::FixedSizeList(..) if is_vector_type(column.data_type()) => column.clone(),
            listed if is_vector_type(listed) || listed.is_null() => {
                arrow_cast::cast(column, &DataType::new_large_list(DataType::Float32, true))?
            }
            other => {
                let found = describe_type(other);
                return Err(Error::invalid(format!(
                    "the column {name:?} is {found}, and not lists of numbers"
                )));
            }
        };
        let elements = match lists.as_fixed_size_list_opt() {
            Some(fixed) => fixed.values(),
            None => lists.as_list::<i64>().values(),
        };
        let elements =
            arrow_cast::cast(elements, &DataType::Float32)?.as_primitive::<Float32Type>().clone();
        Ok(Self { lists, elements })
    }

    /// The length of the vectors, going by the type or else by the first that has any element.
    pub fn dim(&self) -> Option<usize> {
        match self.lists.as_fixed_size_list_opt() {
            Some(fixed) => Some(fixed.value_length() as usize),
            None => (0..self.lists.len()).map(|row| self.range(row).len()).find(|&len| len > 0),
        }
    }

    /// A row's vector, which must have no [fault](Self::fault).
    pub fn get(&self, row: usize) -> &[f32] {
        &self.elements.values()[self.range(row)]
    }

    /// Why a row's vector cannot be stored, as the end of a sentence about it.
    pub fn fault(&self, row: usize, dim: usize, metric: Metric) -> Option<String> {
        let range = self.range(row);
        if self.lists.is_null(row) {
            Some("is missing".to_owned())
        } else if range.len() != dim {
            Some(format!("has {} dimensions, but the track has {dim}", range.len()))
        } else if self.elements.null_count() > 0
            && range.clone().any(|at| self.elements.is_null(at))
        {
            Some("holds a null".to_owned())
        } else {
            metric.fault(self.get(row)).map(str::to_owned)
        }
    }

    fn range(&self, row: usize) -> Range<usize> {
        match self.lists.as_fixed_size_list_opt() {
            Some(fixed) => {
                let dim = fixed.value_length() as usize;
                row * dim..(row + 1) * dim
            }
            None => {
                let offsets = self.lists.as_list::<i64>().value_offsets();
                offsets[row] as usize..offsets[row + 1] as usize
            }
        }
    }
}
