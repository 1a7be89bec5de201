//! The part of a question that says when: `since March`, `before 2025`, `in the last 3 days`.

use chrono::{Datelike, Days, Months, NaiveDate};

use crate::Time;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// From an instant up to, but without, another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Period {
    pub since: Option<Time>,
    pub until: Option<Time>,
}

/// The period with which some words in lower case start, and how many of them it takes.
pub(super) fn read(words: &[&str], now: Time) -> Option<(Period, usize)> {
    let today = now.utc().date_naive();
    let (&first, rest) = words.split_first()?;
    let led = ["since", "after", "before", "until", "in", "during", "on"].contains(&first);
    let (start, end, taken) = if led {
        dates(rest, today).or_else(|| recent(rest, today))?
    } else {
        recent(words, today)?
    };
    let (since, until) = match first {
        "since" => (Some(start), None),
        "after" => (Some(end), None),
        "before" => (None, Some(start)),
        "until" => (None, Some(end)),
        _ => (Some(start), Some(end)),
    };
    let period = Period { since: since.map(Time::midnight), until: until.map(Time::midnight) };
    Some((period, taken + usize::from(led)))
}

/// A first day, the day after the last, and the number of words that said so.
type Stretch = (NaiveDate, NaiveDate, usize);

/// A day, a month or a year. With no year, it is the latest one that has begun.
fn dates(words: &[&str], today: NaiveDate) -> Option<Stretch> {
    let number = |at: usize, digits: &[usize]| -> Option<u32> {
        words.get(at).filter(|word| digits.contains(&word.len()))?.parse().ok()
    };
    let month = |at: usize| {
        let word = words.get(at).filter(|word| word.len() >= 3)?;
        MONTHS.iter().zip(1u32..).find(|(name, _)| name.starts_with(word)).map(|(_, month)| month)
    };
    if let Ok(day) = NaiveDate::parse_from_str(words.first()?, "%F") {
        return Some((day, day.succ_opt()?, 1)).filter(|_| words[0].find('-') == Some(4));
    }
    if let Some(year) = number(0, &[4]) {
        let start = NaiveDate::from_ymd_opt(year as i32, 1, 1)?;
        return Some((start, start.checked_add_months(Months::new(12))?, 1));
    }
    let (month, day) = match month(0) {
        Some(month) => (month, number(1, &[1, 2])),
        None => (month(1)?, Some(number(0, &[1, 2])?)),
    };
    let taken = 1 + usize::from(day.is_some());
    let (year, day_of_month) = (number(taken, &[4]), day.unwrap_or(1));
    let latest = today.year() - i32::from((month, day_of_month) > (today.month(), today.day()));
    let start = NaiveDate::from_ymd_opt(year.map_or(latest, |it| it as i32), month, day_of_month)?;
    let end =
        if day.is_some() { start.succ_opt() } else { start.checked_add_months(Months::new(1)) };
    Some((start, end?, taken + usize::from(year.is_some())))
}

/// `today`, `yesterday`, `this week`, and `the last 3 months`, which end with today.
fn recent(words: &[&str], today: NaiveDate) -> Option<Stretch> {
    let tomorrow = today.succ_opt()?;
    let back = |count: u32, unit: &str| match unit.strip_suffix('s').unwrap_or(unit) {
        "day" => today.checked_sub_days(Days::new(count.into())),
        "week" => today.checked_sub_days(Days::new(7 * u64::from(count))),
        "month" => today.checked_sub_months(Months::new(count)),
        "year" => today.checked_sub_months(Months::new(count.checked_mul(12)?)),
        _ => None,
    };
    match *words {
        ["the", "last" | "past", ..] => {
            recent(&words[1..], today).map(|(start, end, taken)| (start, end, taken + 1))
        }
        ["today", ..] => Some((today, tomorrow, 1)),
        ["yesterday", ..] => Some((today.pred_opt()?, today, 1)),
        ["this", "week", ..] => {
            Some((back(today.weekday().num_days_from_monday(), "day")?, tomorrow, 2))
        }
        ["this", "month", ..] => Some((today.with_day(1)?, tomorrow, 2)),
        ["this", "year", ..] => Some((today.with_ordinal(1)?, tomorrow, 2)),
        ["last" | "past", unit, ..] if back(1, unit).is_some() => {
            Some((back(1, unit)?, tomorrow, 2))
        }
        ["last" | "past", count, unit, ..] => Some((back(count.parse().ok()?, unit)?, tomorrow, 3)),
        _ => None,
    }
}
