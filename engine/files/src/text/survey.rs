//! Type inference: chooses a column's type from all of its cells. Each cell rules out some types,
//! and the narrowest that remains wins. If two readings remain and give different values, as for
//! `01/02/2024`, that is an error and never a guess.

use arrow_schema::{DataType, TimeUnit};
use chrono::Timelike;

use super::dates::Moment;
use super::nested::Shape;
use super::numbers::{Number, is_missing, parse_bool};
use super::row::{Cell, Tag};
use crate::DateOrder::{self, DayFirst, MonthFirst};
use crate::DecimalMark::{self, Comma, Point};
use crate::error::{RowLocation, quoted};
use crate::{Error, ReadOptions, Result};

/// After this many cells, a column that is mostly text is no longer parsed.
const TEXT_AFTER_CELLS: u64 = 256;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Kind {
    Null,
    Bool,
    Int,
    UInt,
    Float,
    Date,
    Timestamp { zoned: bool, nanos: bool },
    Text,
    Nested(Shape),
}

impl Kind {
    /// How to parse text for a track's column of this type, or `None` to infer it.
    pub fn for_type(data_type: &DataType) -> Option<Self> {
        Some(match data_type {
            DataType::Boolean => Self::Bool,
            DataType::UInt64 => Self::UInt,
            DataType::Date32 | DataType::Date64 => Self::Date,
            DataType::Timestamp(unit, zone) => {
                Self::Timestamp { zoned: zone.is_some(), nanos: *unit == TimeUnit::Nanosecond }
            }
            DataType::Dictionary(_, values) => return Self::for_type(values),
            other if other.is_integer() => Self::Int,
            other if other.is_numeric() => Self::Float,
            other if other.is_string() => Self::Text,
            other => Self::Nested(Shape::for_type(other)?),
        })
    }

    /// Widens this kind to hold `other` too.
    pub fn join(&mut self, other: &Self) {
        use Kind::*;
        *self = match (std::mem::replace(self, Null), other.clone()) {
            (Null, kind) | (kind, Null) => kind,
            (a, b) if a == b => a,
            (Int, UInt) | (UInt, Int) => UInt,
            (Int, Float) | (Float, Int) => Float,
            (Date, time @ Timestamp { .. }) | (time @ Timestamp { .. }, Date) => time,
            (Timestamp { zoned: a, .. }, Timestamp { zoned: b, .. }) if a == b => {
                Timestamp { zoned: a, nanos: true }
            }
            (Nested(mut a), Nested(b)) => {
                a.join(b);
                Self::nested(a)
            }
            _ => Text,
        };
    }

    fn nested(shape: Shape) -> Self {
        if shape == Shape::Mixed { Self::Text } else { Self::Nested(shape) }
    }
}

/// How to read one column of one file.
pub(super) struct Column {
    pub name: String,
    pub kind: Kind,
    pub mark: DecimalMark,
    pub order: DateOrder,
}

/// How many cells parse as each kind of number, under one decimal mark.
#[derive(Clone, Copy, Default)]
struct Numbers {
    any: u64,
    signed: u64,
    unsigned: u64,
    floats: u64,
    whole: u64,
}

impl Numbers {
    fn add(&mut self, number: Option<Number>) {
        let Some(number) = number else { return };
        let written_as_integer = matches!(number, Number::Integer(_));
        self.any += 1;
        self.signed += u64::from(written_as_integer && number.as_integer::<i64>().is_some());
        self.unsigned += u64::from(written_as_integer && number.as_integer::<u64>().is_some());
        self.floats += u64::from(number.as_f64().is_some());
        self.whole += u64::from(number.as_integer::<i64>().is_some());
    }

    fn kind(&self, cells: u64) -> Option<Kind> {
        let kinds =
            [(self.signed, Kind::Int), (self.unsigned, Kind::UInt), (self.floats, Kind::Float)];
        kinds.into_iter().find(|(count, _)| *count == cells).map(|(_, kind)| kind)
    }
}

