//! Vectors as they arrive: any list of any kind of number.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_array::{Array, ArrayRef, Float32Array, new_null_array};
use arrow_schema::DataType;
use hashlake_base::{Error, Result};
use hashlake_columns::describe_type;
use hashlake_protocol::track::VectorShape;
use hashlake_protocol::{Metric, Precision};

/// From this magnitude up, a number rounds to infinity in half precision.
const F16_OVERFLOW: f32 = 65_520.0;
/// Up to this one, it rounds to zero.
const F16_UNDERFLOW: f32 = 1.0 / (1 << 25) as f32;

/// The type that a track gives its vectors. They have none until their length is known.
pub(super) fn vector_type(dim: usize) -> DataType {
    if dim == 0 {
        DataType::Null
    } else {
        DataType::new_fixed_size_list(DataType::Float32, dim as i32, true)
    }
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
            // A data frame gives a column of missing values the type of floats.
            _ if column.logical_null_count() == column.len() && !column.is_empty() => {
                return Self::new(name, &new_null_array(&DataType::Null, column.len()));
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

    /// A row's vector, unless it has none. It must have no [fault](Self::fault).
    pub fn get(&self, row: usize) -> Option<&[f32]> {
        let range = self.range(row);
        (self.lists.is_valid(row) && !range.is_empty()).then(|| &self.elements.values()[range])
    }

    /// Why a row's vector cannot be stored, as the end of a sentence about it.
    pub fn fault(&self, row: usize, shape: &VectorShape) -> Option<String> {
        let (range, dim) = (self.range(row), shape.dim as usize);
        match self.get(row) {
            None if shape.optional => None,
            None if self.lists.is_null(row) => Some("is missing".to_owned()),
            Some(vector) if vector.len() == dim => {
                if self.elements.null_count() > 0
                    && range.into_iter().any(|at| self.elements.is_null(at))
                {
                    return Some("holds a null".to_owned());
                }
                match (shape.metric.fault(vector), shape.precision) {
                    (None, Precision::F16) => half_fault(vector, shape.metric),
                    (fault, _) => fault.map(str::to_owned),
                }
            }
            _ => Some(format!("has {} dimensions, but the track has {dim}", range.len())),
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

/// Why a finite vector cannot be stored in half precision.
fn half_fault(vector: &[f32], metric: Metric) -> Option<String> {
    // Magnitudes order as their bits do, and a maximum of integers vectorises.
    let largest = f32::from_bits(vector.iter().fold(0, |most, it| it.abs().to_bits().max(most)));
    if largest >= F16_OVERFLOW {
        let value = vector.iter().find(|it| it.abs() == largest)?;
        return Some(format!("holds {value}, which is too large for f16: the limit is 65504"));
    }
    let is_lost = metric == Metric::Cosine && largest <= F16_UNDERFLOW;
    is_lost.then(|| "is too small for f16, in which it would be zero".to_owned())
}
