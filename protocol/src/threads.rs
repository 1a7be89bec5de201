//! Splits work among threads that last only as long as it does.
//!
//! A pool would not do: its threads steal other jobs while they wait, and a job that waits for a
//! lock could then land on the very thread that holds it.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::panic::resume_unwind;
use std::thread;

/// The most threads that one operation may use.
#[derive(Debug, Clone, Copy)]
pub struct Threads(pub NonZeroUsize);

impl Threads {
    /// The caller's thread alone.
    pub const ONE: Self = Self(NonZeroUsize::MIN);

    /// One for each core.
    pub fn all() -> Self {
        thread::available_parallelism().map_or(Self::ONE, Self)
    }

    /// Cuts `0..len` into at most `worth` shares, and returns the result of each, in order.
    pub fn share<T: Send>(
        self,
        len: usize,
        worth: usize,
        work: impl Fn(Range<usize>) -> T + Sync,
    ) -> Vec<T> {
        let shares = worth.clamp(1, self.0.get());
        let run = &|share: usize| work(len * share / shares..len * (share + 1) / shares);
        thread::scope(|scope| {
            let start =
                |share| (share, thread::Builder::new().spawn_scoped(scope, move || run(share)));
            let others: Vec<_> = (1..shares).map(start).collect();
            let others = others.into_iter().map(|(share, started)| match started {
                Ok(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
                Err(_) => run(share),
            });
            std::iter::once(run(0)).chain(others).collect()
        })
    }
}
