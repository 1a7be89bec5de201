//! What people type or export: vectors as text, files of rows, and filters.

use std::io::Cursor;
use std::sync::LazyLock;

use arrow_array::RecordBatch;
use hashlake_columns::Filter;
use hashlake_files::{Input, ReadOptions, Reader, parse_vector};

use crate::{Target, tagged, texts};

pub const VECTORS: Target = Target {
    name: "vectors",
    seeds: || texts(&["[1, 2.5e-3, -3]", "{1,2}", "[1. 2.\n 3.]", "(1; 2)", "1 2 3"]),
    run: |input| parse_vector(str::from_utf8(input).ok()?).ok().map(drop),
};
pub const FILES: Target = Target { name: "files", seeds: files, run: |it| read(it).map(drop) };
pub const FILTERS: Target = Target { name: "filters", seeds: || texts(&CONDITIONS), run: filter };

const NAMES: [&str; 5] = ["in.jsonl", "in.csv", "in.json", "in.npy", "in.fvecs"];
const LINES: &str = r#"{"id": 1, "vector": [1, 0], "n": 7, "x": 0.5, "name": "O'Neil", "tags": ["a"], "at": "2026-03-01T09:30:00Z", "meta": {"open": true}}
{"id": 2, "vector": [0, 1e-2], "n": null, "name": "é\n"}"#;
const CONDITIONS: [&str; 4] = [
    "n BETWEEN 1 AND 9 AND NOT (x * 2 % 3 > n / 0 OR name IS NULL)",
    "lower(name) LIKE 'o''n_i%' ESCAPE '!' OR n NOT IN (1, 2.5, NULL)",
    "'a' IN tags AND tags[-1] <> name AND list_has_any(tags, ['b']) AND meta.open IS NOT TRUE",
    "\"at\" >= '2026-03-01 09:30' AND date(\"at\") < DATE '2027-01-01'",
];

fn files() -> Vec<Vec<u8>> {
    let npy = b"\x93NUMPY\x01\0\x3b\0{'descr': '>i2', 'fortran_order': True, 'shape': (2, 1), }\n";
    vec![
        tagged(0, LINES.as_bytes()),
        tagged(1, b"id,vector,day,price\r\n007,\"[1, 2]\",2026-03-01,1.50\r\n8,[3. 4.],,\r\n"),
        tagged(1, b"\xef\xbb\xbfReport\n\nID;v0;v1;day\n1;0,5;2;31.01.2026\n2;1;1;01.02.2026\n"),
        tagged(2, format!("[{}]", LINES.replace("}\n", "},")).as_bytes()),
        tagged(3, &[&npy[..], &[0, 1, 0, 2]].concat()),
        tagged(4, &[1u32.to_le_bytes(), 0.5f32.to_le_bytes()].concat()),
    ]
}

/// The number of a format, and a file.
fn read(input: &[u8]) -> Option<Vec<RecordBatch>> {
    let (&format, bytes) = input.split_first()?;
    let input = Input::pipe(*NAMES.get(usize::from(format))?, Cursor::new(bytes.to_vec()));
    Reader::open([input], ReadOptions::default()).ok()?.map(Result::ok).collect()
}

fn filter(input: &[u8]) -> Option<()> {
    static ROWS: LazyLock<RecordBatch> =
        LazyLock::new(|| read(&tagged(0, LINES.as_bytes())).expect("it is sound").remove(0));
    let filter = Filter::parse(str::from_utf8(input).ok()?, &[], ROWS.schema_ref()).ok()?;
    filter.evaluate(&ROWS).ok().map(drop)
}
