//! Arrays of numbers behind the buffer protocol, such as NumPy's, with no copy.

#![allow(unsafe_code, reason = "the buffer protocol passes a pointer")]

use std::panic::AssertUnwindSafe;
use std::ptr::NonNull;
use std::sync::Arc;

use arrow_array::{ArrayRef, make_array};
use arrow_buffer::Buffer;
use arrow_data::ArrayData;
use arrow_schema::DataType;
use pyo3::buffer::{ElementType, PyUntypedBuffer};
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;

use crate::error::raise;

pub struct Numbers {
    /// In C order.
    pub elements: ArrayRef,
    pub shape: Vec<usize>,
}

impl Numbers {
    /// `None` for anything but an array of integers or floats in this machine's byte order.
    pub fn of(object: &Bound<'_, PyAny>) -> PyResult<Option<Self>> {
        let Ok(view) = PyUntypedBuffer::get(object) else { return Ok(None) };
        let Some(data_type) = element_type(&view) else { return Ok(None) };
        let (shape, count, len) = (view.shape().to_vec(), view.item_count(), view.len_bytes());
        let bytes = match NonNull::new(view.buf_ptr().cast()).filter(|_| view.is_c_contiguous()) {
            // SAFETY: the exporter keeps `len` contiguous bytes at `start` until the view is
            // released, and the buffer owns the view. Any bytes are valid numbers.
            Some(start) => unsafe {
                Buffer::from_custom_allocation(start, len, Arc::new(AssertUnwindSafe(view)))
            },
            None => {
                let copy = PyMemoryView::from(object)?.call_method0("tobytes")?;
                Buffer::from(copy.extract::<&[u8]>()?)
            }
        };
        let data = ArrayData::builder(data_type).len(count).add_buffer(bytes).align_buffers(true);
        Ok(Some(Self { elements: make_array(data.build().map_err(raise)?), shape }))
    }
}

fn element_type(view: &PyUntypedBuffer) -> Option<DataType> {
    use ElementType::*;
    if let [b'>' | b'!', ..] | [.., b'c'] = view.format().to_bytes() {
        return None;
    }
    Some(match (ElementType::from_format(view.format()), view.item_size()) {
        (Float { .. }, 2) => DataType::Float16,
        (Float { .. }, 4) => DataType::Float32,
        (Float { .. }, 8) => DataType::Float64,
        (SignedInteger { .. }, 1) => DataType::Int8,
        (SignedInteger { .. }, 2) => DataType::Int16,
        (SignedInteger { .. }, 4) => DataType::Int32,
        (SignedInteger { .. }, 8) => DataType::Int64,
        (UnsignedInteger { .. }, 1) => DataType::UInt8,
        (UnsignedInteger { .. }, 2) => DataType::UInt16,
        (UnsignedInteger { .. }, 4) => DataType::UInt32,
        (UnsignedInteger { .. }, 8) => DataType::UInt64,
        _ => return None,
    })
}
