//! What is written comes back, and stays text on the way.

use std::sync::Arc;

use arrow_array::builder::{Int32Builder, MapBuilder, StringBuilder};
use arrow_array::types::Int32Type;
use arrow_array::*;
use hashlake_files::vector_array;
use serde_json::json;

use crate::*;

fn with_vectors(columns: Vec<(&str, ArrayRef)>) -> RecordBatch {
    let rows = columns[0].1.len();
    let vectors = vector_array((0..2 * rows).map(|i| 0.1 + i as f32).collect::<Vec<_>>(), 2);
    let columns = columns.into_iter().chain([("vector", vectors)]);
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, array)| (name, array, true)))
        .unwrap()
}

fn texts(texts: &[&str]) -> RecordBatch {
    with_vectors(vec![("t", Arc::new(StringArray::from(texts.to_vec())))])
}

fn many_types(word: &str) -> RecordBatch {
    let mut map = MapBuilder::new(None, StringBuilder::new(), Int32Builder::new());
    map.keys().append_value("k");
    map.values().append_value(1);
    map.append(true).unwrap();
    map.append(false).unwrap();
    with_vectors(vec![
        ("id", Arc::new(UInt16Array::from(vec![1, 2]))),
        ("word", Arc::new([Some(word), None].into_iter().collect::<DictionaryArray<Int32Type>>())),
        (
            "at",
            Arc::new(
                TimestampMillisecondArray::from(vec![Some(1500), None])
                    .with_timezone("Europe/Oslo"),
            ),
        ),
        (
            "cost",
            Arc::new(
                Decimal128Array::from(vec![Some(-1250), None])
                    .with_precision_and_scale(9, 2)
                    .unwrap(),
            ),
        ),
        ("blob", Arc::new(LargeBinaryArray::from(vec![Some(&b"\0\xff"[..]), None]))),
        ("x", Arc::new(Float64Array::from(vec![1e-7, f64::NAN]))),
        ("map", Arc::new(map.finish())),
    ])
}

#[test]
fn parquet_and_arrow_come_back_unchanged() {
    let batches = [many_types("a"), many_types("b")];
    let whole = |batches: &[RecordBatch]| {
        arrow_select::concat::concat_batches(&batches[0].schema(), batches).unwrap()
    };
    for name in ["a.parquet", "a.arrow"] {
        assert_eq!(whole(&read(name, saved(name, &batches)).batches), whole(&batches), "{name}");
    }
}

#[test]
fn categories_do_not_turn_an_arrow_file_into_a_stream() {
    assert!(saved("a.feather", &[many_types("a"), many_types("b")]).starts_with(b"ARROW1"));
}

#[test]
fn json_spells_every_type() {
    let expected = concat!(
        r#"{"id":1,"word":"a","at":"1970-01-01T00:00:01.500Z","cost":-12.50,"blob":"AP8=","x":1.0e-7,"map":{"k":1},"vector":[0.1,1.1]}"#,
        "\n",
        r#"{"id":2,"word":null,"at":null,"cost":null,"blob":null,"x":null,"map":null,"vector":[2.1,3.1]}"#,
        "\n",
    );
    assert_eq!(written(Format::JsonLines, &many_types("a"), None), expected);
}

#[test]
fn npy_counts_its_rows() {
    let bytes = saved("a.npy", &[many_types("a"), many_types("b").slice(1, 1)]);
    assert_eq!(bytes.len(), 128 + 3 * 2 * 4);
    assert_eq!(read("a.npy", bytes).column("vector"), json!([[0.1, 1.1], [2.1, 3.1], [2.1, 3.1]]));
}

#[test]
fn csv_text_cannot_become_a_formula() {
    let numbers: ArrayRef = Arc::new(Int8Array::from(vec![-1; 5]));
    let words = Arc::new(StringArray::from(vec!["=1+1", "@x", " -2", "'=a", "'tis"]));
    let batch = with_vectors(vec![("=t", words), ("n", numbers)]);
    let csv = written(Format::Csv, &batch.project(&[0, 1]).unwrap(), None);
    assert_eq!(csv, "'=t,n\n'=1+1,-1\n'@x,-1\n\"' -2\",-1\n''=a,-1\n'tis,-1\n");
    let back = read("a.csv", written(Format::Csv, &batch, None));
    assert_eq!(back.column("=t"), json!(["=1+1", "@x", " -2", "'=a", "'tis"]));
}

#[test]
fn control_characters_cannot_reach_a_terminal() {
    let batch = texts(&["a\x1b[2Jb\u{9b}c\u{202e}d\x07\x7f\r"]);
    for (format, width) in
        [(Format::Table, None), (Format::JsonLines, None), (Format::Csv, Some(80))]
    {
        let text = written(format, &batch, width);
        assert!(
            !text.contains(|c: char| c != '\n' && c.is_control() || c == '\u{202e}'),
            "{text:?}"
        );
        assert_mentions(&text, &["[2Jb"]);
    }
}

#[test]
fn a_table_is_aligned_and_fits_the_terminal() {
    let batch = RecordBatch::try_from_iter([
        ("_score", Arc::new(Float32Array::from(vec![-0.0, -12.5])) as ArrayRef),
        (
            "city",
            Arc::new(StringArray::from(vec!["東京", "Llanfairpwllgwyngyllgogerychwyrndrobwll"])),
        ),
        ("n", Arc::new(Int8Array::from(vec![Some(1), None]))),
    ]);
    let expected = [
        "  _score  city               n",
        "────────  ─────────────────  ─",
        "  0.0000  東京               1",
        "-12.5000  Llanfairpwllgwyn…",
    ];
    assert_eq!(
        written(Format::Table, &batch.unwrap(), Some(30)).lines().collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn an_unfinished_file_leaves_the_old_one_and_no_litter() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.csv");
    std::fs::write(&path, "old").unwrap();
    let batch = texts(&["new"]);
    let mut writer = Writer::create(&path, None, batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    drop(writer);
    assert_eq!(std::fs::read_to_string(&path).unwrap(), "old");
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
}

proptest::proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn any_text_comes_back(words in proptest::collection::vec("[-=+@'\"\\\\,;|\t\r\n \\[\\]{}`\x1b\u{85}é1a]{0,6}", 1..6)) {
        let words: Vec<&str> = words.iter().map(String::as_str).chain(["word"]).collect();
        let batch = texts(&words);
        for name in ["a.csv", "a.tsv", "a.jsonl", "a.json"] {
            let back = read(name, saved(name, std::slice::from_ref(&batch)));
            assert_eq!(back.batches, std::slice::from_ref(&batch), "{name}");
        }
    }
}
