//! A seeded table with a column of each kind, and nulls in all of them.

use std::sync::Arc;

use arrow_array::builder::{Int64Builder, ListBuilder, MapBuilder, StringBuilder};
use arrow_array::types::Int64Type;
use arrow_array::*;
use arrow_buffer::NullBuffer;
use arrow_cast::cast;
use arrow_schema::{DataType, Field};
use hashlake_protocol::seeded::Rng;

pub const WORDS: [&str; 14] =
    ["", "a", "A", "ab", "abc", "aXc", "b", "ba", "O'Neil", "50%", "a_c", "é", "Éa", "東京"];
pub const FLOATS: [f64; 9] =
    [0.0, -0.0, 0.1, 1.5, -2.0, 3.0, f64::INFINITY, f64::NEG_INFINITY, f64::NAN];
/// 2024-01-01, in days since 1970.
const NEW_YEAR: i64 = 19_723;

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.below(choices.len() as u64) as usize]
}

pub fn small(rng: &mut Rng) -> i64 {
    rng.below(11) as i64 - 5
}

/// Text with many distinct values, some alike for longer than a zone map records.
pub fn path(rng: &mut Rng) -> String {
    format!("{}/{}", pick(rng, &["a", "m", "z/a/folder/with/a/very/long/name"]), rng.below(300))
}

fn values<T>(rng: &mut Rng, rows: usize, value: impl Fn(&mut Rng) -> T) -> Vec<Option<T>> {
    (0..rows).map(|_| (rng.below(6) > 0).then(|| value(rng))).collect()
}

pub fn table(rng: &mut Rng, rows: usize) -> RecordBatch {
    let word = |rng: &mut Rng| pick(rng, &WORDS);
    let mut ints = |value: fn(&mut Rng) -> i64, to: DataType| {
        let array = Int64Array::from(values(rng, rows, value));
        let via = if to == DataType::Date32 { DataType::Int32 } else { DataType::Int64 };
        cast(&cast(&array, &via).unwrap(), &to).unwrap()
    };
    let parse = |name| hashlake_columns::decode_type(name).unwrap();
    let mut columns = vec![
        ("tiny", ints(small, DataType::Int8)),
        ("int", ints(small, DataType::Int32)),
        ("big", ints(|rng| rng.below(2000) as i64 - 1000, DataType::Int64)),
        ("flag", ints(|rng| rng.below(2) as i64, DataType::Boolean)),
        ("day", ints(|rng| NEW_YEAR + small(rng), DataType::Date32)),
        ("seen", ints(|rng| NEW_YEAR * 86_400 + small(rng) * 21_600, parse("timestamp[s]"))),
        (
            "utc",
            ints(
                |rng| (NEW_YEAR * 24 + rng.below(200) as i64 - 100) * 3_600_000_000,
                parse("timestamp[us, UTC]"),
            ),
        ),
        ("clock", ints(|rng| rng.below(24) as i64 * 3_600_000_000, parse("time[us]"))),
        ("took", ints(|rng| rng.below(5) as i64 * 30_000, parse("duration[ms]"))),
    ];
    let mut texts = |to| cast(&StringArray::from(values(rng, rows, word)), &parse(to)).unwrap();
    columns.extend([
        ("text", texts("utf8")),
        ("view", texts("utf8_view")),
        ("coded", texts("dictionary<int32, utf8>")),
    ]);

    let (mut tags, mut map) = (
        ListBuilder::new(StringBuilder::new()),
        MapBuilder::new(None, StringBuilder::new(), Int64Builder::new()),
    );
    for len in values(rng, rows, |rng| rng.below(4) as usize) {
        tags.append_option(len.map(|len| values(rng, len, word)));
        for key in &WORDS[1..][..len.unwrap_or(0)] {
            map.keys().append_value(key);
            map.values().append_option(values(rng, 1, small)[0]);
        }
        map.append(len.is_some()).unwrap();
    }
    let fields =
        vec![Field::new("n", DataType::Int64, true), Field::new("s", DataType::Utf8, true)];
    let children: Vec<ArrayRef> = vec![
        Arc::new(Int64Array::from(values(rng, rows, small))),
        Arc::new(StringArray::from(values(rng, rows, word))),
    ];
    let present: NullBuffer = (0..rows).map(|_| rng.below(6) > 0).collect();
    let numbers = values(rng, rows, |rng| {
        let len = rng.below(4) as usize;
        values(rng, len, small)
    });
    let prices = Decimal128Array::from(values(rng, rows, |rng| i128::from(small(rng)) * 50));
    let huge = values(rng, rows, |rng| pick(rng, &[0, 3, 1 << 63, u64::MAX]));
    let rest: [(_, ArrayRef); 10] = [
        ("row", Arc::new(Int64Array::from_iter_values(0..rows as i64))),
        ("huge", Arc::new(UInt64Array::from(huge))),
        ("price", Arc::new(prices.with_precision_and_scale(9, 2).unwrap())),
        ("real", Arc::new(Float64Array::from(values(rng, rows, |rng| pick(rng, &FLOATS))))),
        (
            "single",
            Arc::new(Float32Array::from(values(rng, rows, |rng| rng.below(400) as f32 / 10.0))),
        ),
        ("path", Arc::new(LargeStringArray::from(values(rng, rows, path)))),
        ("tags", Arc::new(tags.finish())),
        ("numbers", Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(numbers))),
        ("counts", Arc::new(map.finish())),
        ("meta", Arc::new(StructArray::new(fields.into(), children, Some(present)))),
    ];
    RecordBatch::try_from_iter(columns.into_iter().chain(rest)).unwrap()
}
