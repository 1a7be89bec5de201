//! `compact`, `gc` and `verify`, and what a killed command leaves behind.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Instant;

use minio_testbed::TestBed;
use serde_json::json;

use crate::history::commit;
use crate::shell::Shell;

fn files(folder: &Path) -> BTreeSet<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { [path].into() }).collect()
}

fn holds(shell: &Shell, text: &str) -> bool {
    let has = |bytes: Vec<u8>| bytes.windows(text.len()).any(|it| it == text.as_bytes());
    files(&shell.path("lake")).iter().any(|file| has(std::fs::read(file).unwrap()))
}

#[test]
fn a_deleted_rows_bytes_go_unless_a_tag_holds_them() {
    let shell = Shell::new();
    commit(&shell, "", &[(1, "q7Zx-secret"), (2, "plain")]);
    shell.ok("tag lake before");
    for line in ["delete lake 1", "compact lake", "gc lake --keep 0s --grace 0s"] {
        shell.ok(line);
    }
    assert_eq!(shell.column("get lake 1 --at before", "label"), json!(["q7Zx-secret"]));

    shell.ok("tag lake before --delete");
    assert_eq!(shell.column("gc lake", "deleted_objects"), json!([0]));
    assert_ne!(
        shell.column("gc lake --keep 0s --grace 0s --dry-run", "deleted_objects"),
        json!([0])
    );
    assert!(holds(&shell, "q7Zx-secret"));
    shell.ok("gc lake --keep 0s --grace 0s");
    assert!(!holds(&shell, "q7Zx-secret") && holds(&shell, "plain"));
    shell.ok("verify lake");
    shell.run("gc lake --keep 7").ended(2, &["such as 0s"]);
}

#[test]
fn gc_leaves_strangers_and_nested_stores_alone() {
    let shell = Shell::new();
    commit(&shell, "", &[(1, "a")]);
    let own = files(&shell.path("lake"));
    for nested in ["inner", "objects/inner", "manifests", "waiting"] {
        shell.ok(&format!("ingest lake/{nested} rows.jsonl"));
    }
    for stranger in ["notes.txt", "objects/notes.1", "holds/1.2.3"] {
        shell.write(&format!("lake/{stranger}"), "not ours");
    }
    let others = &files(&shell.path("lake")) - &own;
    commit(&shell, "", &[(1, "b")]);
    shell.ok("compact lake");
    assert_ne!(shell.column("gc lake --keep 0s --grace 0s", "deleted_objects"), json!([0]));
    assert!(files(&shell.path("lake")).is_superset(&others));
}

#[test]
fn verify_names_what_is_damaged_or_missing() {
    let shell = Shell::new();
    commit(&shell, "", &[(1, "a")]);
    commit(&shell, "", &[(2, "b")]);
    assert_eq!(shell.column("verify lake", "commits"), json!([2]));
    let objects = Vec::from_iter(files(&shell.path("lake/objects")));
    std::fs::write(&objects[0], "damaged").unwrap();
    std::fs::remove_file(&objects[1]).unwrap();
    let names = [0, 1].map(|at| objects[at].file_name().unwrap().to_str().unwrap());
    let run = shell.run("verify lake").ended(1, &names);
    assert!(run.out.contains(&format!("{} is damaged", names[0])), "{run:?}");
    assert!(run.out.contains(&format!("{} is missing", names[1])), "{run:?}");
}

/// Kills each command at moments that spread over the time that it takes.
#[expect(clippy::disallowed_methods, reason = "it times a real process")]
fn survives_kills(shell: &Shell, store: &str) {
    const MOMENTS: u32 = 8;
    shell.write("rows.jsonl", "{\"vector\": [1, 2]}\n".repeat(10));
    let ingest = format!("ingest {store} rows.jsonl");
    shell.ok(&ingest);
    let mut least = 1;
    for line in [&ingest, &format!("compact {store}"), &format!("gc {store} --keep 0s --grace 0s")]
    {
        shell.ok(&ingest);
        let start = Instant::now();
        shell.ok(line);
        let whole = start.elapsed();
        for moment in 1..=MOMENTS {
            shell.ok(&ingest);
            let mut child = shell.command(line).spawn().unwrap();
            std::thread::sleep(whole * moment / MOMENTS);
            child.kill().unwrap();
            child.wait().unwrap();

            shell.ok(&format!("verify {store}"));
            let rows = shell.column(&format!("info {store}"), "rows")[0].as_u64().unwrap();
            assert!(rows.is_multiple_of(10) && rows >= least + 10, "{rows} rows after {line}");
            least = rows;
        }
    }
}

#[test]
fn a_kill_at_any_moment_leaves_a_sound_folder() {
    survives_kills(&Shell::new(), "lake");
}

#[test]
fn a_kill_at_any_moment_leaves_a_sound_bucket() {
    let site = TestBed::shared().site();
    survives_kills(&Shell::new().with_env(site.env()), &site.url());
}
