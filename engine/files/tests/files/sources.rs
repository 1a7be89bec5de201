//! Folders, compression and memory.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use serde_json::json;

use crate::*;

#[test]
fn a_folder_gives_its_data_files_in_order() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("b/part.JSONL", "{\"id\": 2, \"vector\": [1]}"),
        ("a.csv", "id,vector\n1,[1]\n"),
        ("_SUCCESS", ""),
        ("_temporary/c.csv", "junk"),
        (".a.csv", "junk"),
        ("README.md", "junk"),
    ] {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let read = Read::of(Input::at(folder.path()).unwrap(), ReadOptions::default()).unwrap();
    assert_eq!(read.column("id"), json!([1, 2]));
}

#[test]
fn a_missing_file_and_an_empty_folder_are_named() {
    let folder = tempfile::tempdir().unwrap();
    let message = |name| Input::at(folder.path().join(name)).err().unwrap().to_string();
    assert_mentions(&message("gone.csv"), &["gone.csv", "No such file"]);
    assert_mentions(&message(""), &["holds no file"]);
}

#[test]
fn compression_is_found_by_content() {
    let batches = read("a.csv", "vector\n[1 2]\n").batches;
    for name in ["a.csv.gz", "a.jsonl.zst", "a.parquet.gz", "a.arrow.zst"] {
        assert_eq!(read("stdin", saved(name, &batches)).batches, batches, "{name}");
    }
    let member = saved("a.jsonl.gz", &batches);
    assert_eq!(read("a.jsonl.gz", member.repeat(3)).report.rows, 3);
}

#[test]
fn vectors_stream_from_a_pipe() {
    struct Endless(Arc<AtomicUsize>);
    impl std::io::Read for Endless {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            let at = self.0.fetch_add(buffer.len(), Relaxed);
            for (offset, byte) in buffer.iter_mut().enumerate() {
                *byte = [200, 0, 0, 0].get((at + offset) % 204).copied().unwrap_or(1);
            }
            Ok(buffer.len())
        }
    }
    let taken = Arc::new(AtomicUsize::new(0));
    let pipe = Input::pipe("stdin", Endless(taken.clone()));
    let mut reader = Reader::open([pipe], ReadOptions::default()).unwrap();
    assert!(reader.next().unwrap().unwrap().num_rows() > 1000);
    assert!(taken.load(Relaxed) < 4 << 20);
}

#[test]
fn lines_come_out_of_any_encoding() {
    let utf16: Vec<u8> =
        "\u{feff}a\r\n\r\ncafé".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [&utf16[..], "a\n\ncafé\n".as_bytes(), b"a\r\rcaf\xe9\r"] {
        let lines: Result<Vec<String>, _> = input("ops", bytes).lines().unwrap().collect();
        assert_eq!(lines.unwrap(), ["a", "", "café"]);
    }
}
