//! The stored spelling of Arrow types, such as `list<utf8>` and `timestamp[us, UTC]`.

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, IntervalUnit, TimeUnit};

use crate::{Error, Result};

/// How deep lists, structs, maps and dictionaries may nest.
const MAX_DEPTH: usize = 32;

const PLAIN: [(&str, DataType); 28] = [
    ("null", DataType::Null),
    ("bool", DataType::Boolean),
    ("int8", DataType::Int8),
    ("int16", DataType::Int16),
    ("int32", DataType::Int32),
    ("int64", DataType::Int64),
    ("uint8", DataType::UInt8),
    ("uint16", DataType::UInt16),
    ("uint32", DataType::UInt32),
    ("uint64", DataType::UInt64),
    ("float16", DataType::Float16),
    ("float32", DataType::Float32),
    ("float64", DataType::Float64),
    ("utf8", DataType::Utf8),
    ("large_utf8", DataType::LargeUtf8),
    ("utf8_view", DataType::Utf8View),
    ("binary", DataType::Binary),
    ("large_binary", DataType::LargeBinary),
    ("binary_view", DataType::BinaryView),
    ("date32", DataType::Date32),
    ("date64", DataType::Date64),
    ("time[s]", DataType::Time32(TimeUnit::Second)),
    ("time[ms]", DataType::Time32(TimeUnit::Millisecond)),
    ("time[us]", DataType::Time64(TimeUnit::Microsecond)),
    ("time[ns]", DataType::Time64(TimeUnit::Nanosecond)),
    ("interval[year_month]", DataType::Interval(IntervalUnit::YearMonth)),
    ("interval[day_time]", DataType::Interval(IntervalUnit::DayTime)),
    ("interval[month_day_nano]", DataType::Interval(IntervalUnit::MonthDayNano)),
];

const UNITS: [(&str, TimeUnit); 4] = [
    ("s", TimeUnit::Second),
    ("ms", TimeUnit::Millisecond),
    ("us", TimeUnit::Microsecond),
    ("ns", TimeUnit::Nanosecond),
];

/// Spells the type under which a column of `data_type` is stored.
///
/// [`decode_type`] gives `data_type` back, with these exceptions, which [`conform`](crate::conform)
/// bridges. Dictionary keys of 8 or 16 bits become `int32`, because later batches bring further
/// values. List views become lists, and run-end encoded columns become their values. Nested fields
/// lose their metadata.
pub fn encode_type(data_type: &DataType) -> Result<String> {
    spell(data_type, 0)
}

/// A type's name for a message: its stored spelling, or Arrow's if it has none.
pub fn describe_type(data_type: &DataType) -> String {
    encode_type(data_type).unwrap_or_else(|_| data_type.to_string())
}

/// Reads what [`encode_type`] wrote.
pub fn decode_type(spelling: &str) -> Result<DataType> {
    let mut parser = Parser { rest: spelling };
    parser.data_type(0).filter(|_| parser.rest.is_empty()).ok_or_else(|| Error::Malformed {
        what: "column type",
        why: format!("{:?} is not known to this version", format!("{spelling:.200}")),
    })
}

