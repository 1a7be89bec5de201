//! Cartridges in a store: costs, many writers, branches and extraction.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures::future::try_join_all;
use hashlake::blocking::{Store, wait};
use hashlake::cartridge::{Batch, Columns, Extractor, Follow, Operation, RowChange, Search};
use hashlake::{Error, ErrorKind, MergeOptions};

use crate::data::*;

fn create(id: &str) -> Operation {
    Operation::create_entity(id, "thing")
}

fn edge(source: &str, target: &str) -> Operation {
    Operation::add_relationship(source, "to", target)
}

fn apply(store: &Store, operations: impl IntoIterator<Item = Operation>) -> hashlake::Result<u64> {
    Ok(store.cartridge("g").apply(Batch::of(operations)?)?.txn)
}

fn reached(store: &Store, id: &str) -> Vec<String> {
    let visits = store.cartridge("g").walk(id, &Follow::new().depth(3)).unwrap();
    visits.into_iter().map(|visit| visit.id).collect()
}

#[test]
fn cold_reads_take_few_trips_however_many_batches_follow() {
    // Long ids make every table three levels deep with few entities.
    let url = "memory://cold-cartridge";
    let id = |n: usize| format!("{:05}{}", n % 3000, "x".repeat(400));
    let store = Store::create(url).unwrap();
    let edges = (0..3000).map(|n| edge(&id(n), &id(n * 7 + 1)));
    apply(&store, (0..3000).map(|n| create(&id(n))).chain(edges)).unwrap();
    for n in 0..=100 {
        if n % 20 == 0 {
            let cold = Store::open(url).unwrap();
            assert!(cold.cartridge("g").get(&id(n * 13)).unwrap().is_some());
            let cost = cold.cost();
            assert!(cost.round_trips <= 4 && cost.bytes_read <= 1_000_000, "{cost:?}");

            let cold = Store::open(url).unwrap();
            assert_eq!(reached(&cold, &id(2000 + n)).len(), 3);
            let cost = cold.cost();
            assert!(cost.round_trips <= 4 + 2 * 3, "{cost:?}");
            reached(&cold, &id(2000 + n));
            assert_eq!(cold.cost(), cost, "a warm walk touches no network");
        }
        apply(&store, [Operation::update_entity(id(n * 13)).attribute("n", n)]).unwrap();
    }
    let report = store.cartridge("g").validate().unwrap();
    assert!(report.problems.is_empty() && report.layers < 20 && report.txn == 102, "{report:?}");
    let past = |txn| store.cartridge("g").as_of(txn).search(&Search::new("n>=0").k(999)).unwrap();
    assert_eq!([past(1).len(), past(31).len()], [0, 30]);
}

#[test]
fn an_edge_is_checked_against_the_head_that_it_lands_on() {
    let [fresh, stale] = [(); 2].map(|()| Store::create("memory://stale-cartridge").unwrap());
    apply(&fresh, [create("a"), create("b")]).unwrap();
    assert_eq!(apply(&stale, [edge("a", "b")]).unwrap(), 2);

    apply(&fresh, [Operation::delete_entity("b")]).unwrap();
    let error = apply(&stale, [create("c"), edge("c", "b")]).unwrap_err();
    assert_eq!(error.to_string(), "operation 2: there is no entity \"b\"");
    assert_eq!((stale.cartridge("g").get("c").unwrap(), reached(&stale, "a")), (None, vec![]));
}

#[test]
fn writers_at_once_all_land() {
    let store = memory();
    assert_eq!((apply(&store, []).unwrap(), store.memories().unwrap().len()), (0, 1));
    apply(&store, [create("hub")]).unwrap();
    let cartridge = store.as_async().cartridge("g");
    let batch = |n: i32| Batch::of([create(&n.to_string()), edge("hub", &n.to_string())]).unwrap();
    let applied = wait(try_join_all((0..16).map(|n| cartridge.apply(batch(n))))).unwrap();
    let mut txns: Vec<_> = applied.iter().map(|it| it.txn).collect();
    txns.sort_unstable();
    assert!(txns.into_iter().eq(2..18));
    assert_eq!(reached(&store, "hub").len(), 16);
}

