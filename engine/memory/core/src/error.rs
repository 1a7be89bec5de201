//! Engines fail with the store's own error. These build the kinds that they have in common.

use std::fmt::Display;

use hashlake_base::{Error, ErrorKind, Result};

/// The stored bytes of a `what` break their format. The kind is [`ErrorKind::Corrupt`].
#[cold]
pub fn malformed(what: &'static str, why: impl Display) -> Error {
    hashlake_protocol::Error::malformed(what, why).into()
}

/// Refuses a format version above `supported`.
pub fn check_version(what: &'static str, found: u64, supported: u64) -> Result<()> {
    Ok(hashlake_protocol::Error::check_version(what, found, supported)?)
}

/// Whether stored bytes are damaged or missing, which an engine may work around.
pub fn is_damage(error: &Error) -> bool {
    error.kind() == ErrorKind::Corrupt
}
