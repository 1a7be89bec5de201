//! Bundling: the bitwise majority of many hypervectors.

use crate::error::{Error, Result, same_dimension};
use crate::hypervector::Hypervector;

/// Superposes hypervectors: each bit of the result is the majority's, so it resembles them all.
pub fn bundle<'a>(members: impl IntoIterator<Item = &'a Hypervector>) -> Result<Hypervector> {
    let mut members = members.into_iter().peekable();
    let first = members.peek().ok_or_else(|| Error::invalid("there is nothing to bundle"))?;
    let mut tally = Tally::new(first.dimension());
    for member in members {
        same_dimension("a hypervector of the bundle", tally.dimension, member.dimension())?;
        tally.add(member.clone());
    }
    Ok(tally.majority())
}

/// A counter for each bit, sliced: plane `p` has bit `p` of every counter, so one word operation
/// advances 64 counters.
pub(crate) struct Tally {
    dimension: usize,
    count: u32,
    planes: Vec<Hypervector>,
}

impl Tally {
    pub(crate) fn new(dimension: usize) -> Self {
        Self { dimension, count: 0, planes: Vec::new() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(crate) fn add(&mut self, mut carry: Hypervector) {
        for plane in &mut self.planes {
            for (sum, carry) in plane.words_mut().iter_mut().zip(carry.words_mut()) {
                (*sum, *carry) = (*sum ^ *carry, *sum & *carry);
            }
        }
        self.count += 1;
        if self.count.is_power_of_two() {
            self.planes.push(carry);
        }
    }

    pub(crate) fn majority(&self) -> Hypervector {
        // Compare every counter with half the count, from the highest plane down.
        let half = self.count / 2;
        let mut above = Hypervector::zero(self.dimension);
        let mut equal = Hypervector::filled(self.dimension, |bytes| bytes.fill(0xff));
        for (place, plane) in self.planes.iter().enumerate().rev() {
            let half = if half >> place & 1 == 1 { u64::MAX } else { 0 };
            let verdicts = above.words_mut().iter_mut().zip(equal.words_mut());
            for ((above, equal), counter) in verdicts.zip(plane.words()) {
                *above |= *equal & counter & !half;
                *equal &= !(counter ^ half);
            }
        }
        if self.count.is_multiple_of(2) {
            equal.ones().filter(|&bit| self.tie_break(bit)).for_each(|bit| above.flip(bit));
        }
        above
    }

    fn tie_break(&self, bit: usize) -> bool {
        let mut input = *b"smritidb/tiebreak____________";
        let numbers = [self.dimension as u32, bit as u32, self.count].map(u32::to_le_bytes);
        input[17..].copy_from_slice(numbers.as_flattened());
        blake3::hash(&input).as_bytes()[0] & 1 == 1
    }
}
