//! The order in which each algorithm visits cells, against sorting them all.

use hashlake_protocol::{
    Metric,
    kernel::{Kernel, Measure, fold},
    seeded::Rng,
    spatial::{Kind, SpatialIndex, train},
};

use crate::data::{METRICS, clustered, uniform, unit};

fn probes(index: &SpatialIndex, query: &[f32], count: usize) -> Vec<u64> {
    let mut keys = vec![u64::MAX];
    index.probes(query, count, &mut keys);
    keys
}

/// Checks that on every kernel an inverted file ranks as the fold does, ties by id.
fn assert_ranks_as_the_fold(mut index: SpatialIndex, queries: &[f32]) {
    let centroids: Vec<_> = (0..index.cells()).map(|key| index.centroid(key).unwrap()).collect();
    for raw in queries.chunks(index.dim()) {
        let (query, measure) = match index.metric() {
            Metric::L2 => (raw.to_vec(), Measure::L2),
            _ => (unit(raw), Measure::Dot),
        };
        let mut all: Vec<_> =
            centroids.iter().map(|it| measure.fold(&query, it)).zip(0..).collect();
        all.sort_by(|a, b| b.0.total_cmp(&a.0));
        let all: Vec<u64> = all.into_iter().map(|(_, key)| key).collect();
        assert_eq!(index.key(raw), all[0]);
        for kernel in Kernel::available() {
            index = index.with_kernel(kernel);
            for count in [0, 1, 7, 40, usize::MAX] {
                assert_eq!(probes(&index, raw, count), all[..count.min(all.len())], "{kernel}");
            }
        }
    }
}

#[test]
fn an_inverted_file_ranks_as_the_fold_does() {
    for metric in [Metric::Cosine, Metric::L2] {
        let index = train(Kind::Ivf, metric, 37, &clustered(0, 1000, 37), 200, 0).unwrap();
        // Midway between two centroids, only the last bits decide.
        let between = (1..20).flat_map(|key| {
            let pair =
                index.centroid(key).unwrap().into_iter().zip(index.centroid(key - 1).unwrap());
            pair.map(|(a, b)| (a + b) / 2.0)
        });
        let queries: Vec<f32> = between.chain(clustered(1, 20, 37)).collect();
        assert_ranks_as_the_fold(index, &queries);
    }
}

#[test]
fn cells_too_close_for_a_byte_are_still_ranked_rightly() {
    // Tight groups far from each other and from the origin, as places on a map are.
    let places = |seed, rows: usize| {
        let offsets = [1e4, 1e4, -3e4, 2e4, 1e4, 9e4].into_iter().cycle();
        uniform(seed, 2 * rows)
            .iter()
            .zip(offsets)
            .map(|(x, offset)| x + offset)
            .collect::<Vec<_>>()
    };
    let index = train(Kind::Ivf, Metric::L2, 2, &places(0, 2000), 200, 0).unwrap();
    assert_ranks_as_the_fold(index, &places(1, 30));
}

#[test]
fn a_multi_index_ranks_by_the_sum_of_its_halves() {
    let index = train(Kind::Imi, Metric::Cosine, 12, &clustered(0, 500, 12), 100, 0).unwrap();
    for query in clustered(1, 10, 12).chunks(12) {
        let direction = unit(query);
        let score = |key: &u64| {
            let centroid = index.centroid(*key).unwrap();
            fold::dot(&direction[..6], &centroid[..6]) + fold::dot(&direction[6..], &centroid[6..])
        };
        let mut all: Vec<u64> = (0..100).collect();
        all.sort_by(|a, b| score(b).total_cmp(&score(a)));
        assert_eq!(probes(&index, query, 1000), all);
        assert_eq!(probes(&index, query, 5), all[..5]);
    }
}

#[test]
fn a_hash_flips_its_least_certain_bits_first() {
    let index = train(Kind::Lsh, Metric::Cosine, 16, &[], 256, 0).unwrap();
    let mut rng = Rng::new(index.object().params.bytes("seed").unwrap().try_into().unwrap());
    let planes = [(); 8].map(|()| unit(&[(); 16].map(|()| rng.signed())));
    for query in uniform(0, 10 * 16).chunks(16) {
        let (key, margins) =
            (index.key(query), planes.each_ref().map(|it| fold::dot(&unit(query), it).abs()));
        let cost = |probe: &u64| {
            (0..8).filter(|i| (probe ^ key) >> (7 - i) & 1 == 1).map(|i| margins[i]).sum::<f32>()
        };
        for (max_hamming, pool) in [(0, 1), (1, 9), (2, 37), (3, 93), (8, 256)] {
            let mut all: Vec<u64> = (0..256).collect();
            all.retain(|probe| (probe ^ key).count_ones() <= max_hamming);
            all.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
            let mut found = Vec::new();
            index.probes_within(query, 1000, max_hamming, &mut found);
            assert_eq!(found, all);
            assert_eq!((found.len() as u64, index.reachable(max_hamming)), (pool, pool));
        }
    }
}

#[test]
fn hashes_collide_as_often_as_the_angle_predicts() {
    const PAIRS: usize = 4000;
    const DIM: usize = 64;
    for degrees in [5.0_f32, 10.0, 30.0, 60.0] {
        let (sin, cos) = degrees.to_radians().sin_cos();
        let mut differences = Vec::new();
        // The formula is an average over hashes as well as over pairs.
        for seed in 0..PAIRS as u64 / 20 {
            let index = train(Kind::Lsh, Metric::Cosine, DIM, &[], 1 << 18, seed).unwrap();
            for pair in uniform(seed, 20 * 2 * DIM).chunks(2 * DIM) {
                let (a, other) = (unit(&pair[..DIM]), &pair[DIM..]);
                let along = fold::dot(&a, other);
                let across: Vec<f32> = other.iter().zip(&a).map(|(x, a)| x - along * a).collect();
                let b: Vec<f32> =
                    a.iter().zip(unit(&across)).map(|(a, x)| cos * a + sin * x).collect();
                differences.push(index.key(&a) ^ index.key(&b));
            }
        }
        for prefix in [1, 6, 10, 14, 18] {
            let collisions = differences.iter().filter(|&&bits| bits >> (18 - prefix) == 0).count();
            let (found, predicted) =
                (collisions as f32 / PAIRS as f32, (1.0 - degrees / 180.0).powi(prefix));
            let deviation = (predicted * (1.0 - predicted) / PAIRS as f32).sqrt();
            assert!(
                (found - predicted).abs() < 4.0 * deviation,
                "{degrees}°, {prefix} bits: {found}"
            );
        }
    }
}

#[test]
fn extreme_vectors_get_keys_and_a_full_list_of_probes() {
    for (kind, metric) in
        Kind::ALL.into_iter().flat_map(|kind| METRICS.map(|metric| (kind, metric)))
    {
        for scale in [1e-40, 1.0, 3e38] {
            let sample: Vec<f32> = uniform(0, 300 * 6).iter().map(|x| x * scale).collect();
            let index = train(kind, metric, 6, &sample, 64, 0).unwrap();
            for query in [[0.0; 6], [f32::MAX; 6], [1e-44; 6], [f32::NAN; 6]] {
                let mut keys = probes(&index, &query, 5);
                keys.sort_unstable();
                keys.dedup();
                assert_eq!(keys.len() as u64, index.cells().min(5), "{kind} {metric} {scale}");
                assert!(keys.into_iter().chain([index.key(&query)]).all(|key| key < index.cells()));
            }
        }
    }
}
