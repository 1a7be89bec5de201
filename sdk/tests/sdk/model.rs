//! Random writes, deletes and compactions, checked against a map and brute force.

use std::collections::BTreeMap;

use hashlake::blocking::Store;
use hashlake::{Id, Metric, Query, Scan};
use hashlake_protocol::seeded::Rng;

use crate::data::*;

const DIM: usize = 4;

/// For each id, the step that last wrote it and its vector.
type Model = BTreeMap<i64, (i64, Vec<f32>)>;

fn run(seed: u64, steps: i64, largest: u64, text: bool) {
    let url = format!("memory://model-{seed}");
    let writers = [(); 2].map(|()| Store::create(&url).unwrap());
    let (mut rng, mut model) = (Rng::derive("model", seed), Model::new());
    let id = |n: i64| if text { Id::from(format!("id {n}")) } else { Id::from(n) };
    for step in 0..steps {
        let store = &writers[rng.below(2) as usize];
        let count = if rng.below(4) == 0 { largest } else { 1 + rng.below(5) };
        let chosen: Vec<i64> = (0..count).map(|_| rng.below(4 * largest) as i64).collect();
        match rng.below(12) {
            0 => drop(store.compact().unwrap()),
            1 if !model.is_empty() => {
                let doomed = rng.below(step as u64) as i64;
                let deleted = store.delete_where("step = ?", [doomed.into()]).unwrap().deleted;
                assert_eq!(
                    deleted as usize,
                    model.extract_if(.., |_, row| row.0 == doomed).count()
                );
            }
            2..=4 => {
                store.delete(chosen.iter().map(|&n| id(n))).unwrap();
                chosen.iter().for_each(|n| drop(model.remove(n)));
            }
            _ => {
                let new = clustered(chosen.len(), DIM, rng.u64());
                let ids = if text {
                    texts(chosen.iter().map(|&n| id(n).to_string()))
                } else {
                    integers(chosen.clone())
                };
                let columns = [
                    ("id", ids),
                    ("vector", vectors(&new)),
                    ("n", integers(chosen.clone())),
                    ("step", integers(chosen.iter().map(|_| step))),
                ];
                store.upsert([batch(columns)]).unwrap();
                model.extend(
                    chosen.iter().copied().zip(new.into_iter().map(|vector| (step, vector))),
                );
            }
        }
        if !model.is_empty() {
            check(
                &Store::open(&url).unwrap(),
                &model,
                &chosen[..chosen.len().min(20)],
                &id,
                &format!("seed {seed}, step {step}"),
            );
        }
    }
}

fn check(store: &Store, model: &Model, touched: &[i64], id: &dyn Fn(i64) -> Id, when: &str) {
    let pairs = |batch| {
        integers_of(&batch, "n").into_iter().zip(integers_of(&batch, "step")).collect::<Vec<_>>()
    };
    let mut all = pairs(scanned(store, Scan::new().select(["n", "step"])));
    all.sort_unstable();
    assert!(all.into_iter().eq(model.iter().map(|(n, row)| (*n, row.0))), "{when}");
    assert_eq!(store.info().unwrap().rows as usize, model.len(), "{when}");

    let expected: Vec<_> = touched.iter().filter_map(|n| Some((*n, model.get(n)?.0))).collect();
    assert_eq!(pairs(store.get(touched.iter().map(|&n| id(n))).unwrap()), expected, "{when}");

    let query = clustered(1, DIM, touched[0] as u64).remove(0);
    let best = model.values().map(|row| score(Metric::Cosine, &query, &row.1)).fold(-1.0, f64::max);
    let hits = store.search(&Query::vector(query).recall(0.999)).unwrap();
    assert_eq!(hits.len(), model.len().min(10), "{when}");
    assert!((f64::from(hits.scores()[0]) - best).abs() < 1e-5, "{when}");
    assert!(
        pairs(hits.record_batch().clone()).iter().all(|(n, step)| model[n].0 == *step),
        "{when}"
    );
}

#[test]
fn small_segments_follow_the_model() {
    (0..4).for_each(|seed| run(seed, 120, 12, seed % 2 == 0));
}

#[test]
fn indexed_segments_and_their_bitmaps_follow_the_model() {
    run(10, 16, 10_000, false);
    run(11, 10, 10_000, true);
}