fn spell(data_type: &DataType, depth: usize) -> Result<String> {
    use DataType::*;
    if depth > MAX_DEPTH {
        return Err(Error::Unsupported(format!("a type may nest at most {MAX_DEPTH} deep")));
    }
    if let Some((name, _)) = PLAIN.iter().find(|(_, plain)| plain == data_type) {
        return Ok((*name).to_owned());
    }
    let unit = |unit: &TimeUnit| UNITS.iter().find(|(_, u)| u == unit).map_or("", |(name, _)| name);
    let field = |field: &Field, usual_name: Option<&str>, nullable: bool| {
        let mut text = spell(field.data_type(), depth + 1)?;
        if Some(field.name().as_str()) != usual_name {
            text = format!("{}: {text}", quote(field.name(), is_name_char));
        }
        Ok(if nullable { text } else { text + " not null" })
    };
    let item = |item: &Field| field(item, Some("item"), item.is_nullable());
    let unsupported = || Error::Unsupported(format!("the type {data_type} cannot be stored"));
    Ok(match data_type {
        Decimal32(precision, scale) => format!("decimal32[{precision}, {scale}]"),
        Decimal64(precision, scale) => format!("decimal64[{precision}, {scale}]"),
        Decimal128(precision, scale) => format!("decimal128[{precision}, {scale}]"),
        Decimal256(precision, scale) => format!("decimal256[{precision}, {scale}]"),
        FixedSizeBinary(len @ 0..) => format!("fixed_binary[{len}]"),
        Timestamp(u, None) => format!("timestamp[{}]", unit(u)),
        Timestamp(u, Some(zone)) => {
            format!("timestamp[{}, {}]", unit(u), quote(zone, is_zone_char))
        }
        Duration(u) => format!("duration[{}]", unit(u)),
        List(f) | ListView(f) => format!("list<{}>", item(f)?),
        LargeList(f) | LargeListView(f) => format!("large_list<{}>", item(f)?),
        FixedSizeList(f, len @ 0..) => format!("fixed_list<{}>[{len}]", item(f)?),
        Struct(fields) => {
            let fields = fields.iter().map(|f| field(f, None, f.is_nullable()));
            format!("struct<{}>", fields.collect::<Result<Vec<_>>>()?.join(", "))
        }
        Map(entry, sorted) => {
            let Struct(pair) = entry.data_type() else { return Err(unsupported()) };
            let [key, value] = &pair[..] else { return Err(unsupported()) };
            // A map's key is never null, so `not null` is left out.
            let key = field(key, Some("key"), true)?;
            let value = field(value, Some("value"), value.is_nullable())?;
            let map = format!("{}map<{key}, {value}>", if *sorted { "sorted_" } else { "" });
            match entry.name().as_str() {
                "entries" => map,
                name => format!("{map}[{}]", quote(name, is_name_char)),
            }
        }
        Dictionary(key, values) if key.is_dictionary_key_type() => {
            let key = if key.primitive_width() < Some(4) { &Int32 } else { key.as_ref() };
            format!("dictionary<{}, {}>", spell(key, depth + 1)?, spell(values, depth + 1)?)
        }
        RunEndEncoded(_, values) => spell(values.data_type(), depth + 1)?,
        _ => return Err(unsupported()),
    })
}

fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn is_zone_char(c: char) -> bool {
    is_name_char(c) || "/+-:".contains(c)
}

fn quote(name: &str, is_bare: fn(char) -> bool) -> String {
    if !name.is_empty() && name.chars().all(is_bare) {
        name.to_owned()
    } else {
        format!("\"{}\"", name.replace('"', "\"\""))
    }
}

struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn eat(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, text: &str) -> Option<()> {
        self.eat(text).then_some(())
    }

    fn word(&mut self, is_part: fn(char) -> bool) -> &'a str {
        let end = self.rest.find(|c| !is_part(c)).unwrap_or(self.rest.len());
        let (word, rest) = self.rest.split_at(end);
        self.rest = rest;
        word
    }

    fn name(&mut self, is_bare: fn(char) -> bool) -> Option<String> {
        if !self.eat("\"") {
            return Some(self.word(is_bare).to_owned()).filter(|word| !word.is_empty());
        }
        let mut name = String::new();
        loop {
            name += self.word(|c| c != '"');
            self.expect("\"")?;
            if !self.eat("\"") {
                return Some(name);
            }
            name.push('"');
        }
    }

    /// Whatever `read` reads, between square brackets.
    fn bracketed<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.expect("[")?;
        read(self).filter(|_| self.eat("]"))
    }

    fn len(&mut self) -> Option<i32> {
        self.bracketed(|p| p.word(|c| c.is_ascii_digit()).parse().ok())
    }

    fn unit(&mut self) -> Option<TimeUnit> {
        let word = self.word(is_name_char);
        UNITS.iter().find(|(name, _)| *name == word).map(|(_, unit)| *unit)
    }

    fn decimal(&mut self, make: fn(u8, i8) -> DataType) -> Option<DataType> {
        self.bracketed(|p| {
            let precision = p.word(|c| c.is_ascii_digit()).parse().ok()?;
            p.expect(", ")?;
            Some(make(precision, p.word(|c| c.is_ascii_digit() || c == '-').parse().ok()?))
        })
    }

    fn field(&mut self, usual_name: Option<&str>, depth: usize) -> Option<Field> {
        let start = self.rest;
        let name = self.name(is_name_char).filter(|_| self.eat(": ")).or_else(|| {
            self.rest = start;
            usual_name.map(str::to_owned)
        })?;
        Some(Field::new(name, self.data_type(depth + 1)?, !self.eat(" not null")))
    }

    fn item(&mut self, depth: usize) -> Option<FieldRef> {
        self.expect("<")?;
        self.field(Some("item"), depth).filter(|_| self.eat(">")).map(Arc::new)
    }

    fn map(&mut self, sorted: bool, depth: usize) -> Option<DataType> {
        self.expect("<")?;
        let key = self.field(Some("key"), depth)?.with_nullable(false);
        self.expect(", ")?;
        let value = self.field(Some("value"), depth)?;
        self.expect(">")?;
        let name = match self.rest.starts_with('[') {
            true => self.bracketed(|p| p.name(is_name_char))?,
            false => "entries".to_owned(),
        };
        Some(DataType::Map(Arc::new(Field::new_struct(name, vec![key, value], false)), sorted))
    }

    fn data_type(&mut self, depth: usize) -> Option<DataType> {
        if depth > MAX_DEPTH {
            return None;
        }
        let start = self.rest;
        Some(match self.word(is_name_char) {
            "decimal32" => self.decimal(DataType::Decimal32)?,
            "decimal64" => self.decimal(DataType::Decimal64)?,
            "decimal128" => self.decimal(DataType::Decimal128)?,
            "decimal256" => self.decimal(DataType::Decimal256)?,
            "fixed_binary" => DataType::FixedSizeBinary(self.len()?),
            "timestamp" => self.bracketed(|p| {
                let unit = p.unit()?;
                let zone = if p.eat(", ") { Some(p.name(is_zone_char)?.into()) } else { None };
                Some(DataType::Timestamp(unit, zone))
            })?,
            "duration" => DataType::Duration(self.bracketed(Self::unit)?),
            "list" => DataType::List(self.item(depth)?),
            "large_list" => DataType::LargeList(self.item(depth)?),
            "fixed_list" => DataType::FixedSizeList(self.item(depth)?, self.len()?),
            "map" => self.map(false, depth)?,
            "sorted_map" => self.map(true, depth)?,
            "struct" => {
                self.expect("<")?;
                let mut fields = Vec::new();
                while !self.eat(">") {
                    self.expect(if fields.is_empty() { "" } else { ", " })?;
                    fields.push(self.field(None, depth)?);
                }
                DataType::Struct(fields.into())
            }
            "dictionary" => {
                self.expect("<")?;
                let key = self.data_type(depth + 1).filter(DataType::is_dictionary_key_type)?;
                self.expect(", ")?;
                let values = self.data_type(depth + 1).filter(|_| self.eat(">"))?;
                DataType::Dictionary(Box::new(key), Box::new(values))
            }
            _ => {
                if self.rest.starts_with('[') {
                    self.bracketed(|p| Some(p.word(is_name_char)))?;
                }
                let spelling = &start[..start.len() - self.rest.len()];
                PLAIN.into_iter().find(|(name, _)| *name == spelling)?.1
            }
        })
    }
}
