//! The process's compute threads. Every engine runs its parallel work in one of these pools.
//!
//! A pool's thread steals other jobs while it waits. So a job must not take a lock that another job
//! keeps across parallel work: it could be stolen by the very thread that has the lock. Work under
//! such a lock stays on a thread outside the pool, which steals nothing, and hands the pool only
//! lock-free parts, through [`Threads::map_ranges`] or [`Threads::spawn`].

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex};

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::{Error, ErrorKind, Result, lock};

const MAX_THREADS: usize = 1024;

/// A handle on a pool of compute threads, which starts when it is first used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Threads {
    /// Zero means one for each core.
    count: usize,
}

impl Threads {
    /// One thread. [`map_ranges`](Self::map_ranges) and [`spawn`](Self::spawn) use the caller's.
    pub const ONE: Self = Self { count: 1 };

    /// A pool of `count` threads, or by default one for each core.
    pub fn new(count: Option<usize>) -> Self {
        Self { count: count.unwrap_or(0).min(MAX_THREADS) }
    }

    /// How many threads the pool has. It does not start them.
    pub fn count(self) -> usize {
        match self.count {
            0 => std::thread::available_parallelism().map_or(1, usize::from),
            count => count,
        }
    }

    /// Runs a job in the pool and waits for it. Rayon's iterators within it use the same pool.
    pub fn install<T: Send>(self, job: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.pool()?.install(job)
    }

    /// Cuts `0..len` into at most `max_parts` ranges, and maps them in parallel and in order.
    ///
    /// The caller takes the first range itself, so work that is worth one part changes no thread.
    pub fn map_ranges<T: Send>(
        self,
        len: usize,
        max_parts: usize,
        work: impl Fn(Range<usize>) -> T + Sync,
    ) -> Vec<T> {
        let Some(pool) = (max_parts > 1).then(|| self.parallel_pool()).flatten() else {
            return vec![work(0..len)];
        };
        let parts = max_parts.min(pool.current_num_threads());
        let run = &|part: usize| Some(work(len * part / parts..len * (part + 1) / parts));
        let mut results: Vec<Option<T>> = (0..parts).map(|_| None).collect();
        let (first, others) = results.split_at_mut(1);
        pool.in_place_scope(|scope| {
            for (result, part) in others.iter_mut().zip(1..) {
                scope.spawn(move |_| *result = run(part));
            }
            first[0] = run(0);
        });
        results.into_iter().flatten().collect()
    }

    /// Starts a job in the pool while the caller goes on. The job must not itself be parallel.
    pub fn spawn<T: Send + 'static>(self, job: impl FnOnce() -> T + Send + 'static) -> Task<T> {
        let state = Arc::new(Mutex::new(TaskState { job: Some(Box::new(job)), outcome: None }));
        if let Some(pool) = self.parallel_pool() {
            let state = Arc::downgrade(&state);
            pool.spawn(move || state.upgrade().into_iter().for_each(|state| lock(&state).run()));
        }
        Task(state)
    }

    /// The pool, unless the caller should do the work: it has one thread, or cannot be started.
    fn parallel_pool(self) -> Option<Arc<ThreadPool>> {
        (self != Self::ONE).then(|| self.pool().ok())?
    }

    /// Pools are shared by size. They are keyed by process too, since a fork inherits no threads.
    fn pool(self) -> Result<Arc<ThreadPool>> {
        type Pools = Vec<((u32, usize), Arc<ThreadPool>)>;
        static POOLS: Mutex<Pools> = Mutex::new(Vec::new());
        let (key, mut pools) = ((std::process::id(), self.count), lock(&POOLS));
        if let Some((_, pool)) = pools.iter().find(|(known, _)| *known == key) {
            return Ok(pool.clone());
        }
        let builder = ThreadPoolBuilder::new().num_threads(self.count);
        let pool = builder.thread_name(|_| "hashlake-cpu".to_owned()).build().map_err(|why| {
            Error::new(ErrorKind::Unavailable, format!("cannot start threads: {why}"))
                .caused_by(why)
        })?;
        let pool = Arc::new(pool);
        pools.push((key, pool.clone()));
        Ok(pool)
    }
}

/// A job that [`Threads::spawn`] started. Dropping it cancels the job, unless that has begun.
pub struct Task<T>(Arc<Mutex<TaskState<T>>>);

struct TaskState<T> {
    job: Option<Box<dyn FnOnce() -> T + Send>>,
    outcome: Option<std::thread::Result<T>>,
}

impl<T> Task<T> {
    /// The job's result. If no thread has begun the job, the caller runs it, so a busy pool cannot
    /// stall the caller.
    pub fn join(self) -> T {
        let mut state = lock(&self.0);
        state.run();
        state.outcome.take().expect("the job has run").unwrap_or_else(|panic| resume_unwind(panic))
    }
}

impl<T> TaskState<T> {
    fn run(&mut self) {
        if let Some(job) = self.job.take() {
            self.outcome = Some(catch_unwind(AssertUnwindSafe(job)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Barrier, RwLock};
    use std::thread;

    use super::*;

    #[test]
    fn ranges_cover_everything_in_order_and_light_work_stays_on_the_caller() {
        let (threads, caller) = (Threads::new(Some(3)), thread::current().id());
        assert_eq!(threads.map_ranges(10, 99, |range| range), [0..3, 3..6, 6..10]);
        for (threads, max_parts) in [(threads, 0), (threads, 1), (Threads::ONE, 99)] {
            assert_eq!(threads.map_ranges(10, max_parts, |_| thread::current().id()), [caller]);
        }
    }

    #[test]
    fn callers_may_keep_a_lock_across_parallel_work() {
        let (threads, total) = (Threads::new(Some(2)), RwLock::new(0));
        let add = || {
            let mut total = total.write().unwrap();
            *total += threads.map_ranges(10, 2, |range| range.len()).iter().sum::<usize>();
        };
        thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(|| (0..50).for_each(|_| add()))));
        assert_eq!(total.into_inner().unwrap(), 4000);
    }

    #[test]
    fn a_task_does_not_wait_for_a_busy_pool() {
        let (threads, barrier) = (Threads::new(Some(5)), Arc::new(Barrier::new(6)));
        let occupy =
            |barrier: Arc<Barrier>| threads.spawn(move || (barrier.wait(), barrier.wait()));
        let _busy: Vec<_> = (0..5).map(|_| occupy(barrier.clone())).collect();
        barrier.wait();
        assert_eq!(threads.spawn(|| 7).join(), 7);
        barrier.wait();
    }
}
