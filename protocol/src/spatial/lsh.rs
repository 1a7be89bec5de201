//! Locality-sensitive hashing (LSH): each bit of a key comes from a seeded random projection.

use std::{cmp::Reverse, collections::BinaryHeap};

use super::{Object, Params, Partition, Probe, object::malformed, registry::prepared};
use crate::{
    Metric, Result,
    kernel::{Kernel, Measure, Panel, normalize},
    seeded::Rng,
};

/// The key of the stream cipher that draws the directions.
pub type Seed = [u8; 32];

struct Lsh {
    dim: usize,
    bits: usize,
    directions: Panel,
    /// Under L2 only. Otherwise a bit is the side of a plane through the origin.
    slabs: Option<Slabs>,
}

/// Parallel planes across each direction, between which the bit alternates.
struct Slabs {
    width: f32,
    /// For each direction, a shift in widths.
    phases: Vec<f32>,
}

pub fn params(seed: &Seed, width: Option<f32>) -> Params {
    let params = Params::new().with_bytes("seed", seed);
    width.into_iter().fold(params, |params, width| params.with_floats("width", &[width]))
}

pub fn load(object: &Object) -> Result<Box<dyn Partition>> {
    let Object { metric, dim, ref params, .. } = *object;
    params.expect(&["seed", "width"][..if metric == Metric::L2 { 2 } else { 1 }])?;
    let bits = object.bits as usize;
    if bits == 0 {
        return Err(malformed("a hashed key needs at least one bit"));
    }
    let seed = params.bytes("seed")?.try_into().map_err(|_| malformed("`seed` is not 32 bytes"))?;
    let mut rng = Rng::new(seed);
    let directions = directions(&mut rng, dim, bits);
    let phases = (0..bits).map(|_| rng.signed()).collect();
    let slabs = match metric {
        Metric::L2 => match params.floats("width", 1)?[0] {
            width if width > 0.0 => Some(Slabs { width, phases }),
            width => return Err(malformed(format!("`width` is {width}, and must be positive"))),
        },
        _ => None,
    };
    Ok(Box::new(Lsh { dim, bits, directions, slabs }))
}

/// A slab width that suits `rows`: twice the typical deviation of their projections.
pub fn width_for(kernel: Kernel, seed: &Seed, dim: usize, rows: &[f32]) -> f32 {
    const DIRECTIONS: usize = 32;
    let projections = directions(&mut Rng::new(*seed), dim, DIRECTIONS).scores(kernel, rows);
    let count = (rows.len() / dim) as f64;
    let variance = |direction: usize| {
        let along =
            || projections.iter().skip(direction).step_by(DIRECTIONS).map(|&x| f64::from(x));
        let mean = along().sum::<f64>() / count;
        along().map(|x| (x - mean) * (x - mean)).sum::<f64>() / count
    };
    let width =
        2.0 * ((0..DIRECTIONS).map(variance).sum::<f64>() / DIRECTIONS as f64).sqrt() as f32;
    if width.is_normal() { width } else { 1.0 }
}

fn directions(rng: &mut Rng, dim: usize, count: usize) -> Panel {
    let mut directions = Vec::with_capacity(count * dim);
    while directions.len() < count * dim {
        let mut direction: Vec<f32> = (0..dim).map(|_| rng.signed()).collect();
        if normalize(&mut direction) {
            directions.extend(direction);
        }
    }
    Panel::new(&directions, dim, Measure::Dot)
}

impl Lsh {
    fn project(&self, kernel: Kernel, rows: &[f32]) -> Vec<f32> {
        let metric = if self.slabs.is_some() { Metric::L2 } else { Metric::Cosine };
        self.directions.scores(kernel, &prepared(metric, self.dim, rows))
    }

    /// The bit for a projection, and how far it is from flipping.
    fn bit(&self, direction: usize, projection: f32) -> (bool, f32) {
        let Some(Slabs { width, phases }) = &self.slabs else {
            return (projection >= 0.0, projection.abs());
        };
        let place = projection / width + phases[direction];
        let within = place - place.floor();
        (place.floor() % 2.0 == 0.0, within.min(1.0 - within))
    }

    fn key(&self, projections: &[f32]) -> u64 {
        let bits = projections.iter().enumerate().map(|(i, &projection)| self.bit(i, projection).0);
        bits.fold(0, |key, bit| key << 1 | u64::from(bit))
    }
}

impl Partition for Lsh {
    fn cells(&self) -> u64 {
        1 << self.bits
    }

    fn keys(&self, kernel: Kernel, rows: &[f32]) -> Vec<u64> {
        self.project(kernel, rows).chunks(self.bits).map(|row| self.key(row)).collect()
    }

    fn probes(&self, kernel: Kernel, query: &[f32], probe: Probe, keys: &mut Vec<u64>) {
        let projections = self.project(kernel, query);
        let key = self.key(&projections);
        let flip = |(i, &projection)| Flip {
            cost: self.bit(i, projection).1,
            mask: 1 << (self.bits - 1 - i),
        };
        let flips = projections.iter().enumerate().map(flip).collect();
        keys.extend(
            cheapest_masks(flips, probe.max_hamming).take(probe.count).map(|mask| key ^ mask),
        );
    }

    fn flips_bits(&self) -> bool {
        true
    }
}

struct Flip {
    cost: f32,
    mask: u64,
}

/// Multi-probe order: every set of at most `limit` flips, by ascending cost, starting with none.
///
/// With the flips sorted, a set leads to two that cost no less: its costliest flip is replaced by
/// the next, or joined by it. Each set is reached once.
fn cheapest_masks(mut flips: Vec<Flip>, limit: u32) -> impl Iterator<Item = u64> {
    flips.sort_by(|a, b| a.cost.total_cmp(&b.cost));
    // Costs are not negative, so they order as their bits do.
    let set = move |cost: f32, mask: u64, last: usize| {
        let flip = flips.get(last).filter(|_| mask.count_ones() < limit)?;
        Some(Reverse(((cost + flip.cost).to_bits(), mask | flip.mask, last, cost.to_bits(), mask)))
    };
    let mut frontier = BinaryHeap::from_iter(set(0.0, 0, 0));
    std::iter::once(0).chain(std::iter::from_fn(move || {
        let Reverse((cost, mask, last, cost_before, mask_before)) = frontier.pop()?;
        frontier.extend(set(f32::from_bits(cost_before), mask_before, last + 1));
        frontier.extend(set(f32::from_bits(cost), mask, last + 1));
        Some(mask)
    }))
}
