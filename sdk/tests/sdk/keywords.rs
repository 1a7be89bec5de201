//! Keyword and hybrid queries, against BM25 and reciprocal rank worked out plainly.

use std::collections::BTreeMap;

use hashlake::arrow_array::RecordBatch;
use hashlake::{ErrorKind, Hits, Id, Query, WriteOptions};
use hashlake_protocol::seeded::Rng;

use crate::data::*;
use crate::filters::Folder;

/// The text of each live row.
type Model = BTreeMap<i64, String>;

/// New texts and vectors for these ids.
fn notes(model: &mut Model, ids: Vec<i64>, seed: u64) -> RecordBatch {
    let mut rng = Rng::derive("notes", seed);
    for &id in &ids {
        let words = (0..=rng.below(15)).map(|_| format!("w{}", 2000f64.powf(rng.unit()) as u32));
        model.insert(id, words.collect::<Vec<_>>().join(" "));
    }
    batch([
        ("vector", vectors(&clustered(ids.len(), 24, seed))),
        ("text", texts(ids.iter().map(|id| &model[id]))),
        ("id", integers(ids)),
    ])
}

fn with_keywords() -> WriteOptions {
    WriteOptions::new().keywords("text")
}

fn bm25(model: &Model, words: &str) -> BTreeMap<i64, f64> {
    let docs: Vec<(i64, Vec<_>)> =
        model.iter().map(|(id, text)| (*id, text.split(' ').collect())).collect();
    let count = docs.len() as f64;
    let mean = docs.iter().map(|(_, doc)| doc.len()).sum::<usize>() as f64 / count;
    let mut scores = BTreeMap::new();
    for word in words.split(' ') {
        let holders: Vec<_> = docs.iter().filter(|(_, doc)| doc.contains(&word)).collect();
        let weight =
            (1.0 + (count - holders.len() as f64 + 0.5) / (holders.len() as f64 + 0.5)).ln();
        for (id, doc) in holders {
            let times = doc.iter().filter(|it| **it == word).count() as f64;
            let damping = 1.2 * (0.25 + 0.75 * doc.len() as f64 / mean);
            *scores.entry(*id).or_default() += weight * 2.2 * times / (times + damping);
        }
    }
    scores
}

/// Checks that the hits have their own scores, and that those are the ten best.
#[track_caller]
fn assert_best(hits: &Hits, scores: &BTreeMap<i64, f64>) {
    let mut best: Vec<_> = scores.values().collect();
    best.sort_by(|a, b| b.total_cmp(a));
    assert_eq!(hits.len(), best.len().min(10));
    for ((id, &score), best) in hits.ids().iter().zip(hits.scores()).zip(best) {
        let Id::Integer(id) = id else { panic!("the ids are integers") };
        for expected in [scores[id], *best] {
            assert!(
                (f64::from(score) / expected - 1.0).abs() < 1e-5,
                "{id}: {score} for {expected}"
            );
        }
    }
}

#[test]
fn scores_are_those_of_the_live_rows_however_they_are_stored() {
    let (folder, mut model) = (Folder::new(), Model::new());
    let store = folder.open();
    let check = |model: &Model| {
        for words in ["w1", "w3 w40 w700", "w1999 absent", "absent"] {
            let mut scores = bm25(model, words);
            let (hits, cost) = folder.cold(&Query::keywords(words.to_uppercase()));
            assert_best(&hits, &scores);
            assert!(cost.round_trips <= 5 && cost.requests <= 30, "{words}: {cost:?}");

            scores.retain(|id, _| id % 7 == 0);
            let (hits, cost) = folder.cold(&Query::keywords(words).filter("id % 7 = 0", []));
            assert_best(&hits, &scores);
            assert!(cost.round_trips <= 5, "{words}: {cost:?}");
        }
    };
    write(&store, notes(&mut model, (0..9000).collect(), 1), with_keywords()).unwrap();
    check(&model);

    store.upsert([notes(&mut model, (0..9500).step_by(20).collect(), 2)]).unwrap();
    store
        .delete((0..3000i64).step_by(3).inspect(|id| drop(model.remove(id))).collect::<Vec<_>>())
        .unwrap();
    store.upsert([rows(20_000, &clustered(5, 24, 3))]).unwrap();
    check(&model);

    store.compact().unwrap();
    check(&model);
    let store = folder.open();
    store.prefetch().unwrap();
    assert_eq!(store.search(&Query::keywords("w5 w55 w555")).unwrap().cost().requests, 0);
}

