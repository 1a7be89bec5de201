//! Several vector columns, rows that lack a vector, and files that have none.

use std::sync::Arc;

use arrow_array::types::Float64Type;
use arrow_array::{ArrayRef, Int64Array, ListArray};
use hashlake_files::{VectorColumn, vector_array};
use serde_json::json;

use crate::*;

const FORMATS: [&str; 6] = ["a.csv", "a.tsv", "a.jsonl", "a.json", "a.parquet", "a.arrow"];
const MAIN_FORMATS: [&str; 3] = ["a.csv", "a.jsonl", "a.parquet"];

/// Lists the vector columns. A name that ends in `?` is optional.
fn listing(names: &[&str]) -> impl Fn(&mut ReadOptions) + use<> {
    let column = |name: &&str| VectorColumn {
        name: name.trim_end_matches('?').into(),
        optional: name.ends_with('?'),
        ..VectorColumn::default()
    };
    let list: Vec<_> = names.iter().map(column).collect();
    move |options| options.vectors = Some(list.clone())
}

fn optional(options: &mut ReadOptions) {
    options.optional_vectors = true;
}

fn b_beside_a(options: &mut ReadOptions) {
    (options.vector, options.known_vector) = (Some("b".into()), Some("a".into()));
    (options.dimension, options.refuse_zero_vectors) = (Some(2), true);
}

/// A file with these rows, in the format that `name` implies.
fn file(name: &str, rows: &Value) -> Vec<u8> {
    saved(name, &read_with("a.json", rows.to_string(), listing(&[])).batches)
}

fn read_all(files: &[(&str, &str)], set: impl FnOnce(&mut ReadOptions)) -> Result<Read, Error> {
    Read::of(files.iter().map(|(name, text)| input(name, text)).collect(), options(set))
}

#[test]
fn each_listed_column_has_its_own_dimension() {
    let rows = json!([{"id": 1, "A": [1, 2], "b": [3, 4, 5], "vector": "x"}]);
    for name in FORMATS {
        let read = read_with(name, file(name, &rows), |o| {
            listing(&["b", "absent", "a"])(o);
            (o.vector, o.known_vector) = (Some("vector".into()), Some("other".into()));
            (o.dimension, o.embed) = (Some(9), Some("vector".into()));
        });
        let expected = json!([{"id": 1, "a": [1.0, 2.0], "b": [3.0, 4.0, 5.0], "vector": "x"}]);
        assert_eq!(read.rows(), expected, "{name}");
        assert_eq!(read.vectors, ["b", "a"]);
        assert_mentions(&read.type_of("b"), &["FixedSizeList", "3", "Float32"]);
    }
}

#[test]
fn an_empty_list_guesses_nothing() {
    for name in MAIN_FORMATS {
        let read = read_with(name, file(name, &json!([{"vector": [0.5]}])), listing(&[]));
        assert!(read.vector.is_none() && read.vectors.is_empty());
        assert!(!read.type_of("vector").contains("FixedSizeList"));
    }
}

#[test]
fn each_listed_column_has_its_own_rules() {
    for (bad, column, cause) in [
        (json!({"a": null, "b": [1, 2]}), "\"a\"", "missing"),
        (json!({"a": [0], "b": [1]}), "\"b\"", "dimension 1, not 2"),
        (json!({"a": [0], "b": [0, 0]}), "\"b\"", "all zeros"),
        (json!({"a": [0], "b": [1, null]}), "\"b\"", "element 1"),
        (json!({"a": [0], "b": "oops"}), "\"b\"", "not a number"),
    ] {
        for name in MAIN_FORMATS {
            let rows = json!([{"a": [0], "b": null}, bad, {"a": [1], "b": [1, 2]}]);
            let (bytes, set) = (file(name, &rows), |o: &mut ReadOptions| {
                listing(&["a", "b?"])(o);
                let b = &mut o.vectors.as_mut().unwrap()[1];
                (b.dimension, b.refuse_zero) = (Some(2), true);
            });
            assert_mentions(&failure_with(name, &bytes, set), &[name, "row 2", column, cause]);
            let rest = read_with(name, &bytes, |o| {
                set(o);
                o.skip_bad_rows = true;
            });
            assert_eq!(
                rest.rows(),
                json!([{"a": [0.0], "b": null}, {"a": [1.0], "b": [1.0, 2.0]}])
            );
        }
    }
}

#[test]
fn names_match_in_any_case_only_if_that_is_unambiguous() {
    let read = read_with("a.csv", "a\n[1]\n", listing(&["A?", "a"]));
    assert_eq!(read.vectors, ["a"]);
    let two = failure_with("a.csv", "Ab,AB\n[1],[2]\n", listing(&["ab"]));
    assert_mentions(&two, &["\"Ab\", \"AB\""]);
    assert_mentions(&failure_with("a.csv", "ab\n[1]\n", listing(&["Ab", "AB"])), &["both"]);
}

