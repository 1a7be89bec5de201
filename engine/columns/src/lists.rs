//! One view of Arrow's lists, large lists, fixed-size lists and maps.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, FixedSizeListArray, LargeListArray, ListArray, MapArray, OffsetSizeTrait,
    StructArray, UInt64Array,
};
use arrow_buffer::{ArrowNativeType, NullBuffer, OffsetBuffer};
use arrow_schema::{ArrowError, DataType, FieldRef};
use arrow_select::take::take;

/// The field of a list's items or of a map's entries.
pub(crate) fn item_field(data_type: &DataType) -> Option<&FieldRef> {
    match data_type {
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::Map(item, _) => Some(item),
        _ => None,
    }
}

/// The length of every list of this type, if it is fixed.
pub(crate) fn fixed_len(data_type: &DataType) -> Option<usize> {
    match data_type {
        DataType::FixedSizeList(_, len) => len.to_usize(),
        _ => None,
    }
}

/// Row `i` holds `items[bounds[i]..bounds[i + 1]]`.
pub(crate) struct Lists {
    pub bounds: Vec<usize>,
    pub items: ArrayRef,
}

impl Lists {
    /// Takes a list or map array apart, keeping only the items that its slice covers.
    pub fn of(array: &dyn Array) -> Option<Self> {
        fn sliced<O: OffsetSizeTrait>(offsets: &[O], items: &dyn Array) -> Lists {
            let first = offsets[0].as_usize();
            let bounds: Vec<_> = offsets.iter().map(|end| end.as_usize() - first).collect();
            Lists { items: items.slice(first, bounds[bounds.len() - 1]), bounds }
        }
        Some(match array.data_type() {
            DataType::List(_) => {
                let lists = array.as_list::<i32>();
                sliced(lists.offsets(), lists.values())
            }
            DataType::LargeList(_) => {
                let lists = array.as_list::<i64>();
                sliced(lists.offsets(), lists.values())
            }
            DataType::Map(..) => sliced(array.as_map().offsets(), array.as_map().entries()),
            DataType::FixedSizeList(_, len) => Self {
                bounds: (0..=array.len()).map(|row| row * len.as_usize()).collect(),
                items: array.as_fixed_size_list().values().clone(),
            },
            _ => return None,
        })
    }

    pub fn range(&self, row: usize) -> Range<usize> {
        self.bounds[row]..self.bounds[row + 1]
    }

    /// Puts an array together, of a type for which [`item_field`] is defined.
    pub fn into_array(
        self,
        data_type: &DataType,
        nulls: Option<NullBuffer>,
    ) -> Result<ArrayRef, ArrowError> {
        let Self { bounds, items } = self;
        Ok(match data_type.clone() {
            DataType::List(item) => {
                Arc::new(ListArray::try_new(item, offsets(&bounds)?, items, nulls)?)
            }
            DataType::LargeList(item) => {
                Arc::new(LargeListArray::try_new(item, offsets(&bounds)?, items, nulls)?)
            }
            DataType::FixedSizeList(item, len) => {
                let rows = bounds.len() - 1;
                Arc::new(FixedSizeListArray::try_new_with_length(item, len, items, nulls, rows)?)
            }
            DataType::Map(entry, sorted) if items.as_struct_opt().is_some() => {
                let entries = items.as_struct().clone();
                Arc::new(MapArray::try_new(entry, offsets(&bounds)?, entries, nulls, sorted)?)
            }
            other => return Err(ArrowError::SchemaError(format!("{other} is not a list"))),
        })
    }
}

/// Ascending bounds as Arrow's offsets.
pub(crate) fn offsets<O: OffsetSizeTrait>(bounds: &[usize]) -> Result<OffsetBuffer<O>, ArrowError> {
    let total = bounds[bounds.len() - 1];
    O::from_usize(total).ok_or(ArrowError::OffsetOverflowError(total))?;
    Ok(OffsetBuffer::new(bounds.iter().map(|&bound| O::usize_as(bound)).collect()))
}

/// A struct's field, null wherever the struct is.
pub(crate) fn struct_field(array: &StructArray, place: usize) -> Result<ArrayRef, ArrowError> {
    match array.nulls() {
        None => Ok(array.column(place).clone()),
        Some(nulls) => {
            let rows = UInt64Array::new((0..array.len() as u64).collect(), Some(nulls.clone()));
            take(array.column(place), &rows, None)
        }
    }
}
