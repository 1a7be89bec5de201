//! How much RAM this process may use.

use std::sync::LazyLock;

/// What is assumed where the system does not say.
const UNKNOWN_TOTAL: usize = 4 << 30;

/// The default memory budget: a quarter of the process's limit.
pub(super) fn default_budget() -> usize {
    static TOTAL: LazyLock<usize> = LazyLock::new(|| limit().unwrap_or(UNKNOWN_TOTAL));
    *TOTAL / 4
}

/// The least of a Lambda function's setting, the container's limit and the machine's RAM.
fn limit() -> Option<usize> {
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
