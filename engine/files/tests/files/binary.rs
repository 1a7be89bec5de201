//! `.npy`, `.fvecs`, `.bvecs`, Parquet and Arrow.

use std::sync::Arc;

use arrow_array::types::{Float64Type, Int8Type};
use arrow_array::{ArrayRef, Float64Array, LargeListArray, ListArray};
use hashlake_files::vector_array;
use serde_json::json;

use crate::*;

fn npy(descr: &str, fortran: &str, shape: &str, data: impl IntoIterator<Item = u8>) -> Vec<u8> {
    let header =
        format!("{{'descr': '{descr}', 'fortran_order': {fortran}, 'shape': {shape}, }}\n");
    let len = (header.len() as u16).to_le_bytes();
    b"\x93NUMPY\x01\x00".iter().copied().chain(len).chain(header.bytes()).chain(data).collect()
}

fn fvecs(rows: &[&[f32]]) -> Vec<u8> {
    let row =
        |row: &&[f32]| [&(row.len() as u32).to_le_bytes(), bytemuck::cast_slice(row)].concat();
    rows.iter().flat_map(row).collect()
}

#[test]
fn npy_in_every_type_and_order() {
    let (rows, columns) = ([1_u8, 2, 3, 4, 5, 6], [1_u8, 4, 2, 5, 3, 6]);
    let halves = [0x3c00_u16, 0x4000, 0x4200, 0x4400, 0x4500, 0x4600];
    for bytes in [
        npy("<f4", "False", "(2, 3)", rows.map(|x| f32::from(x).to_le_bytes()).concat()),
        npy(">f4", "False", "(2, 1, 3)", rows.map(|x| f32::from(x).to_be_bytes()).concat()),
        npy(">f8", "True", "(2, 3)", columns.map(|x| f64::from(x).to_be_bytes()).concat()),
        npy("<f2", "False", "(2, 3)", halves.map(u16::to_le_bytes).concat()),
        npy("<i8", "False", "(2L, 3L)", rows.map(|x| i64::from(x).to_le_bytes()).concat()),
        npy("|u1", "True", "(2, 3)", columns),
    ] {
        assert_eq!(
            read("stdin", bytes).column("vector"),
            json!([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
        );
    }
    assert_eq!(
        read("a.npy", npy("|i1", "False", "(2,)", [255, 1])).column("vector"),
        json!([[-1.0, 1.0]])
    );
}

#[test]
fn npy_that_cannot_be_read_says_why() {
    for (bytes, cause) in [
        (npy("|u1", "False", "(3, 2)", [1; 5]), "row 3 (index 2): the file is cut short"),
        (npy("|u1", "False", "(1, 2)", [1; 3]), "goes on after"),
        (npy("|u1", "False", "(1000000000000, 2)", [1; 2]), "cut short"),
        (npy("|u1", "True", "(1000000000000, 2)", [1; 2]), "cut short"),
        (npy("|u1", "False", "(1, 1000000000000)", []), "limit is 16384"),
        (npy("|u1", "False", "(2, 2, 2)", [1; 8]), "shape [2, 2, 2]"),
        (npy("|O", "False", "(2,)", []), "Python objects"),
        (b"PK\x03\x04".to_vec(), ".npz"),
        (b"id,vector\n1,[1]\n".to_vec(), "not in NumPy's format"),
    ] {
        assert_mentions(&failure("a.npy", bytes), &["a.npy", cause]);
    }
}

#[test]
fn a_late_row_is_counted_across_batches() {
    let mut values = vec![1.0_f32; 1100 * 512];
    values[1050 * 512 + 9] = f32::INFINITY;
    let bytes = npy("<f4", "False", "(1100, 512)", bytemuck::cast_slice(&values).iter().copied());
    assert_mentions(&failure("a.npy", &bytes), &["row 1051 (index 1050)", "element 9", "infinite"]);
    let read = read_with("a.npy", bytes, |o| o.skip_bad_rows = true);
    assert_eq!((read.batches.len(), read.report.rows, read.report.skipped), (2, 1099, 1));
}

#[test]
fn fvecs_and_bvecs_are_told_apart_without_a_name() {
    let expected = json!([[1.0, 2.0], [3.0, 4.0]]);
    assert_eq!(read("stdin", fvecs(&[&[1.0, 2.0], &[3.0, 4.0]])).column("vector"), expected);
    assert_eq!(read("stdin", [2, 0, 0, 0, 1, 2, 2, 0, 0, 0, 3, 4]).column("vector"), expected);
}

#[test]
fn bad_fvecs_name_their_row() {
    let bytes = fvecs(&[&[1.0, 2.0], &[3.0], &[5.0, 6.0]]);
    assert_mentions(&failure("a.fvecs", &bytes), &["row 2", "1, not 2"]);
    assert_mentions(&failure("a.fvecs", &bytes[..bytes.len() - 1]), &["row 3", "cut short"]);
    assert_mentions(&failure("a.fvecs", [255, 255, 255, 127]), &["row 1", "limit"]);
}

#[test]
fn lists_of_any_number_type_are_vectors() {
    let lists: [ArrayRef; 2] = [
        Arc::new(ListArray::from_iter_primitive::<Int8Type, _, _>([
            Some([Some(1), Some(2)]),
            None,
        ])),
        Arc::new(LargeListArray::from_iter_primitive::<Float64Type, _, _>([
            Some([Some(1.0), Some(2.0)]),
            Some([Some(1.0), None]),
        ])),
    ];
    for list in lists {
        let ids: ArrayRef = Arc::new(Float64Array::from(vec![7.0, 8.0]));
        let batch = RecordBatch::try_from_iter([("id", ids), ("e", list)]).unwrap();
        for name in ["a.parquet", "a.arrow"] {
            let bytes = saved(name, std::slice::from_ref(&batch));
            assert_mentions(&failure(name, &bytes), &[name, "row 2", "\"e\"", "missing"]);
            let read = read_with("stdin", bytes, |o| o.skip_bad_rows = true);
            assert_eq!(read.rows(), json!([{"id": 7, "e": [1.0, 2.0]}]));
        }
    }
}

#[test]
fn a_file_that_is_cut_short_is_never_read_as_whole() {
    let batch = RecordBatch::try_from_iter([("vector", vector_array(vec![1.5; 64], 8))]).unwrap();
    for name in ["a.parquet", "a.arrow", "a.npy", "a.csv.gz", "a.jsonl.zst"] {
        let bytes = saved(name, std::slice::from_ref(&batch));
        for len in (0..bytes.len()).step_by(13).chain([bytes.len() - 1]) {
            assert_mentions(&failure(name, &bytes[..len]), &[name]);
        }
    }
}
