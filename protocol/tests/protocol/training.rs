//! Training: that it repeats, ends and gives cells worth probing.

use hashlake_protocol::{
    Metric,
    kernel::Kernel,
    spatial::{Kind, Training, train},
};

use crate::data::{METRICS, clustered, recall, uniform, unit};

#[test]
fn one_seed_gives_the_same_bytes_on_any_threads_and_kernel() {
    let sample = clustered(0, 700, 18);
    for (kind, metric) in
        Kind::ALL.into_iter().flat_map(|kind| METRICS.map(|metric| (kind, metric)))
    {
        let bytes = |threads, kernel, seed| {
            let training = Training { metric, dim: 18, sample: &sample, cells: 70, seed, kernel };
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| training.run(&kind.algorithm(metric)).unwrap().encode())
        };
        let expected = bytes(1, Kernel::SCALAR, 1);
        for (threads, kernel) in (2..).zip(Kernel::available()) {
            assert!(bytes(threads, kernel, 1) == expected, "{kind} {metric} {kernel}");
        }
        assert!(bytes(1, Kernel::best(), 2) != expected, "{kind} {metric}");
    }
}

#[test]
fn many_cells_train_alike_on_any_threads_and_kernel_and_find_neighbours() {
    let (rows, queries) = (clustered(0, 9000, 16), clustered(1, 40, 16));
    for metric in METRICS {
        let index = |threads, kernel| {
            let training = Training { metric, dim: 16, sample: &rows, cells: 400, seed: 1, kernel };
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| training.run(&Kind::Ivf.algorithm(metric)).unwrap())
        };
        let best = index(3, Kernel::best());
        assert!(best.encode() == index(1, Kernel::SCALAR).encode(), "{metric}");
        let (found, read) = recall(&best, &rows, &queries, 20);
        assert!(found >= 0.95 && read < 0.1, "{metric}: {found} from {read}");
    }
}

#[test]
fn every_algorithm_finds_neighbours_in_a_fraction_of_the_rows() {
    let (rows, queries) = (clustered(0, 4000, 16), clustered(1, 40, 16));
    for (kind, count, least) in [(Kind::Ivf, 6, 0.95), (Kind::Imi, 8, 0.9), (Kind::Lsh, 12, 0.7)] {
        for metric in METRICS {
            let index = train(kind, metric, 16, &rows, 64, 0).unwrap();
            let (found, read) = recall(&index, &rows, &queries, count);
            assert!(found >= least && read < 0.33, "{kind} {metric}: {found} from {read}");
        }
    }
}

#[test]
fn dot_keeps_its_recall_when_lengths_span_a_hundredfold() {
    let (directions, queries) = (clustered(0, 6000, 16), uniform(1, 40 * 16));
    let lengths = uniform(2, 6000).into_iter().map(|x| 10_f32.powf(x));
    let scaled = |(row, length): (&[f32], f32)| unit(row).into_iter().map(move |x| x * length);
    let rows: Vec<f32> = directions.chunks(16).zip(lengths).flat_map(scaled).collect();
    let measure = |metric, count| {
        recall(&train(Kind::Ivf, metric, 16, &rows, 80, 0).unwrap(), &rows, &queries, count)
    };
    // The cells of long rows are small, so more probes read fewer rows.
    let (cosine, dot) = (measure(Metric::Cosine, 10), measure(Metric::Dot, 20));
    assert!(dot.0 >= cosine.0.max(0.95) && dot.1 <= cosine.1, "{dot:?} against {cosine:?}");
}

#[test]
fn duplicates_end_training_and_spoil_nothing() {
    for metric in METRICS {
        for kind in [Kind::Ivf, Kind::Imi] {
            assert_eq!(train(kind, metric, 4, &[0.5; 4000], 64, 0).unwrap().cells(), 1);
        }
        let three = [1.0, 0.0, 0.0, 1.0, -1.0, 0.0].repeat(100);
        assert_eq!(train(Kind::Ivf, metric, 2, &three, 64, 0).unwrap().cells(), 3);

        let rows = [clustered(0, 2000, 16), [0.25; 16].repeat(2000)].concat();
        let index = train(Kind::Ivf, metric, 16, &rows, 64, 0).unwrap();
        let (found, _) = recall(&index, &rows, &clustered(1, 40, 16), 6);
        assert!(found >= 0.95, "{metric}: {found}");
    }
}

#[test]
fn cells_probed_together_are_numbered_together() {
    let index = train(Kind::Ivf, Metric::Cosine, 8, &uniform(0, 5000 * 8), 256, 0).unwrap();
    let (mut ranges, mut keys) = (0, Vec::new());
    for query in uniform(1, 100 * 8).chunks(8) {
        index.probes(query, 24, &mut keys);
        keys.sort_unstable();
        ranges += keys.chunk_by(|a, b| a + 1 == *b).count();
    }
    // In a random order there would be 22 for each query.
    assert!(ranges <= 1400, "{ranges}");
}

#[test]
fn a_sample_that_cannot_be_used_is_refused_with_the_reason() {
    let cases: [(Kind, usize, &[f32], u64, &str); 6] = [
        (Kind::Ivf, 2, &[], 4, "the sample is empty"),
        (Kind::Ivf, 0, &[], 4, "0 dimensions"),
        (Kind::Ivf, 2, &[1.0; 3], 4, "3 numbers do not make rows of 2"),
        (Kind::Ivf, 1, &[1.0, f32::NAN], 4, "row 1 of the sample"),
        (Kind::Lsh, 2, &[1.0; 2], 0, "0 cells"),
        (Kind::Imi, 3, &[1.0; 3], 4, "cannot halve 3"),
    ];
    for (kind, dim, sample, cells, why) in cases {
        let error = train(kind, Metric::L2, dim, sample, cells, 0).unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
    }
}
