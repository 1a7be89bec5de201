//! The vectors in `spec/vectors`. Set `HASHLAKE_BLESS=1` to write them after a deliberate change.

use std::fmt::Write;

use data_encoding::HEXLOWER;
use hashlake_protocol::{
    kernel::Kernel,
    spatial::{Kind, SpatialIndex, Training, key_text},
};

use crate::data::{METRICS, clustered, uniform};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../spec/vectors/spatial-keys.txt");
const DIM: usize = 10;

/// Two vectors as close as floats allow on either side of a boundary between `a` and `b`.
fn straddle(index: &SpatialIndex, a: &[f32], b: &[f32]) -> [Vec<f32>; 2] {
    let mut ends = [a.to_vec(), b.to_vec()];
    for _ in 0..40 {
        let middle: Vec<f32> = ends[0].iter().zip(&ends[1]).map(|(x, y)| (x + y) / 2.0).collect();
        let side = usize::from(index.key(&middle) != index.key(a));
        ends[side] = middle;
    }
    ends
}

fn vectors(kernel: Kernel) -> String {
    let (sample, mut text) = (clustered(1, 400, DIM), String::new());
    for (kind, cells) in [(Kind::Lsh, 256), (Kind::Ivf, 6), (Kind::Imi, 9)] {
        for metric in METRICS {
            let training = Training { metric, dim: DIM, sample: &sample, cells, seed: 7, kernel };
            let index = training.run(&kind.algorithm(metric)).unwrap();
            writeln!(text, "algorithm {}", index.algorithm()).unwrap();
            writeln!(text, "object {}", HEXLOWER.encode(&index.encode())).unwrap();
            writeln!(text, "address {}", index.address()).unwrap();
            let pairs = uniform(2, 8 * DIM);
            let hard =
                pairs.chunks(2 * DIM).flat_map(|it| straddle(&index, &it[..DIM], &it[DIM..]));
            for vector in pairs.chunks(DIM).take(2).map(<[f32]>::to_vec).chain(hard) {
                let mut keys = Vec::new();
                index.probes(&vector, 4, &mut keys);
                keys.insert(0, index.key(&vector));
                let keys: Vec<_> = keys.iter().map(|&key| key_text(key, index.bits())).collect();
                let vector = HEXLOWER.encode(bytemuck::cast_slice(&vector));
                writeln!(text, "vector {vector} key {} probes {}", keys[0], keys[1..].join(" "))
                    .unwrap();
            }
            text.push('\n');
        }
    }
    text
}

#[test]
fn training_keys_and_probes_are_as_published_on_every_kernel() {
    if std::env::var_os("HASHLAKE_BLESS").is_some() {
        std::fs::write(PATH, vectors(Kernel::SCALAR)).unwrap();
    }
    let published = std::fs::read_to_string(PATH).unwrap();
    for kernel in Kernel::available() {
        let found = vectors(kernel);
        found.lines().zip(published.lines()).for_each(|(a, b)| assert_eq!(a, b, "on {kernel}"));
        assert_eq!(found.lines().count(), published.lines().count());
    }
}
