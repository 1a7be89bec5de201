//! The one grammar for a point in time, which revisions, filters and cartridges share.
//!
//! ```text
//! time  = date [("T" | " ") clock [zone]] ["UTC"]
//! date  = year "-" month "-" day                     or with "/"
//! clock = (hour ":" minute [":" second] | HHMMSS) ["." fraction]
//! zone  = "Z" | ("+" | "-") HH [[":"] MM]
//! ```
//!
//! It covers RFC 3339. A time with no zone is in UTC, and a date is its first moment.

use std::ops::RangeInclusive;

use chrono::NaiveDate;

const NANOS_A_SECOND: i128 = 1_000_000_000;

/// A point in time, to the nanosecond.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timestamp(i128);

impl Timestamp {
    /// Parses a time whose year has four digits, so that `01-02-03` is not a day of the year 1.
    pub fn parse(text: &str) -> Option<Self> {
        Self::parse_any_year(text).filter(|_| text.trim().find(['-', '/']) == Some(4))
    }

    /// Parses a time whose year may also be shorter or, with a sign, of any length.
    pub fn parse_any_year(text: &str) -> Option<Self> {
        // A date with slashes and a short first number, such as `12/11/10`, could be in any order.
        if text.trim().find('/').is_some_and(|at| at < 4) {
            return None;
        }
        let text = text.replace(['/', '\u{2212}'], "-");
        let text = text.trim();
        let mut parser = Parser(text.strip_suffix("UTC").unwrap_or(text).trim_end());
        let mut nanos = parser.date()? * NANOS_A_SECOND;
        if parser.take(['T', 't']) || parser.0.starts_with(char::is_whitespace) {
            nanos += parser.clock()? * NANOS_A_SECOND + parser.fraction()?;
            nanos -= parser.zone()? * NANOS_A_SECOND;
        }
        parser.0.is_empty().then_some(Self(nanos))
    }

    /// Nanoseconds since 1970.
    pub fn nanos(self) -> i128 {
        self.0
    }

    /// Microseconds since 1970, rounded down.
    pub fn micros(self) -> i64 {
        // The calendar ends before the year 263,000, which 63 bits of microseconds reach.
        self.0.div_euclid(1000) as i64
    }
}

/// The text that is left to parse. White space may come before any number.
struct Parser<'a>(&'a str);

impl<'a> Parser<'a> {
    /// Seconds from 1970 to the start of the day.
    fn date(&mut self) -> Option<i128> {
        let year = match self.sign() {
            Some(sign) => sign * self.number(1..=usize::MAX)?,
            None => self.number(1..=4)?,
        };
        let mut next = || self.take(['-']).then(|| self.number(1..=2))?;
        let (month, day) = (next()? as u32, next()? as u32);
        let midnight = NaiveDate::from_ymd_opt(year, month, day)?.and_hms_opt(0, 0, 0)?;
        Some(midnight.and_utc().timestamp().into())
    }

    /// Seconds since midnight. A leap second counts as the first of the next minute.
    fn clock(&mut self) -> Option<i128> {
        self.0 = self.0.trim_start();
        let (hour, minute, second) = if self.0.bytes().take_while(u8::is_ascii_digit).count() == 6 {
            (self.number(2..=2)?, self.number(2..=2)?, self.number(2..=2)?)
        } else {
            let hour = self.number(1..=2)?;
            let minute = self.take([':']).then(|| self.number(1..=2))??;
            (hour, minute, if self.take([':']) { self.number(1..=2)? } else { 0 })
        };
        (hour < 24 && minute < 60 && second <= 60)
            .then(|| (hour * 3600 + minute * 60 + second).into())
    }

    /// Nanoseconds. Further digits are dropped.
    fn fraction(&mut self) -> Option<i128> {
        if !self.take(['.']) {
            return Some(0);
        }
        format!("{:0<9.9}", self.digits(1..=usize::MAX)?).parse().ok()
    }

    /// Seconds ahead of UTC.
    fn zone(&mut self) -> Option<i128> {
        self.0 = self.0.trim_start();
        if self.0.is_empty() || self.take(['Z', 'z']) {
            return Some(0);
        }
        let (sign, hours) = (self.sign()?, self.number(2..=2)?);
        self.0 = self.0.trim_start_matches(|c: char| c == ':' || c.is_whitespace());
        let minutes = hours * 60 + if self.0.is_empty() { 0 } else { self.number(2..=2)? };
        (minutes < 24 * 60).then(|| (sign * minutes * 60).into())
    }

    fn sign(&mut self) -> Option<i32> {
        if self.take(['-']) { Some(-1) } else { self.take(['+']).then_some(1) }
    }

    fn number(&mut self, length: RangeInclusive<usize>) -> Option<i32> {
        self.0 = self.0.trim_start();
        self.digits(length)?.parse().ok()
    }

    /// Takes as many digits as `length` allows.
    fn digits(&mut self, length: RangeInclusive<usize>) -> Option<&'a str> {
        let count = self.0.bytes().take(*length.end()).take_while(u8::is_ascii_digit).count();
        let digits;
        (digits, self.0) = self.0.split_at(count);
        length.contains(&count).then_some(digits)
    }

    /// Takes the next character if it is one of these, and says whether it was.
    fn take<const N: usize>(&mut self, any_of: [char; N]) -> bool {
        self.0.strip_prefix(any_of).map(|rest| self.0 = rest).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i128 = 86_400 * NANOS_A_SECOND;

    #[test]
    fn times_are_read_as_people_write_them() {
        for text in [
            "1970-01-02",
            " 1970/1/2 ",
            "1970-01-02 UTC",
            "1970-01-02T00:00",
            "1970-01-02t0:0:0z",
            "1970-01-02 000000",
            "1970-01-02 00:00:00UTC",
            "1970-01-02T00:00:00.000000Z",
            "1970/01/02T02:00:00+02:00",
            "1970-01-02 02:00:00 +02",
            "1970-01-01 19:00-0500",
            "1970-01-01T18:30\u{2212}05:30",
            "1970-01-01T23:59:60Z",
        ] {
            assert_eq!(Timestamp::parse(text), Some(Timestamp(DAY)), "{text}");
        }
    }

    #[test]
    fn each_precision_rounds_down() {
        let time = Timestamp::parse("1969-12-31T23:59:59.9999985019").unwrap();
        assert_eq!((time.nanos(), time.micros()), (-1499, -2));
        assert_eq!(Timestamp::parse("1970-01-01T00:00:00.5").unwrap().micros(), 500_000);
    }

    #[test]
    fn numbers_names_and_impossible_times_are_refused() {
        let others = ["", "UTC", "42", "2026", "20260301", "42-9f3a", "2026-03", "v1", "1-2-3-rc"];
        let dates =
            ["1970-13-01", "2026-02-29", "12026-01-01", "+999999-01-01", "2026-03-01Z", "12/11/10"];
        let clocks = ["", "9", "24:00", "09:60", "09:30:61", "09:30:00.", "09:30+2", "09:30+24"];
        let clocks = clocks.map(|clock| format!("2026-03-01T{clock}"));
        for text in others.into_iter().chain(dates).chain(clocks.iter().map(String::as_str)) {
            assert_eq!(Timestamp::parse_any_year(text), None, "{text}");
        }
    }

    #[test]
    fn a_year_has_four_digits_unless_the_caller_takes_any() {
        for text in ["01-02-03", "-0001-01-01", "+12026-01-01"] {
            assert!(Timestamp::parse(text).is_none() && Timestamp::parse_any_year(text).is_some());
        }
    }
}
