//! Plain questions, and plans.

use hashlake_cartridge::{Batch, Operation, Plan};

use crate::rig::{Rig, time};

fn project() -> Rig {
    let entity =
        |id: &str, text| Operation::create_entity(id, id.split(':').next().unwrap()).text(text);
    let mut operations = vec![
        entity("person:ada", "Ada Byron"),
        entity("person:bo", "Bo"),
        entity("file:src/pager.rs", "src/pager.rs page cache eviction"),
        entity("file:src/tree.rs", "src/tree.rs btree splits"),
        Operation::add_relationship("file:src/tree.rs", "depends_on", "file:src/pager.rs"),
    ];
    for (commit, person, file, day, text) in [
        ("commit:1", "person:bo", "file:src/pager.rs", "2026-02-10", "Add pager.rs"),
        ("commit:2", "person:ada", "file:src/pager.rs", "2026-04-02", "Fix eviction"),
        ("commit:3", "person:ada", "file:src/tree.rs", "2026-06-12", "Split nodes"),
    ] {
        operations.push(entity(commit, text).time(time(day)));
        operations.push(Operation::add_relationship(person, "authored", commit).time(time(day)));
        operations.push(Operation::add_relationship(commit, "changed", file).time(time(day)));
    }
    let mut rig = Rig { now: time("2026-06-15"), ..Rig::default() };
    rig.apply(&Batch::of(operations).unwrap()).unwrap();
    rig
}

#[test]
fn a_question_is_planned_and_each_finding_explained() {
    let rig = project();
    let plan = rig.reader().plan("who changed files about eviction since March?").unwrap();
    let expected = "search eviction type=file; follow changed backwards, since 2026-03-01T00:00:00Z; \
                    follow authored backwards, to type=person";
    assert_eq!(plan.to_string(), expected);
    assert_eq!(serde_json::from_value::<Plan>(serde_json::json!(plan)).unwrap(), plan);
    let findings = rig.reader().run(&plan, 10).unwrap().findings;
    let expected = "person:ada authored commit:2; commit:2 changed file:src/pager.rs; \
                    file:src/pager.rs mentions eviction";
    assert_eq!(Vec::from_iter(findings.iter().map(|it| &it.explanation)), [expected]);
}

#[test]
fn the_rules_cover_the_usual_forms() {
    let rig = project();
    for (question, expected) in [
        ("Who changed pager.rs?", "person:ada person:bo"),
        ("who modified file:src/pager.rs before March 2026", "person:bo"),
        ("which files did Ada change in the last 7 days?", "file:src/tree.rs"),
        ("files about btree or cache changed by Bo", "file:src/pager.rs"),
        ("what depends on src/pager.rs", "file:src/tree.rs"),
        ("what does src/tree.rs depend on?", "file:src/pager.rs"),
        ("who wrote commits about \"split nodes\"", "person:ada"),
        ("which commits mention eviction?", "commit:2"),
        ("list commits in February", "commit:1"),
        ("show all people", "person:ada person:bo"),
        ("what is related to commit:1", "file:src/pager.rs person:bo"),
    ] {
        let plan = rig.reader().plan(question).unwrap_or_else(|why| panic!("{question}: {why}"));
        let findings = rig.reader().run(&plan, 10).unwrap().findings;
        let mut ids: Vec<_> = findings.into_iter().map(|it| it.id).collect();
        ids.sort();
        assert_eq!(ids.join(" "), expected, "{question}: {plan}");
    }
}

#[test]
fn what_the_rules_do_not_cover_is_said() {
    let rig = project();
    for (question, cause) in [
        ("", "start it with who"),
        ("why is the sky blue?", "start it with who"),
        ("who reviewed pager.rs?", "the relationships are authored, changed, depends_on"),
        ("who never changed pager.rs?", "no rule for \"never\""),
        ("who changed files since the flood?", "\"since\" needs a time"),
        ("who changed wal.rs?", "no entity has \"wal.rs\""),
        ("who depends on Ada", "no relationship \"depends_on\" leads from person to person"),
    ] {
        let error = rig.reader().plan(question).unwrap_err().to_string();
        assert!(error.starts_with("cannot understand") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_plan_says_how_many_matches_it_left() {
    let rig = project();
    let plan = r#"{"search": "type=commit", "seeds": 2, "steps": [{"direction": "in"}]}"#;
    let answer = rig.reader().run(&serde_json::from_str(plan).unwrap(), 10).unwrap();
    assert_eq!((answer.unfollowed, answer.findings.len()), (1, 2));
}
