//! `copy`, `recover` and `du`, between a folder and a real S3 server.

use hashlake::blocking::wait;
use minio_testbed::TestBed;
use serde_json::json;

use crate::rows::NOTES;
use crate::shell::Shell;

#[test]
fn a_store_goes_to_a_bucket_loses_its_head_there_and_comes_back_whole() {
    let site = TestBed::shared().site();
    let (shell, url) = (Shell::new().with_env(site.env()), site.url());
    shell.write("notes.csv", NOTES);
    for line in ["ingest lake notes.csv", "tag lake v1", "branch lake side", "delete lake 1"] {
        shell.ok(line);
    }
    shell.ok(&format!("copy lake {url}"));
    assert_eq!(shell.column(&format!("copy lake {url}"), "sent_objects"), json!([0]));
    shell.fails(&format!("recover {url}"), &["is sound"]);

    wait(site.connector().delete(["head"])).unwrap();
    for line in [format!("ingest {url} notes.csv"), format!("gc {url}"), format!("copy lake {url}")]
    {
        shell.fails(&line, &["lost its head", "hashlake recover"]);
    }
    assert!(shell.ok(&format!("recover {url}")).ends_with("Tags: v1\nNothing is lost.\n"));

    shell.ok(&format!("copy {url} restored"));
    for line in ["log STORE", "branch STORE", "scan STORE --at v1", "verify STORE"] {
        let [old, new] =
            ["lake", "restored"].map(|store| shell.rows(&line.replace("STORE", store)));
        assert_eq!(old, new, "{line}");
    }
    assert_eq!(
        shell.column("du restored", "kind"),
        json!(["live", "live", "tag", "history", "garbage"])
    );

    shell.ok("ingest other notes.csv");
    shell.fails("copy lake other", &["nothing was copied", "a different store"]);
    shell.ok("copy lake one --at v1");
    assert_eq!((shell.rows("log one").len(), shell.rows("scan one").len()), (1, 3));
}
