//! Dates, times and durations of every unit, on one scale of nanoseconds.

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_array::{Array, Int64Array};
use arrow_schema::{DataType, TimeUnit};

pub(crate) const SECOND: i128 = 1_000_000_000;
pub(crate) const DAY: i128 = 86_400 * SECOND;

/// What a temporal value measures. Values compare and convert only within one of these.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Clock {
    /// Dates and timestamps, from the Unix epoch.
    Instant,
    TimeOfDay,
    Duration,
}

impl Clock {
    /// How to write such a value in a filter.
    pub fn examples(self) -> &'static str {
        match self {
            Self::Instant => "'2024-01-31' or '2024-01-31 09:30:00'",
            Self::TimeOfDay => "'09:30:00'",
            Self::Duration => "'90 seconds' or '2 days'",
        }
    }
}

/// A temporal type's clock, and the nanoseconds in one of its ticks.
pub(crate) fn scale(data_type: &DataType) -> Option<(Clock, i128)> {
    let nanos = |unit: &TimeUnit| match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    };
    Some(match data_type {
        DataType::Date32 => (Clock::Instant, DAY),
        DataType::Date64 => (Clock::Instant, nanos(&TimeUnit::Millisecond)),
        DataType::Timestamp(unit, _) => (Clock::Instant, nanos(unit)),
        DataType::Time32(unit) | DataType::Time64(unit) => (Clock::TimeOfDay, nanos(unit)),
        DataType::Duration(unit) => (Clock::Duration, nanos(unit)),
        _ => return None,
    })
}

/// The ticks of an array for whose type [`scale`] is defined.
pub(crate) fn ticks(array: &dyn Array) -> Int64Array {
    let narrow = array.data_type().primitive_width() == Some(4);
    let integer = if narrow { DataType::Int32 } else { DataType::Int64 };
    let ticks = arrow_cast::cast(array, &integer).expect("a temporal value is an integer");
    if narrow {
        ticks.as_primitive::<Int32Type>().unary(i64::from)
    } else {
        ticks.as_primitive().clone()
    }
}

pub(crate) fn is_utc(zone: &str) -> bool {
    ["UTC", "Etc/UTC", "Z", "+00:00", "+0000", "+00"]
        .iter()
        .any(|utc| utc.eq_ignore_ascii_case(zone))
}
