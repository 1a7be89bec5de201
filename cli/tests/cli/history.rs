//! `log`, `--at`, `branch`, `tag`, `diff`, `follow`, `merge` and `revert`.

use serde_json::json;

use crate::shell::Shell;

/// Commits rows, each an id and a label, and returns the commit's id.
pub fn commit(shell: &Shell, flags: &str, rows: &[(i64, &str)]) -> String {
    let line = |(id, label): &(i64, &str)| {
        format!("{}\n", json!({"id": id, "vector": [1, id], "label": label}))
    };
    shell.write("rows.jsonl", rows.iter().map(line).collect::<String>());
    shell.column(&format!("ingest lake rows.jsonl {flags}"), "commit")[0]
        .as_str()
        .unwrap()
        .to_owned()
}

#[test]
fn the_past_is_read_by_commit_tag_and_time() {
    let shell = Shell::new();
    let first = commit(&shell, "-m first", &[(1, "old")]);
    shell.ok("tag lake v1");
    let second = commit(&shell, "-m second", &[(1, "new"), (2, "more")]);
    assert_eq!(shell.column("log lake", "commit"), json!([second, first]));
    assert_eq!(shell.column("log lake -n 1", "message"), json!(["second"]));
    assert_eq!(shell.column("tag lake", "commit"), json!([first]));
    assert!(shell.ok("log lake").contains(&first));

    let times = shell.column("log lake", "time");
    for at in [first.as_str(), &first[..8], "v1", times[1].as_str().unwrap()] {
        assert_eq!(shell.column(&format!("scan lake --at {at}"), "label"), json!(["old"]), "{at}");
    }
    let expected = [
        json!({"change": "added", "track": "default", "id": 2}),
        json!({"change": "changed", "track": "default", "id": 1}),
    ];
    assert_eq!(shell.rows("diff lake v1 main"), expected);
    assert_eq!(shell.rows("diff lake main main").len(), 0);
    let followed = shell.rows("follow lake --at v1 -n 1 --ends");
    assert!(followed.iter().all(|line| line["commit"] == second), "{followed:?}");
    assert_eq!(followed[2..], [json!({"change": "end", "commit": second, "end": true})]);
    assert_eq!(shell.column("follow lake --at v1 -n 1", "end"), json!([null, true]));

    shell.ok("revert lake v1");
    assert_eq!(shell.column("scan lake", "label"), json!(["old"]));
    assert_eq!(shell.rows("log lake").len(), 3);
    shell.ok("tag lake v1 --delete");
    shell.ok("tag lake");
    shell.ok("diff lake main main --format csv");
    shell.fails("scan lake --at v1", &["\"v1\" is no branch, tag, commit or time"]);
    shell.fails("log nowhere", &["no hashlake store"]);
}

#[test]
fn a_merge_needs_a_flag_only_for_a_conflict() {
    let shell = Shell::new();
    commit(&shell, "", &[(1, "base"), (2, "base")]);
    shell.ok("branch lake side");
    shell.fails("branch lake side", &["already a branch"]);
    assert_eq!(shell.column("branch lake", "branch"), json!(["main", "side"]));
    commit(&shell, "--branch side", &[(1, "theirs")]);
    commit(&shell, "", &[(3, "ours")]);
    shell.ok("merge lake side");
    assert_eq!(shell.column("get lake 1 2 3", "label"), json!(["theirs", "base", "ours"]));
    assert!(shell.ok("merge lake side").contains("nothing"));

    commit(&shell, "--branch side", &[(2, "theirs")]);
    commit(&shell, "", &[(2, "ours")]);
    shell.fails("merge lake side", &["conflict", "id \"2\"", "--prefer"]);
    assert_eq!(shell.rows("merge lake side --dry-run"), [json!({"track": "default", "id": 2})]);
    assert_eq!(shell.column("get lake 2", "label"), json!(["ours"]));
    shell.ok("merge lake side --prefer theirs");
    assert_eq!(shell.column("get lake 2", "label"), json!(["theirs"]));
    shell.fails("merge lake nonesuch", &["no branch \"nonesuch\""]);
}
