//! Arrow columns as Python's values.

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type, Int64Type, UInt64Type};
use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType, TimeUnit};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList, PyString};

use crate::error::raise;

type Objects<'py> = PyResult<Vec<Bound<'py, PyAny>>>;

/// One object for each row. Times are cut to Python's microseconds, and a map is a list of pairs.
pub fn to_python<'py>(py: Python<'py>, array: &ArrayRef) -> Objects<'py> {
    use DataType::*;
    let cast = |to: &DataType| arrow_cast::cast(array, to).map_err(raise);
    match array.data_type() {
        Null => Ok(vec![py.None().into_bound(py); array.len()]),
        Boolean => each(py, array.as_boolean()),
        Float32 => each(py, array.as_primitive::<Float32Type>()),
        Float16 | Float64 => each(py, cast(&Float64)?.as_primitive::<Float64Type>()),
        UInt64 => each(py, array.as_primitive::<UInt64Type>()),
        integer if integer.is_integer() => each(py, cast(&Int64)?.as_primitive::<Int64Type>()),
        Utf8 => each(py, array.as_string::<i32>()),
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => {
            each(py, cast(&LargeBinary)?.as_binary::<i64>())
        }
        Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => {
            let decimal = py.import("decimal")?.getattr("Decimal")?;
            let digits = to_python(py, &cast(&LargeUtf8)?)?.into_iter();
            digits.map(|it| if it.is_none() { Ok(it) } else { decimal.call1((it,)) }).collect()
        }
        Timestamp(unit, zone) => times(py, array, "datetimes", nanoseconds(unit), zone.as_deref()),
        Date32 => times(py, array, "dates", 86_400_000_000_000, None),
        Date64 => times(py, array, "dates", 1_000_000, None),
        Time32(unit) | Time64(unit) => times(py, array, "times", nanoseconds(unit), None),
        Duration(unit) => times(py, array, "durations", nanoseconds(unit), None),
        Dictionary(_, values) => to_python(py, &cast(values)?),
        List(_) => lists(py, array.as_list::<i32>().iter()),
        LargeList(_) => lists(py, array.as_list::<i64>().iter()),
        FixedSizeList(..) => lists(py, array.as_fixed_size_list().iter()),
        Map(..) => {
            let pairs = |entries: arrow_array::StructArray| {
                let (keys, values) = (entries.column(0), entries.column(1));
                Ok(to_python(py, keys)?.into_iter().zip(to_python(py, values)?).collect::<Vec<_>>())
            };
            let rows = array.as_map().iter().map(|row| row.map(pairs).transpose());
            each(py, rows.collect::<PyResult<Vec<_>>>()?)
        }
        Struct(fields) => {
            let rows = (0..array.len()).map(|row| array.is_valid(row).then(|| PyDict::new(py)));
            let rows: Vec<_> = rows.collect();
            for (field, column) in fields.iter().zip(array.as_struct().columns()) {
                let name = PyString::new(py, field.name());
                for (row, value) in rows.iter().zip(to_python(py, column)?) {
                    row.as_ref().map(|row| row.set_item(&name, value)).transpose()?;
                }
            }
            each(py, rows)
        }
        // Text of other layouts, and intervals, which Python has no type for.
        _ => each(py, cast(&LargeUtf8)?.as_string::<i64>()),
    }
}

fn each<'py>(py: Python<'py>, values: impl IntoIterator<Item: IntoPyObject<'py>>) -> Objects<'py> {
    values.into_iter().map(|value| value.into_bound_py_any(py)).collect()
}

fn lists<'py>(py: Python<'py>, rows: impl Iterator<Item = Option<ArrayRef>>) -> Objects<'py> {
    let list = |items: ArrayRef| PyList::new(py, to_python(py, &items)?);
    rows.map(|row| row.map(list).transpose()?.into_bound_py_any(py)).collect()
}

fn nanoseconds(unit: &TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1_000_000_000,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1000,
        TimeUnit::Nanosecond => 1,
    }
}

/// Converts times with `hashlake._values.from_ticks`. `tick` is their unit, in nanoseconds.
fn times<'py>(
    py: Python<'py>,
    array: &ArrayRef,
    kind: &str,
    tick: i64,
    zone: Option<&str>,
) -> Objects<'py> {
    let is_narrow = array.data_type().primitive_width() == Some(4);
    let plain = if is_narrow { DataType::Int32 } else { DataType::Int64 };
    let ticks = to_python(py, &arrow_cast::cast(array, &plain).map_err(raise)?)?;
    py.import("hashlake._values")?.call_method1("from_ticks", (kind, ticks, tick, zone))?.extract()
}
