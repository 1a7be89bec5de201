//! Reads users' files as Arrow record batches, and writes batches back to files.
//!
//! A [`Reader`] takes [`Input`]s of any [`Format`], finds their id and vector columns, and yields
//! batches whose vectors are `FixedSizeList<Float32>` and finite. A [`Writer`] does the reverse.
//! Both are synchronous and hold a few batches at most, whatever the size of the file.
//! `docs/files.md` gives the rules.
//!
//! This crate is internal to hashlake and may change in any release. Use the `hashlake` crate.

mod binary;
mod chunk;
mod error;
mod format;
mod ids;
mod input;
mod options;
mod reader;
mod roles;
mod text;
mod vector_columns;
mod vectors;
mod write;

pub use chunk::Origin;
pub use error::{Error, ErrorKind, Result};
pub use format::Format;
pub use input::Input;
pub use options::{DateOrder, DecimalMark, ReadOptions, VectorColumn};
pub use reader::{Reader, Report};
pub use text::batch_from_json;
pub use vectors::{parse_vector, vector_array};
pub use write::{Output, Writer, column_to_json, json_line, printable};

/// The most elements in a vector.
pub const MAX_DIMENSION: usize = 16_384;
/// The most bytes in one row of a text file.
pub const MAX_ROW_BYTES: usize = 64 << 20;
/// The most columns in a text file: enough for the longest vector as numbered columns, plus the
/// most columns that a track can have.
pub const MAX_COLUMNS: usize = MAX_DIMENSION + 4096;

/// Readers aim for batches of this size: small enough to be checked while still in cache.
const BATCH_BYTES: usize = 2 << 20;
/// The name given to a vector column that has none in the file.
const VECTOR: &str = "vector";