#[test]
fn every_spelling_of_no_vector_is_null() {
    let lists = [None, Some(vec![]), None, None, Some(vec![Some(1.0), Some(2.0)])];
    let lists: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>(lists));
    for (name, bytes) in [
        ("a.csv", "id,v\n1,\n2,null\n3,[]\n4,\"\"\n5,\"[1, 2]\"\n".into()),
        ("a.csv", "id,v_0,v_1\n1,,\n2,null,null\n3,,\n4, , \n5,1,2\n".into()),
        ("a.jsonl", "{\"n\":1}\n{\"v\":null}\n{\"v\":[]}\n{\"v\":\"\"}\n{\"v\":[1,2]}".into()),
        ("a.parquet", saved("a.parquet", &[RecordBatch::try_from_iter([("v", lists)]).unwrap()])),
    ] {
        let expected = json!([null, null, null, null, [1.0, 2.0]]);
        assert_eq!(read_with(name, &bytes, listing(&["v?"])).column("v"), expected, "{name}");
        let guessed = read_with(name, &bytes, optional);
        assert_eq!(guessed.column(guessed.vector.as_ref().unwrap()), expected, "{name}");
        assert_mentions(&failure_with(name, &bytes, listing(&["v"])), &["row 1", "missing"]);
    }
}

#[test]
fn a_run_is_all_there_or_all_empty() {
    let read = read_with("a.csv", "a0,a1,b_1,b_2\n1,2,,\n", listing(&["a", "b?"]));
    assert_eq!(read.rows(), json!([{"a": [1.0, 2.0], "b": null}]));
    let half = failure_with("a.csv", "id,b0,b1\n1,1,2\n2,3,\n", listing(&["b?"]));
    assert_mentions(&half, &["row 2", "\"b1\"", "missing"]);
}

#[test]
fn bare_vectors_fill_the_first_column() {
    let batch = RecordBatch::try_from_iter([("vector", vector_array(vec![1.5, 2.0], 2))]).unwrap();
    for (name, bytes) in [
        ("a.npy", saved("a.npy", std::slice::from_ref(&batch))),
        ("a.fvecs", [2_u32.to_le_bytes(), 1.5_f32.to_le_bytes(), 2_f32.to_le_bytes()].concat()),
        ("a.json", "[[1.5, 2]]".into()),
        ("a.csv", "1.5,2\n".into()),
        ("a.csv", "1.5 2\n".into()),
    ] {
        let read = read_with(name, bytes, listing(&["a", "vector?"]));
        assert_eq!(read.rows(), json!([{"a": [1.5, 2.0]}]), "{name}");
    }
    for name in MAIN_FORMATS {
        let named = read_with(name, saved(name, std::slice::from_ref(&batch)), listing(&["a"]));
        assert!(named.vectors.is_empty(), "{name}");
    }
}

#[test]
fn a_required_column_is_in_all_files_or_none() {
    let (with, without) = (("with.csv", "id,a\n1,[1]\n"), ("without.jsonl", "{\"id\": 2}"));
    for files in [[with, without], [without, with]] {
        let error = read_all(&files, listing(&["a"])).unwrap_err().to_string();
        assert_mentions(&error, &["without.jsonl, row 1, column \"a\"", "with.csv"]);
        assert_eq!(read_all(&files, listing(&["a?"])).unwrap().vectors, ["a"]);
        assert_eq!(read_all(&files, optional).unwrap().vectors, ["a"]);
    }
}

#[test]
fn the_tracks_text_stands_in_for_a_listed_column() {
    let set = |o: &mut ReadOptions| {
        listing(&["a"])(o);
        o.known_embed = Some("t".into());
    };
    let files = [("a.csv", "id,t,a\n1,,[1]\n"), ("b.csv", "id,t\n2,words\n")];
    assert_eq!(read_all(&files, set).unwrap().column("a"), json!([[1.0], null]));
    assert_mentions(&failure_with("a.csv", "id,t\n1,\n", set), &["no text"]);
}

#[test]
fn the_dimension_may_come_late_and_null_vectors_stay_small() {
    const ROWS: usize = 150_000;
    let long = Some(vec![Some(0.5); 64]);
    let lists = (1..=ROWS).map(|row| match ROWS - row {
        0 => Some(vec![Some(0.5)]),
        1 | 2 => long.clone(),
        _ => None,
    });
    let lists: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>(lists));
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..ROWS as i64));
    let batch = [RecordBatch::try_from_iter([("id", ids), ("face", lists)]).unwrap()];
    for name in ["a.csv", "a.jsonl", "a.parquet", "a.arrow"] {
        let read = read_with(name, saved(name, &batch), |o| {
            optional(o);
            o.skip_bad_rows = true;
        });
        assert_eq!((read.vector.as_deref(), read.report.rows), (Some("face"), ROWS as u64 - 1));
        assert_mentions(&read.report.skips[0].to_string(), &["row 150000", "1, not 64"]);
        let faces = || read.batches.iter().map(|batch| batch.column_by_name("face").unwrap());
        assert_eq!(faces().map(|it| it.len() - it.logical_null_count()).sum::<usize>(), 2);
        assert!(faces().all(|it| it.get_buffer_memory_size() < 9 << 20), "{name}");
    }
}