#[test]
fn rows_written_before_the_keyword_column_was_named_are_found() {
    let (folder, mut model) = (Folder::new(), Model::new());
    let store = folder.open();
    store.upsert([notes(&mut model, (0..9000).collect(), 1)]).unwrap();
    let error = store.search(&Query::keywords("w1")).unwrap_err();
    assert!(
        error.kind() == ErrorKind::InvalidInput && error.to_string().contains("no keyword column")
    );

    write(&store, notes(&mut model, (8990..9010).collect(), 2), with_keywords()).unwrap();
    assert_best(&folder.cold(&Query::keywords("w9 w99")).0, &bm25(&model, "w9 w99"));
}

#[test]
fn a_hybrid_query_fuses_both_rankings_within_five_round_trips() {
    let (folder, mut model) = (Folder::new(), Model::new());
    let store = folder.open();
    write(&store, notes(&mut model, (0..9000).collect(), 1), with_keywords()).unwrap();
    let base = clustered(9000, 24, 1);
    for (id, sql) in [(4, "true"), (40, "id % 2 = 0"), (400, "id % 100 = 0")] {
        let by_words = Query::keywords(&model[&id]).filter(sql, []);
        let by_vector = Query::vector(base[id as usize].clone()).filter(sql, []);
        let mut scores = BTreeMap::new();
        for query in [by_words, by_vector.clone()] {
            for (rank, id) in (1..).zip(store.search(&query).unwrap().ids()) {
                let Id::Integer(id) = id else { panic!("the ids are integers") };
                *scores.entry(*id).or_default() += 1.0 / f64::from(60 + rank);
            }
        }
        // With no latency one search can run ahead of the other, which counts as a further trip.
        let hybrid = by_vector.hybrid(&model[&id]);
        let tries = (0..8).map(|_| folder.cold(&hybrid));
        let (hits, cost) = tries.min_by_key(|(_, cost)| cost.round_trips).unwrap();
        assert_best(&hits, &scores);
        assert_eq!((&hits.ids()[0], hits.scores()[0]), (&id.into(), 2.0 / 61.0));
        assert!(cost.round_trips <= 5 && cost.requests <= 50, "{sql}: {cost:?}");
    }

    let batch = store.search(&Query::vectors(&base[..3]).hybrid("?!")).unwrap();
    let firsts: Vec<_> = batch.queries().map(|own| batch.ids()[own.start].clone()).collect();
    assert_eq!((batch.len(), firsts), (30, [0, 1, 2].map(Id::from).to_vec()));
}

#[test]
fn words_match_across_case_accents_and_scripts() {
    let store = memory();
    assert!(store.search(&Query::keywords("cafe")).unwrap().is_empty());
    let text = texts(["Un CAFÉ à Tokyo", "東京の喫茶店", "O'Neil's \"AND\" (or) NOT*"]);
    let rows = batch([("vector", vectors(&clustered(3, 4, 1))), ("text", text)]);
    write(&store, rows, with_keywords()).unwrap();
    for (words, id) in [("cafe", 0), ("喫茶", 1), ("neil", 2), ("NOT (", 2)] {
        assert_eq!(store.search(&Query::keywords(words)).unwrap().ids(), [id.into()], "{words}");
    }
    assert!(store.search(&Query::keywords("")).unwrap().is_empty());
    let many: String = (0..2000).map(|n| format!("w{n} ")).collect();
    assert!(
        store.search(&Query::keywords(many)).unwrap_err().to_string().contains("limit is 1024")
    );
}
