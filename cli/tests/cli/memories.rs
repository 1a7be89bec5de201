//! `doc`, `blob` and `memories`.

use minio_testbed::TestBed;
use serde_json::{Value, json};

use crate::shell::Shell;

#[test]
fn documents_are_put_listed_deleted_and_explained() {
    let shell = Shell::new();
    shell.ok(r#"doc put s m user:b {"n":[1,2.5,null]}"#);
    assert_eq!(shell.column("doc put s m user:a -7", "event"), json!([2]));
    shell.pipe("\u{feff}\"two\\nlines\"\r\n", "doc put s m note -").ok();
    assert_eq!(shell.column("doc delete s m user:a nothing", "deleted"), json!([1]));

    let got = shell.rows("doc get s m user:b");
    assert_eq!(
        (&got[0]["value"], &got[0]["version"]),
        (&json!({"n": [1, 2.5, null]}), &json!({"main": 1}))
    );
    assert_eq!(shell.rows("doc list s m --prefix user:"), got);
    assert_eq!(shell.column("doc list s m --at-event 2", "key"), json!(["user:a", "user:b"]));
    assert_eq!(shell.column("doc list s m --newest --limit 1", "value"), json!(["two\nlines"]));
    assert_eq!(shell.column("doc list s m --type map", "key"), json!(["user:b"]));
    assert_eq!(shell.column("doc get s m user:a --at-event 3", "value"), json!([-7]));
    assert_eq!(shell.column("doc why s m user:a", "operation"), json!(["delete", "put"]));
    assert_eq!(shell.column("memories s", "events"), json!([4]));
    assert!(shell.ok("doc list s m").contains(r#"{"n":[1,2.5,null]}"#));

    shell.fails("doc get s m user:a", &["no document \"user:a\""]);
    shell.fails("doc list s typo", &["no memory \"typo\"", "hashlake memories"]);
    shell.fails("doc put s m k hello", &["not JSON", "double quotes"]);
    shell.fails("doc put s m k 18446744073709551616", &["64 signed bits"]);
    shell.fails("doc put s /blobs k 1", &["a memory's name"]);
}

#[test]
fn a_listing_imports_as_it_was_and_a_bad_line_imports_nothing() {
    let shell = Shell::new();
    let values = [json!(null), json!(1.0), json!({"$bytes": "AAE="}), json!("=1+1"), json!([{}])];
    let lines = (0..3000).map(|n| json!({"key": format!("{n:04}"), "value": values[n % 5]}));
    let lines: String = lines.map(|line| format!("{line}\n")).collect();
    shell.write("in.jsonl", &lines);
    assert_eq!(shell.column("doc import s m in.jsonl", "documents"), json!([3000]));
    shell.pipe(shell.ok("doc list s m --format jsonl"), "doc import s copy -").ok();
    let expected: Value = values.iter().cycle().take(3000).cloned().collect();
    assert_eq!(shell.column("doc list s copy", "value"), expected);
    assert_eq!(shell.ok("doc list s m --limit 2000 --format csv").lines().count(), 2001);

    for (line, cause) in [
        (r#"{"key": "k"}"#, "`value`"),
        (r#"{"key": "", "value": 1}"#, "a key"),
        ("[", "a JSON list"),
    ] {
        shell.write("bad.jsonl", format!("{lines}\n{line}"));
        shell.fails("doc import s other bad.jsonl", &["bad.jsonl: line 3002", cause]);
    }
    assert_eq!(shell.column("memories s", "name"), json!(["copy", "m"]));
}

#[test]
fn blobs_come_back_byte_for_byte() {
    let shell = Shell::new();
    let bytes: Vec<u8> = (0..600_000u32).map(|n| (n % 251) as u8).collect();
    shell.write("in.bin", &bytes);
    shell.ok("blob put s `données/a b` in.bin");
    shell.pipe("hello, lake", "blob put s greeting -").ok();
    shell.pipe("", "blob put s empty -").ok();

    shell.ok("blob get s `données/a b` -o out.gz");
    assert_eq!(std::fs::read(shell.path("out.gz")).unwrap(), bytes);
    assert_eq!(shell.ok("blob get s greeting --offset 7 --length 2"), "la");
    assert_eq!(shell.ok("blob get s empty"), "");
    assert_eq!(shell.column("blob list s", "size"), json!([600_000, 0, 11]));

    shell.ok("blob delete s greeting");
    shell.fails("blob get s greeting -o out.gz", &["no blob \"greeting\""]);
    assert_eq!(std::fs::read(shell.path("out.gz")).unwrap(), bytes);
    shell.fails("blob put other name missing.bin", &["missing.bin"]);
    assert!(!shell.path("other").exists());
}

#[test]
fn eight_processes_writing_to_one_memory_lose_nothing() {
    let site = TestBed::shared().site();
    let (shell, url) = (Shell::new().with_env(site.env()), site.url());
    let write = |writer: usize| {
        let put = |n| shell.rows(&format!("doc put {url} m {writer}:{n} {n}")).remove(0);
        (0..6).map(put).map(|row| (row["key"].clone(), row["event"].clone())).collect()
    };
    let acknowledged: Vec<Vec<_>> = std::thread::scope(|scope| {
        let writers = Vec::from_iter((0..8).map(|writer| scope.spawn(move || write(writer))));
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    });

    let listed = shell.rows(&format!("doc list {url} m"));
    let listed: Vec<_> =
        listed.iter().map(|row| (row["key"].clone(), row["event"].clone())).collect();
    assert_eq!(listed, acknowledged.concat());
    let mut events: Vec<_> = listed.iter().map(|(_, event)| event.as_u64().unwrap()).collect();
    events.sort_unstable();
    assert_eq!(events, Vec::from_iter(1..=48));
}