#[test]
fn a_file_may_have_no_vector_column() {
    let rows = json!([{"id": 1, "text": "hello", "values": 3}]);
    for name in FORMATS {
        let read = read_with(name, file(name, &rows), optional);
        assert_eq!((read.rows(), read.vector, read.vectors), (rows.clone(), None, vec![]));
    }
    let embed = |o: &mut ReadOptions| {
        optional(o);
        o.embed = Some("t".into());
    };
    assert_eq!(read_with("a.csv", "id,t\n1,\n", embed).report.rows, 1);
}

#[test]
fn rows_without_an_optional_vector_decide_types_too() {
    let rows = json!([{"n": 1, "vector": [1]}, {"n": 1.5, "vector": null}]);
    for name in ["a.csv", "a.jsonl"] {
        assert_eq!(read_with(name, file(name, &rows), optional).column("n"), json!([1.0, 1.5]));
        let listed = read_with(name, file(name, &rows), listing(&["vector?"]));
        assert_eq!(listed.column("n"), json!([1.0, 1.5]));
    }
}

#[test]
fn a_line_of_totals_that_makes_the_ids_text_is_reported() {
    let read = read_with("a.csv", "id,n,vector\n1,1,[1]\n2,2,\nTotal,3,\n", optional);
    assert_mentions(&read.report.warnings[0], &["\"id\"", "row 3", "Total"]);
}

#[test]
fn a_named_column_is_read_beside_the_tracks() {
    let rows =
        json!([{"a": [1.0, 2.0], "b": null, "n": 1.5}, {"a": [3.0, 4.0], "b": [0.0], "n": 1.0}]);
    for name in MAIN_FORMATS {
        let read = read_with(name, file(name, &rows), b_beside_a);
        assert_eq!((read.rows(), read.vector.as_deref()), (rows.clone(), Some("b")));
        assert_eq!(read.vectors, ["a", "b"]);
        let lacking = file(name, &json!([{"a": null, "b": [1]}]));
        assert_mentions(&failure_with(name, lacking, b_beside_a), &["row 1", "\"a\"", "missing"]);
        let alone = read_with(name, file(name, &json!([{"b": [1, 2]}])), b_beside_a);
        assert_eq!(alone.rows(), json!([{"a": [1.0, 2.0]}]));
    }
}

#[test]
fn a_named_column_means_the_same_in_every_file() {
    let (both, only_b) = (("both.csv", "a,b\n[1 2],[3 4]\n"), ("b.csv", "b\n[1 2]\n"));
    for (files, cause) in [([both, only_b], "b.csv, row 1"), ([only_b, both], "stood for")] {
        assert_mentions(&read_all(&files, b_beside_a).unwrap_err().to_string(), &[cause]);
    }
}

fn table() -> RecordBatch {
    let text = "id,a,b,c\n1,[1 2],,[1]\n2,,[3 4 5],[2]\n3,,,[3]\n";
    read_with("a.csv", text, listing(&["a?", "b?", "c"])).batches.remove(0)
}

#[test]
fn any_choice_of_columns_comes_back() {
    for columns in [&[0, 1, 2, 3][..], &[1, 2], &[2], &[0]] {
        let batch = table().project(columns).unwrap();
        for name in FORMATS {
            let bytes = saved(name, &[batch.slice(0, 1), batch.slice(1, 2)]);
            let back = read_with(name, bytes, listing(&["a?", "b?", "c"])).batches;
            let back = arrow_select::concat::concat_batches(&batch.schema(), &back).unwrap();
            assert_eq!(back, batch, "{name} {columns:?}");
        }
        written(Format::Table, &batch, None);
    }
}

#[test]
fn npy_takes_the_named_or_the_only_vector_column() {
    let save = |columns: &[usize], vector| -> Result<Value, Error> {
        let (folder, batch) = (tempfile::tempdir().unwrap(), table().project(columns).unwrap());
        let path = folder.path().join("a.npy");
        let mut writer = Writer::create(&path, None, batch.schema(), vector)?;
        writer.write(&batch)?;
        writer.finish()?;
        Ok(read("a.npy", std::fs::read(path).unwrap()).column("vector"))
    };
    for (columns, vector) in [(&[1, 3], Some("c")), (&[0, 3], Some("a")), (&[0, 3], None)] {
        assert_eq!(save(columns, vector).unwrap(), json!([[1.0], [2.0], [3.0]]));
    }
    let error = |columns, vector| save(columns, vector).unwrap_err().to_string();
    assert_mentions(&error(&[2, 3], Some("a")), &["\"b\", \"c\""]);
    assert_mentions(&error(&[0], Some("a")), &["have none"]);
    assert_mentions(&error(&[1, 3], Some("a")), &["row 2", "\"a\"", "nulls"]);
}
