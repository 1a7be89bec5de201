//! Instants and spans, as operations and queries spell them.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, NaiveDate, NaiveTime, SecondsFormat, Utc};
use hashlake_base::Timestamp;
use hashlake_protocol::{Error, Result};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

/// The seconds since 1970 of the years 1 to 9999.
const SECONDS: std::ops::Range<f64> = -62_135_596_800.0..253_402_300_800.0;

/// An instant, to the microsecond.
///
/// As text it is RFC 3339 or a date, in UTC unless it says otherwise. JSON may also give it as
/// seconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

impl Time {
    /// The instant this many microseconds after the start of 1970.
    pub const fn from_micros(micros: i64) -> Self {
        Self(micros)
    }

    /// Microseconds since the start of 1970.
    pub const fn micros(self) -> i64 {
        self.0
    }

    pub(crate) fn midnight(date: NaiveDate) -> Self {
        Self(date.and_time(NaiveTime::MIN).and_utc().timestamp_micros())
    }

    pub(crate) fn utc(self) -> DateTime<Utc> {
        DateTime::from_timestamp_micros(self.0).unwrap_or(DateTime::<Utc>::MAX_UTC)
    }

    pub(crate) fn after(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }

    /// What is left at `now` of something from this instant that halves in each `half_life`.
    pub(crate) fn decay(self, now: Self, half_life: Span) -> f32 {
        let age = now.0.saturating_sub(self.0).max(0);
        (-(age as f64) / half_life.0.max(1) as f64).exp2() as f32
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Span::from(after).0,
            Err(before) => -Span::from(before.duration()).0,
        })
    }
}

impl FromStr for Time {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Timestamp::parse(text).map(|time| Self(time.micros())).ok_or_else(|| {
            Error::Invalid(format!(
                "{text:?} is not a time: write it as 2026-03-01 or 2026-03-01T09:30:00Z"
            ))
        })
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.utc().to_rfc3339_opts(SecondsFormat::AutoSi, true))
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::String(text) => text.parse().map_err(D::Error::custom),
            other => match other.as_f64().filter(|seconds| SECONDS.contains(seconds)) {
                Some(seconds) => Ok(Self((seconds * 1e6).round() as i64)),
                None => Err(D::Error::custom(format_args!(
                    "{other} is not a time: give RFC 3339 text, or seconds since 1970"
                ))),
            },
        }
    }
}

/// A length of time in microseconds. JSON gives it in seconds, or as text such as `7d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span(pub i64);

impl Span {
    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1e6
    }

    fn parse(text: &str) -> Option<f64> {
        let units = [('s', 1.0), ('m', 60.0), ('h', 3600.0), ('d', 86_400.0), ('w', 604_800.0)];
        let with = |(unit, seconds): (char, f64)| {
            Some(text.trim().strip_suffix(unit)?.trim().parse::<f64>().ok()? * seconds)
        };
        units.into_iter().find_map(with)
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(duration.as_micros().try_into().unwrap_or(i64::MAX))
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        match value.as_str().map_or(value.as_f64(), Self::parse) {
            Some(seconds) if seconds > 0.0 => Ok(Self((seconds * 1e6).ceil() as i64)),
            _ => Err(D::Error::custom(format_args!(
                "{value} is not a length of time: give seconds above 0, or text such as \"7d\""
            ))),
        }
    }
}
