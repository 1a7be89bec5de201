//! Numbers as people write them: `-1.5e3`, `1,234.5`, `1.234,5`.

use crate::DecimalMark;

/// Up to here, every integer is exactly one `f64`.
const EXACT: u64 = 1 << 53;

/// What spreadsheets, R, pandas and databases write where a value is missing.
const MISSING: [&str; 17] = [
    "", "-", "na", "n/a", "nan", "nat", "<na>", "null", "none", "\\n", "#n/a", "#div/0!",
    "#value!", "#ref!", "#name?", "#num!", "#null!",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Number {
    Integer(i128),
    Float(f64),
}

impl Number {
    /// Reads a number, unless that would lose something: the zeros of `007`, the plus of a phone
    /// number, or digits beyond 64 bits.
    pub fn parse(text: &str, mark: DecimalMark) -> Option<Self> {
        let (point, comma) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
        let unsigned = text.strip_prefix(['-', '−', '+']).unwrap_or(text);
        let negative = text.starts_with(['-', '−']);
        let signed = |x: f64| Self::Float(if negative { -x } else { x });
        if !unsigned.starts_with(|c: char| c.is_ascii_digit() || c == point) {
            let infinite =
                ["inf", "infinity"].iter().any(|word| unsigned.eq_ignore_ascii_case(word));
            return infinite.then(|| signed(f64::INFINITY));
        }

        let (integer, fraction) =
            unsigned.split_at(unsigned.find([point, 'e', 'E']).unwrap_or(unsigned.len()));
        let is_digits = |text: &str| text.bytes().all(|b| b.is_ascii_digit());
        if integer.len() > 1 && integer.starts_with('0') {
            return None;
        }
        let ungrouped;
        let digits = if is_digits(integer) {
            integer
        } else {
            let groups: Vec<&str> =
                integer.split([comma, '\u{a0}', '\u{202f}', '\'', '’']).collect();
            let regular =
                (1..=3).contains(&groups[0].len()) && groups[1..].iter().all(|g| g.len() == 3);
            ungrouped = groups.concat();
            Some(ungrouped.as_str()).filter(|digits| regular && is_digits(digits))?
        };

        if fraction.is_empty() {
            let magnitude =
                i128::from(digits.parse::<u64>().ok().filter(|_| !text.starts_with('+'))?);
            return Some(Self::Integer(if negative { -magnitude } else { magnitude }));
        }
        let float = if point == '.' && digits.len() == integer.len() {
            lexical_core::parse(unsigned.as_bytes()).ok()
        } else {
            let plain = format!("{digits}{}", fraction.replacen(point, ".", 1));
            plain.parse().ok().filter(|_| !fraction.contains(comma))
        };
        float.map(signed)
    }

    pub fn as_f64(self) -> Option<f64> {
        match self {
            Self::Integer(n) => (n as f64 as i128 == n).then_some(n as f64),
            Self::Float(x) => Some(x),
        }
    }

    /// The integer, which may have been written as `12.0`.
    pub fn as_integer<T: TryFrom<i128>>(self) -> Option<T> {
        match self {
            Self::Integer(n) => n.try_into().ok(),
            Self::Float(x) => i128::from(whole(x)?).try_into().ok(),
        }
    }
}

/// `x` as an integer, if it is whole and small enough to be exact.
pub(crate) fn whole(x: f64) -> Option<i64> {
    (x.fract() == 0.0 && x.abs() < EXACT as f64).then_some(x as i64)
}

/// Whether text means null in a column of numbers, dates or booleans.
pub(super) fn is_missing(text: &str) -> bool {
    text.len() <= 7 && MISSING.iter().any(|word| text.eq_ignore_ascii_case(word))
}

pub(super) fn parse_bool(text: &str) -> Option<bool> {
    let is = |word: &str| text.eq_ignore_ascii_case(word);
    if is("true") { Some(true) } else { is("false").then_some(false) }
}

#[cfg(test)]
mod tests {
    use super::DecimalMark::{Comma, Point};
    use super::Number::{self, Float, Integer};

    #[test]
    fn each_mark_reads_its_own_spellings() {
        for (text, point, comma) in [
            ("-12", Some(Integer(-12)), Some(Integer(-12))),
            ("1,234", Some(Integer(1234)), Some(Float(1.234))),
            ("1.234", Some(Float(1.234)), Some(Integer(1234))),
            ("0.123", Some(Float(0.123)), None),
            ("1,234.5", Some(Float(1234.5)), None),
            ("1.234,5", None, Some(Float(1234.5))),
            ("1\u{a0}234,5", None, Some(Float(1234.5))),
            ("−1,5E-3", None, Some(Float(-0.0015))),
            (".5", Some(Float(0.5)), None),
            ("-inf", Some(Float(f64::NEG_INFINITY)), Some(Float(f64::NEG_INFINITY))),
        ] {
            assert_eq!(
                (Number::parse(text, Point), Number::parse(text, Comma)),
                (point, comma),
                "{text}"
            );
        }
    }

    #[test]
    fn text_that_a_number_would_change_is_no_number() {
        for text in
            ["007", "+4930123", "123456789012345678901", "1.2.3", "1,23,4", "1e", ".", "12 kg"]
        {
            assert_eq!(
                (Number::parse(text, Point), Number::parse(text, Comma)),
                (None, None),
                "{text}"
            );
        }
    }
}
