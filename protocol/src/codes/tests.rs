use super::*;
use crate::kernel::{Kernel, normalize};
use crate::seeded::Rng;
use crate::{Address, Metric};

const ROWS: usize = 700;

/// Rows around one point, and a query among them. Under dot, lengths differ a hundredfold.
fn cloud(metric: Metric, dim: usize, seed: u64) -> (Vec<f32>, Vec<f32>) {
    let mut rng = Rng::derive("cloud", seed);
    let offset = if metric == Metric::L2 { 10_000.0 } else { 1.0 };
    let centre: Vec<f32> = (0..dim).map(|_| offset * rng.signed()).collect();
    let mut rows = Vec::new();
    for _ in 0..=ROWS {
        let length = if metric == Metric::Dot { 10f32.powf(rng.signed()) } else { 1.0 };
        rows.extend(centre.iter().map(|centre| length * (centre + rng.signed())));
    }
    let mut query = rows.split_off(ROWS * dim);
    if metric == Metric::Cosine {
        normalize(&mut query);
    }
    (rows, query)
}

fn encode(kernel: Kernel, metric: Metric, dim: usize, rows: &[f32]) -> Vec<u8> {
    let mut bytes = Vec::new();
    Quantiser::new(kernel, metric, dim).encode(rows, &mut bytes);
    bytes
}

fn candidates(kernel: Kernel, metric: Metric, bytes: &[u8], query: &[f32]) -> Vec<Candidate> {
    let mut reader = Reader::new("codes", bytes);
    let codes = Codes::read(&mut reader, query.len(), ROWS).unwrap();
    reader.finish().unwrap();
    let rotation = Rotation::new(query.len());
    let mut scanner = Scanner::new(kernel, metric, &rotation, Caution::for_recall(0.99));
    scanner.start(query, 10);
    scanner.scan(0, &codes, &mut |row| row % 7 != 0);
    scanner.finish(usize::MAX).to_vec()
}

#[test]
fn the_rotation_keeps_lengths_and_spreads_a_spike() {
    for dim in [3, 128, 384, 784, 960] {
        let rotation = Rotation::new(dim);
        for spike in [0, dim - 1] {
            let mut vector = vec![0.0; rotation.width()];
            vector[spike] = 1.0;
            rotation.apply(&mut vector, &mut vec![0.0; rotation.width()]);
            assert!((dot(&vector, &vector) - 1.0).abs() < 1e-5);
            let limit = 5.0 / (rotation.width() as f32).sqrt();
            assert!(vector.iter().all(|element| element.abs() < limit), "{dim}, {spike}");
        }
    }
}

#[test]
fn every_kernel_writes_the_same_bytes_and_finds_the_same_rows() {
    for (metric, dim) in
        [(Metric::Cosine, 128), (Metric::L2, 200), (Metric::Dot, 384), (Metric::L2, 650)]
    {
        let (rows, query) = cloud(metric, dim, 1);
        let bytes = encode(Kernel::SCALAR, metric, dim, &rows);
        let expected = candidates(Kernel::SCALAR, metric, &bytes, &query);
        for kernel in Kernel::available() {
            assert!(encode(kernel, metric, dim, &rows) == bytes, "{kernel}, {dim}");
            assert_eq!(candidates(kernel, metric, &bytes, &query), expected, "{kernel}, {dim}");
        }
    }
}

#[test]
fn few_candidates_hold_the_true_best() {
    let kernel = Kernel::best();
    for metric in [Metric::Cosine, Metric::L2, Metric::Dot] {
        for (dim, most) in [(5, 20), (128, 60), (384, 100), (784, 250)] {
            let (rows, query) = cloud(metric, dim, 2);
            let found = candidates(kernel, metric, &encode(kernel, metric, dim, &rows), &query);
            let score =
                |row: &u32| metric.score(kernel, &query, &rows[*row as usize * dim..][..dim]);
            let mut best: Vec<u32> = (0..ROWS as u32).filter(|row| row % 7 != 0).collect();
            best.sort_by(|a, b| score(b).total_cmp(&score(a)));

            let kept = best[..10].iter().filter(|&&row| found.iter().any(|it| it.row == row));
            assert!(kept.count() >= 9, "{metric}, {dim}");
            assert!(found.len() <= most, "{metric}, {dim}: {}", found.len());
            assert!(found.iter().all(|candidate| candidate.row % 7 != 0));
        }
    }
}

#[test]
fn identical_rows_are_all_candidates() {
    let (rows, query) = (vec![0.5; ROWS * 4], [0.5; 4]);
    let bytes = encode(Kernel::best(), Metric::L2, 4, &rows);
    assert_eq!(candidates(Kernel::best(), Metric::L2, &bytes, &query).len(), ROWS - ROWS / 7);
}

#[test]
fn the_format_is_pinned() {
    let bytes = encode(Kernel::best(), Metric::Cosine, 150, &cloud(Metric::Cosine, 150, 3).0);
    assert_eq!(
        Address::of(&bytes).to_string(),
        "d2ps75zq2mdxik2tzp2jzaiukpu3vp33utg5rgqzdxm3ooxhjhpic"
    );
}
