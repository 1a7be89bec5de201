//! Values written in a filter or bound to it, and where they fall among a column's keys.

use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

use arrow_array::types::{ArrowPrimitiveType, Float16Type};
use arrow_cast::parse::{parse_interval_month_day_nano, string_to_time_nanoseconds};
use arrow_schema::DataType;
use hashlake_base::Timestamp;

use super::ranges::KeyBounds;
use crate::key::{Key, Kind, float_key, plain};
use crate::temporal::{Clock, DAY};

/// A parameter value for a `?` in a filter. It is never parsed as SQL, so it needs no escaping.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Param {
    /// SQL's `NULL`.
    Null,
    /// True or false.
    Bool(bool),
    /// An integer.
    Int(i128),
    /// A floating-point number.
    Float(f64),
    /// Text. When compared with a column of dates, times or decimals, it is parsed as one of those.
    Text(String),
    /// Bytes.
    Binary(Vec<u8>),
    /// Nanoseconds since the Unix epoch.
    Timestamp(i128),
    /// The values for `IN ?`, `list_has_any` or `list_has_all`.
    List(Vec<Param>),
}

macro_rules! params_from {
    ($($variant:ident: $($source:ty),+;)+) => {$($(
        impl From<$source> for Param {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )+)+};
}

params_from! {
    Bool: bool;
    Int: i32, i64, i128, u32, u64;
    Float: f32, f64;
    Text: &str, &String, String;
    Binary: &[u8];
}

impl From<SystemTime> for Param {
    fn from(time: SystemTime) -> Self {
        Self::Timestamp(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl<T: Into<Param>> From<Option<T>> for Param {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Param>> From<Vec<T>> for Param {
    fn from(values: Vec<T>) -> Self {
        Self::List(values.into_iter().map(Into::into).collect())
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Literal {
    Null,
    Bool(bool),
    /// Kept as written, so that each type of column can read it without rounding twice.
    Number(String),
    Text(String),
    Binary(Vec<u8>),
    /// In nanoseconds.
    Time(Clock, i128),
    List(Vec<Literal>),
}

impl From<&Param> for Literal {
    fn from(param: &Param) -> Self {
        match param {
            Param::Null => Self::Null,
            Param::Bool(value) => Self::Bool(*value),
            Param::Int(value) => Self::Number(value.to_string()),
            Param::Float(value) => Self::Number(format!("{value:?}")),
            Param::Text(text) => Self::Text(text.clone()),
            Param::Binary(bytes) => Self::Binary(bytes.clone()),
            Param::Timestamp(nanos) => Self::Time(Clock::Instant, *nanos),
            Param::List(values) => Self::List(values.iter().map(Self::from).collect()),
        }
    }
}

impl fmt::Display for Literal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Number(number) => write!(f, "the number {number:.60}"),
            Self::Text(text) => write!(f, "the text {:?}", format!("{text:.60}")),
            Self::Binary(_) => f.write_str("bytes"),
            Self::Time(Clock::Instant, _) => f.write_str("a date"),
            Self::Time(Clock::TimeOfDay, _) => f.write_str("a time of day"),
            Self::Time(Clock::Duration, _) => f.write_str("an interval"),
            Self::List(_) => f.write_str("a list"),
        }
    }
}

impl Literal {
    /// Where this falls among the keys of a type, if the two can be compared.
    pub fn place(&self, data_type: &DataType) -> Option<KeyBounds> {
        let truth = |value: bool| Key::Int(value.into()).into();
        let bytes = |bytes: &[u8]| Key::Bytes(bytes.to_vec().into()).into();
        Some(match (Kind::of(data_type), self) {
            (Kind::Bool, Self::Bool(value)) => truth(*value),
            (Kind::Bool, Self::Number(text) | Self::Text(text)) => match &*text.to_lowercase() {
                "true" | "1" => truth(true),
                "false" | "0" => truth(false),
                _ => return None,
            },
            (Kind::Exact(scale), Self::Number(text) | Self::Text(text)) => {
                let (floor, exact) = scaled(text.trim(), scale)?;
                between(floor, exact)
            }
            (Kind::Float, Self::Number(text) | Self::Text(text)) => {
                let wide: f64 = text.trim().parse().ok()?;
                // Round to the column's width, so that `= 0.1` finds a 0.1 that was stored as a
                // float32.
                let narrow = match plain(data_type) {
                    DataType::Float32 => f64::from(wide as f32),
                    DataType::Float16 => {
                        <Float16Type as ArrowPrimitiveType>::Native::from_f64(wide).to_f64()
                    }
                    _ => wide,
                };
                Key::Int(float_key(if narrow.is_finite() { narrow } else { wide }).into()).into()
            }
            (Kind::Time(clock, tick), Self::Time(own, nanos)) if clock == *own => {
                between(nanos.div_euclid(tick), nanos % tick == 0)
            }
            (Kind::Time(clock, _), Self::Text(text)) => {
                return Self::Time(clock, parse_time(clock, text)?).place(data_type);
            }
            (Kind::Text | Kind::Binary, Self::Text(text)) => bytes(text.as_bytes()),
            (Kind::Binary, Self::Binary(value)) => bytes(value),
            _ => return None,
        })
    }
}

fn between(floor: i128, exact: bool) -> KeyBounds {
    let above = Key::Int(floor).next();
    KeyBounds { at_or_above: if exact { Key::Int(floor) } else { above.clone() }, above }
}

/// A number times ten to the `scale`, rounded down and saturating, and whether nothing was lost.
pub(super) fn scaled(number: &str, scale: i8) -> Option<(i128, bool)> {
    let float: f64 = number.parse().ok()?;
    let negative = float.is_sign_negative() && !float.is_nan();
    let beyond = Some((if negative { i128::MIN } else { i128::MAX }, false));
    if !float.is_finite() {
        return beyond;
    }
    let unsigned = number.trim_start_matches(['+', '-']);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let point = whole.len() as i64 + i64::from(exponent.parse::<i16>().ok()?) + i64::from(scale);
    let mut digits = whole.bytes().chain(fraction.bytes()).map(|digit| i128::from(digit - b'0'));
    let push = |n: i128, _| n.checked_mul(10)?.checked_add(digits.next().unwrap_or(0));
    let Some(magnitude) = (0..point).try_fold(0, push) else { return beyond };
    let exact = digits.all(|digit| digit == 0);
    Some((if negative { -magnitude - i128::from(!exact) } else { magnitude }, exact))
}

/// Nanoseconds, from ISO 8601 or an interval such as `90 minutes`. No offset means UTC.
pub(super) fn parse_time(clock: Clock, text: &str) -> Option<i128> {
    let text = text.trim();
    match clock {
        Clock::Instant => Timestamp::parse(text).map(Timestamp::nanos),
        Clock::TimeOfDay => string_to_time_nanoseconds(text).ok().map(i128::from),
        Clock::Duration => {
            // Without a unit the number would be months, and those have no fixed length.
            let span = parse_interval_month_day_nano(text).ok().filter(|span| span.months == 0)?;
            Some(i128::from(span.days) * DAY + i128::from(span.nanoseconds))
        }
    }
}
