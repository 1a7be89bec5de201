//! The counts by which every operation reports its use of a store.

/// The requests and bytes that an operation used, retries and hedged requests included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cost {
    /// Sequential round trips: the longest chain of requests in which each began after the one
    /// before had ended.
    pub round_trips: u64,
    /// `reads` plus `writes`.
    pub requests: u64,
    /// GET requests.
    pub reads: u64,
    /// PUT, COPY, LIST and DELETE requests. Providers price a LIST as a write.
    pub writes: u64,
    /// Bytes of objects received.
    pub bytes_read: u64,
    /// Bytes of objects sent.
    pub bytes_written: u64,
}
