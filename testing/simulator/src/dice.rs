//! Seeded choices.

use std::cell::RefCell;
use std::time::Duration;

use hashlake_protocol::seeded::Rng;

/// A stream of random choices. Each client and each request has its own, so that nothing depends on
/// the order in which threads run within one simulated instant.
pub struct Dice(RefCell<Rng>);

impl Dice {
    /// A stream seeded by these parts alone.
    pub fn new(parts: &[&[u8]]) -> Self {
        let mut hasher = blake3::Hasher::new();
        parts.iter().for_each(|part| _ = hasher.update(part));
        Self(RefCell::new(Rng::new(hasher.finalize().into())))
    }

    pub fn roll(&self) -> u64 {
        self.0.borrow_mut().u64()
    }

    pub fn below(&self, bound: u64) -> u64 {
        self.0.borrow_mut().below(bound)
    }

    pub fn chance(&self, of: f64) -> bool {
        self.0.borrow_mut().unit() < of
    }

    pub fn pick<T: Clone>(&self, among: &[T]) -> T {
        among[self.below(among.len() as u64) as usize].clone()
    }

    /// Up to `2^doublings` milliseconds, with each order of magnitude equally likely.
    pub fn span(&self, doublings: u64) -> Duration {
        let ceiling = 2 << self.below(doublings);
        Duration::from_millis(1 + self.below(ceiling))
    }
}
