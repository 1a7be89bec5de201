//! Steps, and the row groups that survive them.

use std::collections::{BTreeMap, BTreeSet};

use hashlake_protocol::{Address, Metric, spatial::*};

use crate::data::{METRICS, clustered, uniform};

const DIM: usize = 8;

fn sizes(index: &SpatialIndex, rows: &[f32]) -> Vec<u64> {
    let mut sizes = vec![0; index.cells() as usize];
    index.keys(rows).into_iter().for_each(|key| sizes[key as usize] += 1);
    sizes
}

fn without(index: &SpatialIndex, cells: &[u64]) -> SpatialIndex {
    let step = Step { merge: cells.iter().copied().collect(), ..Step::default() };
    step.apply(index, &BTreeMap::new(), 0).unwrap()
}

fn root(cells: u64) -> SpatialIndex {
    train(Kind::Ivf, Metric::Cosine, DIM, &clustered(0, 500, DIM), cells, 0).unwrap()
}

#[test]
fn a_plan_splits_the_heavy_and_merges_the_light() {
    let step = Step::plan(&[100, 200, 201, 12, 13, 0, 1049], 100);
    assert_eq!(step.split, BTreeMap::from([(2, 2), (6, 10)]));
    assert_eq!(step.merge, BTreeSet::from([3, 5]));
    assert_eq!(Step::plan(&[1, 2, 0], 100).merge, BTreeSet::from([0, 2]));
    assert!(Step::plan(&[90, 110], 100).is_empty());
}

#[test]
fn a_step_follows_drift_and_keeps_the_cells_that_it_does_not_touch() {
    for metric in METRICS {
        let old = clustered(0, 2000, DIM);
        let parent = train(Kind::Ivf, metric, DIM, &old, 20, 0).unwrap();
        let drifted = uniform(1, 2000 * DIM).into_iter().map(|x| 1.0 + 0.4 * x);
        let rows: Vec<f32> = old.into_iter().chain(drifted).collect();
        let step = Step::plan(&sizes(&parent, &rows), 150);
        let mut samples = BTreeMap::<u64, Vec<f32>>::new();
        for (row, key) in rows.chunks(DIM).zip(parent.keys(&rows)) {
            samples.entry(key).or_default().extend(row);
        }
        let child = step.apply(&parent, &samples, 0).unwrap();

        assert_eq!(child.parents(), [parent.address()]);
        let largest = |index| sizes(index, &rows).into_iter().max().unwrap();
        assert!(largest(&parent) > 900 && largest(&child) < 400, "{metric}: {}", largest(&child));
        let kept = reusable_cells(&[&child, &parent]);
        let untouched =
            (0..20).filter(|key| !step.split.contains_key(key) && !step.merge.contains(key));
        assert!(kept.len() > 10 && kept.keys().copied().eq(untouched));
        assert!(kept.iter().all(|(&old, &new)| parent.centroid(old) == child.centroid(new)));
    }
}

#[test]
fn a_cell_of_identical_rows_is_left_whole() {
    let parent = root(4);
    let step = Step { split: BTreeMap::from([(1, 5)]), ..Step::default() };
    let child = step.apply(&parent, &BTreeMap::from([(1, vec![1.0; 50 * DIM])]), 0).unwrap();
    assert_eq!(child.object().params, parent.object().params);
}

#[test]
fn a_centroid_must_survive_every_link_of_the_chain() {
    let first = root(4);
    let second = without(&first, &[1]);
    // The third brings the lost centroid back, but its rows have moved since.
    let third = root(4).with_parent(second.address());
    assert_eq!(reusable_cells(&[&second, &first]), BTreeMap::from([(0, 0), (2, 1), (3, 2)]));
    assert_eq!(
        reusable_cells(&[&third, &second, &first]),
        BTreeMap::from([(0, 0), (2, 2), (3, 3)])
    );
    assert!(reusable_cells(&[&third, &first]).is_empty());
}

#[test]
fn only_the_first_parent_counts() {
    let parent = root(4);
    let kept = |parents| {
        let child = SpatialIndex::new(Object { parents, ..parent.object().clone() }).unwrap();
        reusable_cells(&[&child, &parent]).len()
    };
    let (own, other) = (parent.address(), Address::of(b"other"));
    assert_eq!([kept(vec![own, other]), kept(vec![other, own])], [4, 0]);
}

#[test]
fn a_chain_ends_at_a_hundred_ancestors() {
    let chain = std::iter::successors(Some(root(4)), |parent| Some(without(parent, &[])));
    let chain: Vec<_> = chain.take(102).collect();
    let newest_first: Vec<_> = chain.iter().rev().collect();
    assert_eq!(reusable_cells(&newest_first[..=MAX_ANCESTORS]).len(), 4);
    assert!(reusable_cells(&newest_first).is_empty());
}
