//! Dates and times in their usual spellings.

use chrono::{Month, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Weekday};

use crate::DateOrder;

const LONGEST: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Moment {
    /// In UTC if the text gave a zone.
    pub at: NaiveDateTime,
    pub has_time: bool,
    pub has_zone: bool,
}

impl Moment {
    /// `order` matters only where day and month are both numbers and come before the year.
    pub fn parse(text: &str, order: DateOrder) -> Option<Self> {
        if !(6..=LONGEST).contains(&text.len()) {
            return None;
        }
        let Some(colon) = text.find(':') else {
            return Some(Self { at: date(text, order)?.into(), has_time: false, has_zone: false });
        };
        let day = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
        let (time, offset) = time(&text[day.len()..])?;
        let local = date(day.strip_suffix(['T', ' '])?, order)?.and_time(time);
        let at = local.checked_sub_signed(offset.unwrap_or_default())?;
        Some(Self { at, has_time: true, has_zone: offset.is_some() })
    }
}

fn number(digits: &str, lengths: std::ops::RangeInclusive<usize>) -> Option<u32> {
    let plain = lengths.contains(&digits.len()) && digits.bytes().all(|b| b.is_ascii_digit());
    digits.parse().ok().filter(|_| plain)
}

fn date(text: &str, order: DateOrder) -> Option<NaiveDate> {
    let words = text.split(['-', '/', '.', ' ', ',']).filter(|word| !word.is_empty());
    let mut words = words.skip_while(|word| word.parse::<Weekday>().is_ok());
    let (a, b, c) = (words.next()?, words.next()?, words.next()?);
    if words.next().is_some() {
        return None;
    }
    let small = |word: &str| number(word, 1..=2);
    let day = |word: &str| {
        small(["st", "nd", "rd", "th"].iter().find_map(|s| word.strip_suffix(s)).unwrap_or(word))
    };
    let named = |word: &str| word.parse::<Month>().ok().map(|month| month.number_from_month());
    // Two digits mean 1969 to 2068, as in POSIX.
    let year = |word: &str| {
        number(word, 4..=4)
            .or_else(|| number(word, 2..=2).map(|y| y + if y < 69 { 2000 } else { 1900 }))
    };
    let joined_by = |mark: char| text.trim_end_matches([',', ' ']).split(mark).eq([a, b, c]);

    let (year, month, day) = match (named(a), named(b)) {
        (Some(month), _) => (year(c)?, month, day(b)?),
        (_, Some(month)) if a.len() == 4 && day(a).is_none() => (year(a)?, month, day(c)?),
        (_, Some(month)) => (year(c)?, month, day(a)?),
        _ if !['-', '/', '.'].into_iter().any(joined_by) => return None,
        // Without its zeros, 2024.1.5 is more likely a version.
        _ if a.len() == 4 && joined_by('.') && b.len() + c.len() < 4 => return None,
        _ if a.len() == 4 => (year(a)?, small(b)?, small(c)?),
        // 1.12.24 is more likely a version too, and 10-11-12 may be anything.
        _ if c.len() != 4 && !joined_by('/') => return None,
        // Dates written with dots always have the day first.
        _ if order == DateOrder::DayFirst || joined_by('.') => (year(c)?, small(b)?, small(a)?),
        _ => (year(c)?, small(a)?, small(b)?),
    };
    NaiveDate::from_ymd_opt(year as i32, month, day)
}

/// A time of day, and its offset from UTC if it gives one.
fn time(text: &str) -> Option<(NaiveTime, Option<TimeDelta>)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len());
    let (clock, fraction) = text[..end].split_once(['.', ',']).unwrap_or((&text[..end], "0"));
    let nanos = number(fraction, 1..=9)? * 10_u32.pow(9 - fraction.len() as u32);
    let mut parts = clock.splitn(3, ':');
    let (mut hour, minute) = (number(parts.next()?, 1..=2)?, number(parts.next()?, 2..=2)?);
    let second = parts.next().map_or(Some(0), |second| number(second, 2..=2))?;

    let rest = text[end..].trim_start().to_ascii_uppercase();
    let mut zone = rest.as_str();
    for (half, hours) in [("AM", 0), ("PM", 12)] {
        if let Some(after) = zone.strip_prefix(half).filter(|_| (1..=12).contains(&hour)) {
            (hour, zone) = (hour % 12 + hours, after.trim_start());
        }
    }
    let offset = match zone {
        "" => None,
        "Z" | "UTC" | "GMT" => Some(TimeDelta::zero()),
        _ => {
            let digits = zone.strip_prefix(['+', '-'])?.replacen(':', "", 1);
            let hhmm = number(&digits, 4..=4).or_else(|| Some(number(&digits, 2..=2)? * 100))?;
            let minutes = TimeDelta::minutes(i64::from(hhmm / 100 * 60 + hhmm % 100));
            Some(if zone.starts_with('-') { -minutes } else { minutes })
        }
    };
    Some((NaiveTime::from_hms_nano_opt(hour, minute, second, nanos)?, offset))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Option<String> {
        Moment::parse(text, DateOrder::MonthFirst).map(|moment| moment.at.to_string())
    }

    #[test]
    fn dates_in_the_usual_spellings() {
        for text in [
            "2024-01-31",
            "2024/1/31",
            "2024.01.31",
            "31.01.2024",
            "1/31/2024",
            "1/31/24",
            "31 Jan 2024",
            "31-Jan-24",
            "January 31st, 2024",
            "Wed, 31 Jan 2024",
            "2024-Jan-31",
        ] {
            assert_eq!(read(text).as_deref(), Some("2024-01-31 00:00:00"), "{text}");
        }
    }

    #[test]
    fn times_are_brought_to_utc() {
        for text in [
            "2024-01-31T15:04:00Z",
            "2024-01-31 15:04",
            "1/31/2024, 3:04:00 PM",
            "2024-01-31T16:34:00.000+01:30",
            "2024-01-31 10:04:00-05",
            "Wed, 31 Jan 2024 15:04:00 GMT",
        ] {
            assert_eq!(read(text).as_deref(), Some("2024-01-31 15:04:00"), "{text}");
        }
    }

    #[test]
    fn lookalikes_are_not_dates() {
        for text in
            ["1.12.24", "2024.1.5", "10-11-12", "2023-02-29", "1 2 2024", "12:30:00", "é:é é é"]
        {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
