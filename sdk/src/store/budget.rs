//! The memory budget, and how it is shared out.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use hashlake_protocol::segment::MAX_ROW_GROUP_BYTES;

const LEAST: usize = 16 << 20;
/// What is assumed where the system does not say.
const UNKNOWN_TOTAL: usize = 4 << 30;

/// The bytes that writes and merges may hold.
#[derive(Clone, Debug)]
pub(crate) struct Budget {
    bytes: usize,
    /// The rows that all of a store's writers are holding in memory.
    held: Arc<AtomicUsize>,
}

/// Leave to hold some rows in memory, until it is dropped.
#[derive(Debug)]
pub(crate) struct Lease(usize, Arc<AtomicUsize>);

impl Budget {
    pub fn new(bytes: Option<usize>) -> Self {
        static TOTAL: LazyLock<usize> = LazyLock::new(|| allowed().unwrap_or(UNKNOWN_TOTAL));
        Self { bytes: bytes.unwrap_or_else(|| *TOTAL / 4).max(LEAST), held: Arc::default() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// A third is for rows that wait to be written. Holding very many gains little over spilling.
    pub fn lease(&self, bytes: usize) -> Option<Lease> {
        let most = (self.bytes / 3).min(640 << 20);
        let more = |held: usize| Some(held + bytes).filter(|&held| held <= most);
        self.held.fetch_update(Relaxed, Relaxed, more).ok()?;
        Some(Lease(bytes, self.held.clone()))
    }

    /// A quarter is for what stays in memory for every row of a segment, such as its id.
    pub fn bookkeeping(&self) -> usize {
        self.bytes / 4
    }

    /// The sample that trains an index, which training copies once.
    pub fn sample(&self) -> usize {
        (self.bytes / 8).min(256 << 20)
    }

    /// One step of a pipeline: a run, a wave or a pack. A dozen or so are alive at once.
    pub fn step(&self) -> usize {
        (self.bytes / 40).min(16 << 20)
    }

    /// The packs of a segment of this size. Its root lists them, so they grow once they are many.
    pub fn pack(&self, segment: usize) -> usize {
        (segment / 4096).min(self.bytes / 40).max(self.step())
    }

    /// The largest row group to write.
    pub fn row_group(&self) -> usize {
        (self.bytes / 24).min(MAX_ROW_GROUP_BYTES)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0, Relaxed);
    }
}

/// The least of the function's setting, the container's limit and the machine's memory.
fn allowed() -> Option<usize> {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let number = |text: &str| text.trim().parse::<usize>().ok();
    let lambda = std::env::var("AWS_LAMBDA_FUNCTION_MEMORY_SIZE").ok();
    let lambda = lambda.and_then(|mebibytes| number(&mebibytes)?.checked_mul(1 << 20));

    let groups = read("/proc/self/cgroup").unwrap_or_default();
    let own = groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("/");
    let files = (std::path::Path::new(own).ancestors())
        .map(|group| format!("/sys/fs/cgroup{}/memory.max", group.display()))
        .chain(["/sys/fs/cgroup/memory/memory.limit_in_bytes".to_owned()]);
    let container = files.filter_map(|file| number(&read(&file)?)).min();

    let machine = read("/proc/meminfo").and_then(|text| {
        let total = text.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
        number(total.strip_suffix("kB")?)?.checked_mul(1 << 10)
    });
    [lambda, container, machine].into_iter().flatten().min()
}
