//! `hashlake._native`: the private half of the Python package.
//!
//! It converts values, and hands each of the SDK's futures to Python as a `Call`, which can
//! be waited for or awaited. Defaults, docstrings and types are in `python/hashlake`.

mod arrow;
mod call;
mod cartridge;
mod convert;
mod distributed;
mod error;
mod files;
mod hdc;
mod history;
mod index;
mod log;
mod memory;
mod neural;
mod open;
mod record;
mod scan;
mod search;
mod store;
mod stream;
mod transaction;

#[pyo3::pymodule]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::arrow::{Batch, Reader};
    #[pymodule_export]
    use crate::call::{Call, Task, calls_under_way};
    #[pymodule_export]
    use crate::cartridge::{Cartridge, Feed};
    #[pymodule_export]
    use crate::distributed::{
        add_part, end_round, into_part, into_plan, plan_rewrite, run_task, scan_share, split_scan,
        use_plan,
    };
    #[pymodule_export]
    use crate::files::Files;
    #[pymodule_export]
    use crate::hdc::{Hdc, Hypervector};
    #[pymodule_export]
    use crate::history::History;
    #[pymodule_export]
    use crate::index::{Reindex, recall};
    #[pymodule_export]
    use crate::memory::{Blob, Blobs, Documents, compact_memories, memories};
    #[pymodule_export]
    use crate::neural::{Neural, Soft};
    #[pymodule_export]
    use crate::open::open;
    #[pymodule_export]
    use crate::scan::Scan;
    #[pymodule_export]
    use crate::search::Settings;
    #[pymodule_export]
    use crate::store::Store;
    #[pymodule_export]
    use crate::stream::Stream;
    #[pymodule_export]
    use crate::transaction::{Transaction, WriteOptions};

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        crate::log::install();
        module.add("VERSION", env!("CARGO_PKG_VERSION"))
    }
}
