//! Python's values to and from the SDK's.

mod arguments;
mod buffer;
mod columns;
mod objects;
mod value;

pub use arguments::{Count, Id, Ids, Param, Params, Seconds, Vectors, one_of};
pub use columns::{column_from_python, rows_from_python};
pub use objects::to_python;
pub use value::Value;

/// How deep lists and dicts may nest. The limit also stops the recursion on a cyclic value.
pub const MAX_DEPTH: usize = 32;
