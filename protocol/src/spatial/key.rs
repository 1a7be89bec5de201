//! Spatial keys as text.

/// The narrowest key that tells `cells` cells apart.
pub fn bits_for(cells: u64) -> u32 {
    u64::BITS - cells.saturating_sub(1).leading_zeros()
}

/// A key in base 2, `bits` wide, most significant bit first.
pub fn key_text(key: u64, bits: u32) -> String {
    (0..bits).rev().map(|bit| if key.unbounded_shr(bit) & 1 == 1 { '1' } else { '0' }).collect()
}
