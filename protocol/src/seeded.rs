//! The deterministic random number generator: the ChaCha20 keystream, with a zero nonce.
//!
//! Stored objects depend on these draws, so how each is made from the stream can never change.

use chacha20::ChaCha20Rng;
use chacha20::rand_core::{Rng as _, SeedableRng};

/// A stream of numbers that is the same on every machine.
#[derive(Debug)]
pub struct Rng(ChaCha20Rng);

impl Rng {
    /// The keystream under this key.
    pub fn new(key: [u8; 32]) -> Self {
        Self(ChaCha20Rng::from_seed(key))
    }

    /// A stream for one `purpose`, keyed by the BLAKE3 hash of it and the little-endian `seed`.
    pub fn derive(purpose: &str, seed: u64) -> Self {
        let mut hasher = blake3::Hasher::new();
        Self::new(hasher.update(purpose.as_bytes()).update(&seed.to_le_bytes()).finalize().into())
    }

    /// The next four bytes, little-endian.
    pub fn u32(&mut self) -> u32 {
        self.0.next_u32()
    }

    /// The next eight bytes, little-endian.
    pub fn u64(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// Fills `bytes` from the stream, which then skips to a multiple of four bytes.
    pub fn fill(&mut self, bytes: &mut [u8]) {
        self.0.fill_bytes(bytes);
    }

    /// A number in `0..bound`, or 0 if there is none.
    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.u64()) * u128::from(bound)) >> 64) as u64
    }

    /// A number in `[0, 1)`.
    pub fn unit(&mut self) -> f64 {
        (self.u64() >> 11) as f64 / (1u64 << 53) as f64
    }

    /// A number in `[-1, 1]`: a signed 32-bit draw over 2³¹.
    pub fn signed(&mut self) -> f32 {
        self.u32() as i32 as f32 / 2_147_483_648.0
    }

    /// Puts `items` in a random order.
    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last as u64 + 1) as usize);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stream_is_that_of_rfc_8439() {
        let mut bytes = [0; 8];
        Rng::new([0; 32]).fill(&mut bytes);
        assert_eq!(bytes, [0x76, 0xb8, 0xe0, 0xad, 0xa0, 0xf1, 0x3d, 0x90]);
    }
}
