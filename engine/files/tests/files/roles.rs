//! Finding the id and vector columns.

use serde_json::json;

use crate::*;

fn roles(row: Value) -> (Option<String>, String) {
    let read = read("a.jsonl", row.to_string());
    (read.id, read.vector.unwrap())
}

#[test]
fn one_sensible_choice_is_taken() {
    assert_eq!(roles(json!({"ID": 1, "face": [0.5]})), (Some("ID".into()), "face".into()));
    assert_eq!(
        roles(json!({"_id": "a", "tokens": [1], "e": [0.5]})),
        (Some("_id".into()), "e".into())
    );
    assert_eq!(
        roles(json!({"user_id": 1, "box": [0.5], "Embedding": [1]})),
        (None, "Embedding".into())
    );
    assert_eq!(roles(json!({"tags": [1], "x0": 1, "x1": 2})), (None, "vector".into()));
}

#[test]
fn two_choices_or_none_are_put_to_the_user() {
    let two = json!({"a": [0.5], "b": [1.5]}).to_string();
    assert_mentions(&failure("a.jsonl", &two), &["\"a\", \"b\"", "--vector"]);
    let chosen = read_with("a.jsonl", &two, |o| o.vector = Some("B".into()));
    assert_eq!(chosen.vector.as_deref(), Some("b"));
    assert_mentions(&failure("a.csv", "id,text\n1,hello\n"), &["\"id\", \"text\"", "--embed"]);
    let missing = failure_with("a.jsonl", &two, |o| o.id = Some("key".into()));
    assert_mentions(&missing, &["no column \"key\"", "\"a\", \"b\""]);
}

#[test]
fn a_run_is_chosen_by_its_prefix() {
    let read = read_with("a.csv", "a0,a1,b_0,b_1\n1,2,3,4\n", |o| o.vector = Some("b".into()));
    assert_eq!(read.rows(), json!([{"a0": 1, "a1": 2, "vector": [3.0, 4.0]}]));
}

#[test]
fn text_to_embed_needs_no_vector_but_must_be_there() {
    let embed = |o: &mut ReadOptions| (o.embed, o.skip_bad_rows) = (Some("text".into()), true);
    let read = read_with("a.csv", "id,Text\n1,1984\n2,\n", embed);
    assert_eq!((read.rows(), read.vector), (json!([{"id": 1, "Text": "1984"}]), None));
    assert_mentions(&read.report.skips[0].to_string(), &["row 2", "no text"]);
}

#[test]
fn queries_ignore_the_other_columns() {
    let read = read_with("q.csv", "id,day,vector\n,01/02/2024,[1]\n", |o| o.vectors_only = true);
    assert_eq!(read.rows(), json!([{"vector": [1.0]}]));
}

#[test]
fn later_files_take_the_names_and_types_of_all() {
    let files = vec![
        input("a.csv", "id,n,code,vector\n1,1,1,[1]\n"),
        input("b.csv", "ID,N,Code,Emb\n2,1.5,x,[2]\n"),
    ];
    let rows = Read::of(files, ReadOptions::default()).unwrap().rows();
    let expected = json!([
        {"id": 1, "n": 1.0, "code": "1", "vector": [1.0]},
        {"id": 2, "n": 1.5, "code": "x", "vector": [2.0]},
    ]);
    assert_eq!(rows, expected);
}

#[test]
fn a_later_file_must_agree_on_ids_and_dimension() {
    for (second, cause) in [("vector\n[1]\n", "no id column"), ("id,vector\n2,[1 2]\n", "2, not 1")]
    {
        let files = vec![input("a.csv", "id,vector\n1,[1]\n"), input("b.csv", second)];
        let error = Read::of(files, ReadOptions::default()).unwrap_err();
        assert_mentions(&error.to_string(), &["b.csv", cause]);
    }
}
