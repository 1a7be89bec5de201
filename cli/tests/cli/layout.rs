//! Cluster keys, vector columns, counts and ordered scans.

use serde_json::json;

use crate::shell::Shell;

const ITEMS: &str = "id,user,price,text,photo
1,bo,3,\"[1,0]\",\"[1,0,0]\"
2,al,9,\"[0,1]\",
3,,5,\"[1,1]\",\"[0,0,70000]\"
";

fn with_items() -> Shell {
    let shell = Shell::new();
    shell.write("items.csv", ITEMS);
    shell
}

#[test]
fn rows_are_stored_by_key_and_counted_sorted_and_searched_by_either_vector() {
    let shell = with_items();
    shell.ok("ingest lake items.csv --vector text --vector photo:metric=l2 --optional-vectors \
         --cluster-by user");
    assert_eq!(shell.column("scan lake", "id"), json!([2, 1, 3]));
    assert_eq!(shell.column("scan lake --order-by `price desc` --limit 2", "id"), json!([2, 3]));
    assert_eq!(shell.rows("scan lake --sample 2 --seed 7").len(), 2);
    assert_eq!(shell.column("count lake --where `user is null`", "count"), json!([1]));
    assert_eq!(shell.column("query lake --vector [0,1] -k 1", "id"), json!([2]));
    assert_eq!(shell.column("query lake --vector [0,0,1] --using photo", "id"), json!([1, 3]));
    shell.fails("query lake --vector [0,1] --using price", &["\"price\""]);
}

#[test]
fn a_bad_key_or_a_value_past_half_precision_commits_nothing() {
    let shell = with_items();
    let ingest = "ingest lake items.csv --vector text --vector photo --optional-vectors";
    shell.fails(&format!("{ingest} --cluster-by tenant"), &["\"tenant\""]);
    shell.fails(&format!("{ingest} --cluster-by photo"), &["\"photo\"", "no order"]);
    shell.fails(&format!("{ingest} --precision f16"), &["\"photo\"", "f16"]);
    shell.ok(ingest);
    shell.fails("ingest lake items.csv --vector foto", &["\"foto\""]);
    assert_eq!(shell.rows("log lake").len(), 1);
}

#[test]
fn a_file_of_no_rows_changes_the_key() {
    let shell = with_items();
    shell.write("none.csv", "id,user\n");
    shell.ok("ingest lake items.csv --vector text --cluster-by user");
    shell.fails("ingest lake none.csv --cluster-by cost", &["\"cost\""]);
    shell.ok("ingest lake none.csv --cluster-by price");
    shell.ok("compact lake");
    assert_eq!(shell.column("scan lake", "id"), json!([1, 3, 2]));
}