#[test]
fn branches_merge_and_a_batch_commits_with_rows() {
    let store = memory();
    apply(&store, [create("a")]).unwrap();
    let side = store.create_branch("side").unwrap();
    apply(&side, [create("theirs"), edge("a", "theirs")]).unwrap();

    let mut transaction = store.transaction();
    transaction.upsert(rows(0, &clustered(1, 4, 1))).unwrap();
    transaction.apply_batch("g", Batch::of([create("ours"), edge("a", "ours")]).unwrap()).unwrap();
    assert!(transaction.apply_batch("g", Batch::new()).is_err());
    transaction.commit().unwrap();

    store.merge("side", &MergeOptions::new()).unwrap();
    assert_eq!(reached(&store, "a"), ["ours", "theirs"]);
    assert_eq!(store.cartridge("g").validate().unwrap().problems, [""; 0]);
}

/// Takes two rows at a time, counts them, and fails once it has seen `limit`.
struct Failing(&'static AtomicUsize, usize);

impl Extractor for Failing {
    fn extract(&self, change: &RowChange, batch: &mut Batch) -> hashlake::Result<()> {
        if self.0.load(Relaxed) >= self.1 {
            return Err(Error::new(ErrorKind::Unavailable, "the model is down"));
        }
        self.0.fetch_add(change.ids.len(), Relaxed);
        Columns::new("note")
            .text(["by"])
            .attributes(["id"])
            .link("by", "to", "person")
            .extract(change, batch)
    }

    fn rows_at_once(&self) -> usize {
        2
    }
}

#[test]
fn extraction_resumes_and_takes_each_change_once() {
    static SEEN: AtomicUsize = AtomicUsize::new(0);
    let store = memory();
    let upsert = |ids: &[i64], by: &str| {
        let (vector, by) = (vectors(&clustered(ids.len(), 4, 1)), texts(ids.iter().map(|_| by)));
        store
            .upsert([batch([("id", integers(ids.to_vec())), ("vector", vector), ("by", by)])])
            .unwrap();
    };
    let extract = |limit| store.cartridge("g").extract("notes", Failing(&SEEN, limit));
    upsert(&[5, 1, 4, 2, 3], "ada");
    assert_eq!(extract(2).unwrap_err().to_string(), "the model is down");

    upsert(&[1, 6], "bo");
    store.delete([4]).unwrap();
    assert_eq!(extract(99).unwrap().inputs, 3 + 3);
    assert_eq!((extract(99).unwrap().inputs, SEEN.load(Relaxed)), (0, 8));
    assert_eq!(
        [reached(&store, "note:1"), reached(&store, "note:2")],
        [["person:bo"], ["person:ada"]]
    );
    let notes = store.cartridge("g").search(&Search::new("ada id>=3")).unwrap();
    assert_eq!(Vec::from_iter(notes.iter().map(|hit| &hit.id)), ["note:3", "note:5"]);
}

#[test]
fn a_git_history_is_read_as_it_grows() {
    let (folder, cartridge) = (tempfile::tempdir().unwrap(), memory().cartridge("g"));
    let git = |arguments: &[&str]| {
        let mut git = Command::new("git");
        git.current_dir(folder.path()).env("GIT_CONFIG_GLOBAL", "/dev/null");
        git.args(["-c", "user.name=Test", "-c", "user.email=test@example.com"]);
        assert!(git.args(arguments).output().unwrap().status.success());
    };
    let commit = |file: &str, author: &str, date: &str, message: &str| {
        std::fs::write(folder.path().join(file), message).unwrap();
        git(&["add", "."]);
        let author = format!("{author} <{author}@example.com>");
        git(&["commit", "--author", &author, "--date", date, "-m", message]);
    };
    assert!(cartridge.extract_git(&folder.path().join("missing")).is_err());
    git(&["init"]);
    commit("pägér \"1\".rs", "first", "2024-02-01T12:00:00Z", "Add eviction\n\nM\n\nOldest first.");
    commit("tree.rs", "second", "2024-04-01T12:00:00Z", "Split nodes");
    assert_eq!(cartridge.extract_git(folder.path()).unwrap().inputs, 2);
    git(&["commit", "--allow-empty", "-m", "Nothing"]);
    commit("pägér \"1\".rs", "third", "2024-05-01T12:00:00Z", "Tidy");
    assert_eq!(cartridge.extract_git(folder.path()).unwrap().inputs, 2);
    assert_eq!(cartridge.extract_git(folder.path()).unwrap().transactions, 0);

    let answer = cartridge.ask("who changed files about eviction since March 2024?", 9).unwrap();
    assert_eq!(
        Vec::from_iter(answer.findings.iter().map(|it| &it.id)),
        ["person:third@example.com"]
    );
    let file = cartridge.get("file:pägér \"1\".rs").unwrap().unwrap();
    assert_eq!(file.text, "pägér \"1\".rs\nAdd eviction\nTidy");
}
