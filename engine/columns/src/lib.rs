//! Arrow columns as hashlake stores them: types, value bytes, filters and zone maps.
//!
//! This crate is internal to hashlake and its API may change in any release. It does no I/O. The
//! formats are specified in `spec/columns.md`.

#[cfg(target_endian = "big")]
compile_error!("stored values are Arrow's own bytes, so the target must be little-endian");

mod bounds;
mod conform;
mod error;
mod filter;
mod key;
mod lists;
mod order;
mod temporal;
mod types;
mod value;
mod zone_map;

pub use bounds::Bounds;
pub use conform::{conform, reads_as, recode, widen};
pub use error::{Error, Result};
pub use filter::{Estimate, Filter, Param, find_column};
pub use order::{SortKeys, is_sortable};
pub use types::{decode_type, describe_type, encode_type};
pub use value::{Encoder, decode};
pub use zone_map::{build_key_zone_map, build_zone_map};
