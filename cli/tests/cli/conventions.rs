//! What holds for every command: exit codes, streams and the terminal.

use std::io::Read;

use crate::rows::{fvecs, notes};
use crate::shell::Shell;

#[test]
fn wrong_usage_exits_with_2() {
    let shell = notes("");
    for line in [
        "",
        "frobnicate",
        "ingest s",
        "ingest s notes.csv --metric near",
        "ingest s notes.csv --at v1",
        "query s",
        "query s --like 1 --vector [1,0]",
        "query s --like 1 --exact --nprobe 2",
        "query s --like 1 -k 0",
        "query s --like 1 -k 99999999",
        "query s --like 1 --recall 95",
        "query s --vector queries.npy",
        "delete s",
        "delete s 1 --where true",
        "info s --format xml",
        "info s --memory lots",
        "info s --threads 0",
        "info s --threads 99999",
    ] {
        let run = shell.run(line);
        assert!(
            run.code == Some(2) && run.out.is_empty() && !run.err.is_empty(),
            "{line}: {run:?}"
        );
    }
}

#[test]
fn shared_flags_go_before_or_after_the_command() {
    let shell = notes("--threads 1 --memory 1.5GiB");
    assert_eq!(shell.ok("--format csv get s 1 --select lang"), "id,lang\n1,en\n");
}

#[test]
fn a_closed_pipe_is_silent() {
    let shell = Shell::new();
    shell.pipe(fvecs(4000), "ingest s -").ok();
    for format in ["table", "jsonl", "csv"] {
        let mut child = shell.command(&format!("scan s --format {format}")).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]), "{format}");
    }
}

#[test]
fn control_characters_reach_neither_stream() {
    let shell = Shell::new();
    shell.pipe("a\x1b[2J,vector\nb\x1b[2J,[1]\n", "ingest s -").ok();
    let bad = shell.pipe("vector\n[1 \x1b[2J]\n", "ingest s -");
    for run in [shell.run("scan s"), shell.run("scan s --format jsonl"), shell.run("info s"), bad] {
        let text = run.out + &run.err;
        assert!(text.contains("[2J") && !text.contains('\x1b'), "{text:?}");
    }
}
