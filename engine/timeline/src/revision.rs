//! Revisions: the ways in which a user can name a commit.

use std::fmt;
use std::time::SystemTime;

use chrono::DateTime;
use hashlake_base::Timestamp;
use hashlake_protocol::manifest::CommitId;

use crate::env::since_epoch;

/// Names a commit, by its id, a branch, a tag or a time.
///
/// Text is tried first as a branch or tag, then as a commit id, and then as an RFC 3339 time. An id
/// may be shortened to any prefix that includes its whole number, such as `42` or `42-9f`. A time
/// means the commit that was then the branch's tip. With no zone it is UTC, and a date means
/// midnight at its start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Revision(pub(crate) Spelling);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Spelling {
    Text(String),
    Id(CommitId),
    /// Microseconds since 1970.
    Time(i64),
}

impl From<&str> for Revision {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl From<&String> for Revision {
    fn from(text: &String) -> Self {
        text.clone().into()
    }
}

impl From<String> for Revision {
    fn from(text: String) -> Self {
        Self(Spelling::Text(text))
    }
}

impl From<CommitId> for Revision {
    fn from(id: CommitId) -> Self {
        Self(Spelling::Id(id))
    }
}

impl From<SystemTime> for Revision {
    fn from(time: SystemTime) -> Self {
        Self(Spelling::Time(since_epoch(time)))
    }
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Spelling::Text(text) => write!(f, "{text:?}"),
            Spelling::Id(id) => id.fmt(f),
            Spelling::Time(time) => f.write_str(&format_time(*time)),
        }
    }
}

pub(crate) fn format_time(time: i64) -> String {
    let time = DateTime::from_timestamp_micros(time).unwrap_or_default();
    time.to_rfc3339_opts(chrono::SecondsFormat::AutoSi, true)
}

/// The commit number in a commit id, or in a prefix of one.
pub(crate) fn parse_number(text: &str) -> Option<u64> {
    let (number, nonce) = text.split_once('-').unwrap_or((text, ""));
    let is_hex = nonce.bytes().all(|byte| byte.is_ascii_hexdigit());
    number.parse().ok().filter(|_| is_hex)
}

pub(crate) fn parse_time(text: &str) -> Option<i64> {
    Timestamp::parse_any_year(text).map(Timestamp::micros)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_formatted_time_parses_back() {
        assert_eq!(parse_time(&format_time(1_234_567)), Some(1_234_567));
    }

    #[test]
    fn a_date_is_never_a_commit() {
        let numbers = ["42", "42-", "42-9f3a", "2026-12-21", "v1"].map(parse_number);
        assert_eq!(numbers, [Some(42), Some(42), Some(42), None, None]);
    }
}