/// Counts of how one column's cells parse. A type fits the column if its count equals `cells`.
#[derive(Default)]
pub(super) struct Evidence {
    /// Cells with a value.
    cells: u64,
    /// Cells such as `n/a`, which are null unless the column is text.
    missing: u64,
    /// Cells that parse as a number, a date or a boolean in some way.
    typed: u64,
    bools: u64,
    point: Numbers,
    comma: Numbers,
    day_first: u64,
    month_first: u64,
    times: u64,
    zones: u64,
    nanos: bool,
    nested: u64,
    shape: Shape,
    /// The first cell that has two readings, as a number or as a date.
    first_ambiguous: Option<(RowLocation, String)>,
    has_commas: bool,
    first_word: Option<(RowLocation, String)>,
}

impl Evidence {
    pub fn add(&mut self, cell: Cell<'_>, place: RowLocation) {
        let text = cell.text.trim();
        if cell.tag != Tag::Nested && is_missing(text) {
            self.missing += 1;
            return;
        }
        self.cells += 1;
        if cell.tag == Tag::Nested {
            self.nested += 1;
            self.shape.add(text);
        } else if self.cells < TEXT_AFTER_CELLS || 2 * self.typed > self.cells {
            if self.add_typed(text, cell.tag, place) {
                self.typed += 1;
            } else if self.first_word.is_none() && !text.bytes().all(|b| b.is_ascii_digit()) {
                self.first_word = Some((place, text.chars().take(80).collect()));
            }
        }
    }

    fn add_typed(&mut self, text: &str, tag: Tag, place: RowLocation) -> bool {
        if tag != Tag::Text {
            let point = Number::parse(text, Point);
            let comma = match text.contains([',', '.']) && tag == Tag::Loose {
                // Skip the second parse once an earlier cell has ruled out a decimal comma.
                true if point.is_some() && self.comma.any + 1 < self.cells => None,
                true => Number::parse(text, Comma),
                false => point,
            };
            self.point.add(point);
            self.comma.add(comma);
            if point.is_some() || comma.is_some() {
                self.has_commas |= text.contains(',');
                self.compare(point, comma, text, place);
                return true;
            } else if parse_bool(text).is_some() {
                self.bools += 1;
                return true;
            }
        }
        let (day, month) = (Moment::parse(text, DayFirst), Moment::parse(text, MonthFirst));
        let Some(moment) = day.or(month) else { return false };
        self.day_first += u64::from(day.is_some());
        self.month_first += u64::from(month.is_some());
        self.times += u64::from(moment.has_time);
        self.zones += u64::from(moment.has_zone);
        self.nanos |= !moment.at.nanosecond().is_multiple_of(1000);
        self.compare(day, month, text, place);
        true
    }

