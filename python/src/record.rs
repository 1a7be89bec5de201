//! The SDK's reports as the dataclasses that the package exports.

use hashlake::{Cost, Written};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::call::Answer;

/// `record!(Cost { reads: 1 })` is an [`Answer`] that becomes `hashlake.Cost(reads=1)`. A class of
/// another module is `record!("hashlake.hdc", Item { .. })`.
macro_rules! record {
    ($class:ident $fields:tt) => {
        $crate::record::record!("hashlake", $class $fields)
    };
    ($module:literal, $class:ident { $($name:ident: $value:expr),* $(,)? }) => {
        $crate::record::instance($module, stringify!($class), vec![
            $((stringify!($name), $crate::call::Answer::new($value))),*
        ])
    };
}
pub(crate) use record;

pub fn instance(
    module: &'static str,
    class: &'static str,
    fields: Vec<(&'static str, Answer)>,
) -> Answer {
    Answer::with(move |py| {
        let arguments = PyDict::new(py);
        fields.into_iter().try_for_each(|(name, value)| arguments.set_item(name, value))?;
        Ok(py.import(module)?.getattr(class)?.call((), Some(&arguments))?.unbind())
    })
}

pub fn cost(it: Cost) -> Answer {
    record!(Cost {
        round_trips: it.round_trips,
        requests: it.requests,
        reads: it.reads,
        writes: it.writes,
        bytes_read: it.bytes_read,
        bytes_written: it.bytes_written,
    })
}

pub fn written(it: Written) -> Answer {
    record!(Written {
        commit: it.commit.to_string(),
        rows: it.rows,
        duplicates: it.duplicates,
        deleted: it.deleted,
        skipped: it.skipped,
        skip_reasons: it.skip_reasons,
        first_id: it.first_id,
        events: it.events,
        repeated: it.repeated,
        cost: cost(it.cost),
    })
}
