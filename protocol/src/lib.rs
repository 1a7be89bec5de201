//! hashlake's formats and maths: addresses, objects, spatial indexes, packs, RaBitQ codes and SIMD
//! kernels.
//!
//! Nothing here does I/O or reads a clock, and every decoder treats its input as untrusted. This
//! crate is internal to hashlake and its API may change in any release. The formats are in `spec/`.

#[cfg(target_endian = "big")]
compile_error!("stored vectors are read in place, so the target must be little-endian");

mod address;
pub mod cbor;
pub mod codes;
mod cost;
mod error;
mod format1;
pub mod head;
mod id;
pub mod kernel;
mod lineage;
pub mod manifest;
pub mod memory;
mod metric;
pub mod pack;
pub mod paged;
mod precision;
pub mod registry;
pub mod seeded;
pub mod segment;
pub mod spatial;
pub mod text;
pub mod three_way;
pub mod track;
pub mod wire;

pub use address::{Address, Checksum};
pub use cost::Cost;
pub use error::{Error, Result};
pub use id::{Id, IdKind, IdRef, Ids};
pub use lineage::Lineage;
pub use metric::Metric;
pub use precision::Precision;
