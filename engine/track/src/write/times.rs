//! Times as they arrive: timestamps, dates, text, or numbers since 1970.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type, TimestampMicrosecondType};
use arrow_array::{ArrayRef, Int64Array};
use arrow_schema::{DataType, TimeUnit};
use hashlake_base::{Error, Result};
use hashlake_columns::describe_type;

/// A column of times as microseconds since 1970. What is no time becomes null.
pub(super) fn microseconds(name: &str, column: &ArrayRef) -> Result<ArrayRef> {
    use DataType::*;
    let integers =
        || Ok::<_, Error>(arrow_cast::cast(column, &Int64)?.as_primitive::<Int64Type>().clone());
    let times: Int64Array = match column.data_type() {
        Timestamp(unit, _) => integers()?.unary_opt(|ticks| scaled(ticks, *unit)),
        integer if integer.is_integer() => {
            integers()?.unary_opt(|ticks| scaled(ticks, unit_of(ticks as f64)))
        }
        Float32 | Float64 => {
            let floats = arrow_cast::cast(column, &Float64)?;
            floats.as_primitive::<Float64Type>().unary_opt(|ticks| {
                let per_tick = scaled(1000, unit_of(ticks))? as f64 / 1000.0;
                Some((ticks * per_tick).round()).filter(|it| it.abs() < 9e18).map(|it| it as i64)
            })
        }
        Null | Date32 | Date64 | Utf8 | LargeUtf8 | Utf8View | Dictionary(..) => {
            let times = arrow_cast::cast(column, &Timestamp(TimeUnit::Microsecond, None))?;
            times.as_primitive::<TimestampMicrosecondType>().reinterpret_cast()
        }
        other => {
            return Err(Error::invalid(format!(
                "the column {name:?} is {}, and not times",
                describe_type(other)
            )));
        }
    };
    Ok(Arc::new(times))
}

/// Bare numbers are told apart by size, which is certain for any time from 1973 to the year 5000.
fn unit_of(ticks: f64) -> TimeUnit {
    match ticks.abs() {
        ..1e11 => TimeUnit::Second,
        1e11..1e14 => TimeUnit::Millisecond,
        1e14..1e17 => TimeUnit::Microsecond,
        _ => TimeUnit::Nanosecond,
    }
}

fn scaled(ticks: i64, unit: TimeUnit) -> Option<i64> {
    match unit {
        TimeUnit::Second => ticks.checked_mul(1_000_000),
        TimeUnit::Millisecond => ticks.checked_mul(1000),
        TimeUnit::Microsecond => Some(ticks),
        TimeUnit::Nanosecond => Some(ticks.div_euclid(1000)),
    }
}