    fn compare<T: PartialEq>(
        &mut self,
        a: Option<T>,
        b: Option<T>,
        text: &str,
        place: RowLocation,
    ) {
        if self.first_ambiguous.is_none() && a.zip(b).is_some_and(|(a, b)| a != b) {
            self.first_ambiguous = Some((place, text.to_owned()));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.cells + self.missing == 0
    }

    pub fn holds_dates(&self) -> bool {
        self.day_first.max(self.month_first) == self.cells
    }

    /// The first cell that kept a column of mostly numbers or dates from being typed.
    pub fn odd_one(&self) -> Option<&(RowLocation, String)> {
        self.first_word.as_ref().filter(|_| 2 * self.typed > self.cells)
    }

    /// Ids are integers, though they may be written as `12.0`, or else text.
    pub fn as_ids(&self) -> Kind {
        let plain = self.first_ambiguous.is_none() && self.cells > 0;
        if plain && self.point.whole == self.cells { Kind::Int } else { Kind::Text }
    }

    /// Decides how to read the column. `wanted` overrides the inferred type, even if some cells do
    /// not fit it.
    pub fn infer(
        &self,
        name: String,
        wanted: Option<Kind>,
        conventions: &Conventions,
    ) -> Result<Column> {
        let mut column = Column { name, kind: Kind::Text, mark: Point, order: DayFirst };
        if wanted == Some(Kind::Text) {
            return Ok(column);
        }
        let unsure = |readings: &str, hint: &str| {
            let (place, text) = self.first_ambiguous.clone().unwrap_or_default();
            Error::invalid(format!("{} is ambiguous: {readings}", quoted(&text)))
                .at(place)
                .in_column(&column.name)
                .with_hint(format!("{hint}, or keep the column as text with --as-text"))
        };
        let matters = |count: u64| {
            self.first_ambiguous.is_some() && count > 0 && (count == self.cells || wanted.is_some())
        };

        let (point, comma) = (self.point.any, self.comma.any);
        let mark = match conventions.mark {
            _ if point > comma || !conventions.commas_allowed => Point,
            Some(Comma) => Comma,
            _ if comma > point && (self.has_commas || conventions.semicolons) => Comma,
            None if point == comma
                && matters(point)
                && (self.has_commas || conventions.semicolons) =>
            {
                let hint = "say which with --decimal point or --decimal comma";
                return Err(unsure("its mark may begin a fraction or group thousands", hint));
            }
            _ => Point,
        };
        let order = match (self.day_first.cmp(&self.month_first), conventions.order) {
            (std::cmp::Ordering::Greater, _) => DayFirst,
            (std::cmp::Ordering::Less, _) => MonthFirst,
            (_, Some(order)) => order,
            (_, None) if matters(self.day_first) => {
                let hint = "say which with --date-order dmy or --date-order mdy";
                return Err(unsure("the date may begin with the day or with the month", hint));
            }
            (_, None) => DayFirst,
        };
        column.kind = wanted.unwrap_or_else(|| self.kind(mark));
        Ok(Column { mark, order, ..column })
    }

    fn kind(&self, mark: DecimalMark) -> Kind {
        let numbers = if mark == Point { &self.point } else { &self.comma };
        match self.cells {
            0 if self.missing == 0 => Kind::Null,
            0 => Kind::Text,
            all if self.nested == all => Kind::nested(self.shape.clone()),
            all if self.bools == all => Kind::Bool,
            _ if self.holds_dates() && self.times == 0 => Kind::Date,
            _ if self.holds_dates() && (self.zones == 0 || self.zones == self.times) => {
                Kind::Timestamp { zoned: self.zones > 0, nanos: self.nanos }
            }
            all => numbers.kind(all).unwrap_or(Kind::Text),
        }
    }
}

/// The decimal mark and date order for ambiguous columns, from the user or the file's other
/// columns.
pub(super) struct Conventions {
    mark: Option<DecimalMark>,
    order: Option<DateOrder>,
    /// False in a comma-delimited file, where `"1,5"` is more likely a list than a number.
    commas_allowed: bool,
    semicolons: bool,
}

impl Conventions {
    pub fn of(columns: &[Evidence], delimiter: u8, options: &ReadOptions) -> Self {
        // Whether some column can be read only the first of two ways.
        let only = |counts: fn(&Evidence) -> (u64, u64)| {
            columns.iter().any(|column| {
                let (this, that) = counts(column);
                this == column.cells && that < this
            })
        };
        fn either<T>(a: (bool, T), b: (bool, T)) -> Option<T> {
            (a.0 != b.0).then_some(if a.0 { a.1 } else { b.1 })
        }
        let mark = either(
            (only(|c| (c.point.any, c.comma.any)), Point),
            (only(|c| (if c.has_commas { c.comma.any } else { 0 }, c.point.any)), Comma),
        );
        let order = either(
            (only(|c| (c.day_first, c.month_first)), DayFirst),
            (only(|c| (c.month_first, c.day_first)), MonthFirst),
        );
        Self {
            mark: options.decimal_mark.or(mark),
            order: options.date_order.or(order),
            commas_allowed: delimiter != b',' || options.decimal_mark == Some(Comma),
            semicolons: delimiter == b';',
        }
    }
}
