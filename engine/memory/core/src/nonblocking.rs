//! Reads on a thread that must not block, such as an async one.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use hashlake_base::{Error, ErrorKind, Result};
use hashlake_protocol::Checksum;
use hashlake_protocol::pack::{Extent, Stored};

use crate::{Cache, Decoded, Source};

/// A read that needs more cached values than this computes for too long to count as not blocking.
const MAX_LOOKUPS: usize = 256;

/// The signal that a read needs I/O or much computing, and must run where it may block.
#[derive(Debug)]
struct WouldBlock;

/// Runs a read from the cache alone. Its outcome, success or failure, is final unless it is `None`,
/// which means that the read would block.
pub fn try_read<T>(
    cache: &dyn Cache,
    read: impl FnOnce(&dyn Source, &dyn Cache) -> Result<T>,
) -> Option<Result<T>> {
    let nonblocking = NonBlocking { cache, lookups: AtomicUsize::new(0) };
    match read(&nonblocking, &nonblocking) {
        Err(error) if error.source_as::<WouldBlock>().is_some() => None,
        outcome => Some(outcome),
    }
}

/// Signals [`WouldBlock`] at the first miss. Every lookup past the limit is a miss.
struct NonBlocking<'a> {
    cache: &'a dyn Cache,
    lookups: AtomicUsize,
}

impl Cache for NonBlocking<'_> {
    fn get(&self, key: Checksum) -> Option<Decoded> {
        (self.lookups.fetch_add(1, Relaxed) < MAX_LOOKUPS).then(|| self.cache.get(key))?
    }

    fn put(&self, key: Checksum, value: Decoded, bytes: usize) {
        self.cache.put(key, value, bytes);
    }
}

impl Source for NonBlocking<'_> {
    fn roots(&self, _: &[Stored]) -> Result<Vec<Bytes>> {
        Err(Error::wrap(ErrorKind::Unavailable, WouldBlock))
    }

    fn read(&self, _: &[(Stored, Extent)]) -> Result<Vec<Bytes>> {
        Err(Error::wrap(ErrorKind::Unavailable, WouldBlock))
    }
}

impl fmt::Display for WouldBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the read would block")
    }
}

impl std::error::Error for WouldBlock {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::NoCache;

    #[test]
    fn only_a_read_that_needs_the_source_would_block() {
        let bundles = [Stored::plain(b"", 0)];
        let missed = try_read(&NoCache, |source, _| {
            source.roots(&bundles).map_err(|error| error.context("a section"))
        });
        assert!(missed.is_none());
        let refused = try_read::<()>(&NoCache, |_, _| Err(Error::invalid("no such entity")));
        assert_eq!(refused.unwrap().unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}
