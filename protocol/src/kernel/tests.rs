//! Every kernel against plain arithmetic.

use super::*;
use crate::seeded::Rng;

fn floats(rng: &mut Rng, count: usize) -> Vec<f32> {
    (0..count).map(|_| rng.signed()).collect()
}

#[test]
fn a_kernel_is_chosen_by_name_and_otherwise_for_speed() {
    let fastest = Kernel::available().last().unwrap();
    Kernel::available().for_each(|kernel| assert_eq!(Kernel::choose(Some(kernel.name())), kernel));
    assert_eq!([Kernel::choose(None), Kernel::choose(Some("abacus"))], [fastest; 2]);
    assert_eq!(cfg!(target_arch = "aarch64"), fastest.level() == Level::Neon);
}

#[test]
fn fast_sums_are_close_at_every_length() {
    let rng = &mut Rng::derive("pairs", 0);
    for dim in (0..=150).chain([768, 1537]) {
        let (a, b) = (floats(rng, dim), floats(rng, dim));
        let tolerance = 1e-6 * dim as f32;
        for kernel in Kernel::available() {
            assert!((kernel.dot(&a, &b) - fold::dot(&a, &b)).abs() <= tolerance, "{kernel} {dim}");
            assert!(
                (kernel.l2(&a, &b) - fold::l2(&a, &b)).abs() <= 2.0 * tolerance,
                "{kernel} {dim}"
            );
        }
    }
}

#[test]
fn a_large_vector_is_exactly_zero_from_itself() {
    let vector: Vec<f32> =
        floats(&mut Rng::derive("large", 0), 131).iter().map(|x| x + 1e4).collect();
    Kernel::available().for_each(|kernel| assert_eq!(kernel.l2(&vector, &vector), 0.0));
}

#[test]
fn whatever_has_a_direction_is_normalised() {
    for scale in [1e-42, 1e-25, 1.0, 1e25, 8e37] {
        let mut vector = [3.0 * scale, -4.0 * scale];
        assert!(normalize(&mut vector));
        assert!(fold::l2(&vector, &[0.6, -0.8]) < 1e-6, "{scale}: {vector:?}");
    }
    for mut vector in [[0.0, -0.0], [1.0, f32::NAN], [1.0, f32::INFINITY]] {
        let before = vector.map(f32::to_bits);
        assert!(!normalize(&mut vector));
        assert_eq!(vector.map(f32::to_bits), before);
    }
}

#[test]
fn a_panel_equals_the_fold_bit_for_bit() {
    let rng = &mut Rng::derive("panel", 0);
    for (dim, count, rows) in [(1, 1, 1), (3, 31, 7), (17, 32, 48), (131, 33, 5), (24, 100, 103)] {
        let (centroids, rows) = (floats(rng, count * dim), floats(rng, rows * dim));
        for measure in [Measure::Dot, Measure::L2] {
            let against_all = |row| centroids.chunks(dim).map(move |it| measure.fold(row, it));
            let scores: Vec<u32> =
                rows.chunks(dim).flat_map(against_all).map(f32::to_bits).collect();
            let nearest = rows.chunks(dim).map(|row| {
                let all = (0..).zip(against_all(row)).map(|(id, score)| Nearest { id, score });
                all.reduce(|best, next| if next.score > best.score { next } else { best }).unwrap()
            });
            let nearest: Vec<_> = nearest.collect();
            let panel = Panel::new(&centroids, dim, measure);
            for kernel in Kernel::available() {
                let found = panel.scores(kernel, &rows);
                assert_eq!(bytemuck::cast_slice::<f32, u32>(&found), scores, "{kernel} {dim}");
                assert_eq!(panel.nearest(kernel, &rows), nearest, "{kernel} {dim}");
            }
        }
    }
}

#[test]
fn a_tie_goes_to_the_first_centroid() {
    let mut centroids = [0.0; 70];
    [centroids[20], centroids[35], centroids[52], centroids[69]] = [1.0; 4];
    let panel = Panel::new(&centroids, 1, Measure::Dot);
    for kernel in Kernel::available() {
        let ids: Vec<_> =
            panel.nearest(kernel, &[1.0, -1.0, f32::NAN]).iter().map(|it| it.id).collect();
        assert_eq!(ids, [20, 0, 0], "{kernel}");
    }
}

#[test]
fn a_shortlist_is_short_and_holds_the_best() {
    let rng = &mut Rng::derive("sketch", 0);
    for (dim, count) in [(4, 1), (13, 5), (128, 24), (131, 80)] {
        let (centroids, bonuses, query) =
            (floats(rng, 1001 * dim), floats(rng, 1001), floats(rng, dim));
        let score =
            |id: &u32| fold::dot(&query, &centroids[*id as usize * dim..]) + bonuses[*id as usize];
        let mut best: Vec<u32> = (0..1001).collect();
        best.sort_by(|a, b| score(b).total_cmp(&score(a)));
        for kernel in Kernel::available() {
            let ids =
                Sketch::with_bonuses(kernel, &centroids, &bonuses).shortlist(kernel, &query, count);
            assert!(best[..count].iter().all(|id| ids.contains(id)), "{kernel} {dim}");
            assert!(ids.len() <= 2 * count + 8, "{kernel} {dim}: {}", ids.len());
        }
    }
}

#[test]
fn the_winner_of_the_fold_is_always_a_contender() {
    let rng = &mut Rng::derive("contenders", 0);
    for (dim, scale, offset) in [(37, 1.0, 0.0), (64, 1.0, 1e4), (9, 1e-24, 0.0), (20, 1e19, 0.0)] {
        let mut draw =
            |count| floats(rng, count * dim).iter().map(|x| x * scale + offset).collect();
        let (centroids, mut rows): (Vec<f32>, Vec<f32>) = (draw(70), draw(30));
        rows.extend(centroids.iter().zip(&centroids[dim..]).map(|(a, b)| (a + b) / 2.0));
        for (kernel, measure) in
            Kernel::available().flat_map(|it| [(it, Measure::Dot), (it, Measure::L2)])
        {
            let winners = Panel::new(&centroids, dim, measure).nearest(kernel, &rows);
            let mut lists = Vec::new();
            let sketch = Sketch::new(kernel, &centroids, dim, measure);
            sketch.contenders(kernel, &rows, |_, ids| lists.push(ids.to_vec()));
            assert_eq!(lists.len(), winners.len());
            assert!(
                lists.iter().zip(winners).all(|(ids, it)| ids.contains(&it.id)),
                "{kernel} {dim}"
            );
            assert!(dim != 37 || lists.concat().len() < 3 * lists.len(), "{kernel}");
        }
    }
}

#[test]
fn the_largest_bytes_do_not_saturate() {
    let centroids: Vec<f32> =
        (0..64).flat_map(|id| [if id == 9 { -1.0 } else { 1.0 }; 256]).collect();
    // Only the full difference of 512 makes up for this.
    let bonuses: Vec<f32> = (0..64).map(|id| if id == 9 { -511.0 } else { 0.0 }).collect();
    for kernel in Kernel::available() {
        let ids =
            Sketch::with_bonuses(kernel, &centroids, &bonuses).shortlist(kernel, &[-1.0; 256], 1);
        assert_eq!(ids, [9], "{kernel}");
    }
}
