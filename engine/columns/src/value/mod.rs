//! One value as a byte string, and back.
//!
//! A value does not hold its own length or say whether it is null: its container does. Inside a
//! list or a struct, the container is a frame.

mod decode;
mod encode;
pub(crate) mod frame;

pub use decode::decode;
pub use encode::Encoder;

/// The first byte of a list whose items are frames.
const FRAMED: u8 = 0;
/// The first byte of a list whose items have one width and no nulls, and lie side by side.
const PACKED: u8 = 1;

/// The length of every value of this type, if they share one.
fn width(data_type: &arrow_schema::DataType) -> Option<usize> {
    match data_type {
        arrow_schema::DataType::FixedSizeBinary(len) => usize::try_from(*len).ok(),
        other => other.primitive_width(),
    }
}
