//! `tracks`, and what `info` says of other tracks.

use serde_json::json;

use crate::history::commit;
use crate::shell::Shell;

#[test]
fn tracks_are_listed_renamed_and_dropped() {
    let shell = Shell::new();
    commit(&shell, "--track b", &[(1, "one")]);
    commit(&shell, "--track a", &[(2, "two")]);
    assert_eq!(shell.column("tracks lake", "track"), json!(["a", "b"]));
    assert_eq!(shell.ok("tracks lake --format csv"), "track\na\nb\n");
    shell.fails("tracks lake --rename a b", &["already a track \"b\""]);
    shell.fails("tracks lake --drop c", &["no track \"c\""]);
    shell.run("tracks lake --drop a --rename b c").ended(2, &["--rename"]);

    assert!(shell.ok("tracks lake --rename a c").starts_with("Renamed the track a to c"));
    assert_eq!(shell.column("scan lake --track c", "label"), json!(["two"]));
    assert_eq!(shell.column("tracks lake --drop b", "dropped"), json!([true]));
    assert_eq!(shell.column("tracks lake", "track"), json!(["c"]));
    shell.ok("tracks lake --drop c");
    assert!(shell.rows("tracks lake").is_empty());
    shell.ok("tracks lake");
}

#[test]
fn info_counts_many_other_tracks_and_its_json_names_them() {
    let shell = Shell::new();
    (0..22).for_each(|n| _ = commit(&shell, &format!("--track t{n}"), &[(1, "one")]));
    assert!(shell.ok("info lake --track t0").contains("21, which `hashlake tracks` lists"));
    assert_eq!(shell.column("info lake --track t0", "tracks")[0].as_array().unwrap().len(), 22);
}
