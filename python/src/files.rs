//! Rows from files.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashlake::ConnectOptions;
use hashlake::face::{DATE_ORDERS, DECIMAL_MARKS, Given};
use hashlake::files::{DateOrder, DecimalMark, Format, Ingest};
use pyo3::prelude::*;

use crate::call::{Call, off_thread};
use crate::convert::one_of;
use crate::error::{invalid, raise};
use crate::record::record;
use crate::transaction::{Transaction, WriteOptions};

/// The paths or URLs to ingest, and the options for reading them.
#[pyclass(frozen, module = "hashlake._native")]
#[derive(Clone)]
pub struct Files {
    names: Vec<String>,
    connect: ConnectOptions,
    format: Option<Format>,
    encoding: Option<String>,
    date_order: Option<DateOrder>,
    decimal: Option<DecimalMark>,
    text_columns: Vec<String>,
}

#[pymethods]
impl Files {
    #[new]
    #[pyo3(signature = (
        names, storage_options, *, format=None, encoding=None, date_order=None, decimal=None,
        text_columns=None,
    ))]
    fn new(
        names: Vec<String>,
        storage_options: BTreeMap<String, String>,
        format: Option<&str>,
        encoding: Option<String>,
        date_order: Option<&str>,
        decimal: Option<&str>,
        text_columns: Option<Vec<String>>,
    ) -> PyResult<Self> {
        Ok(Self {
            names,
            connect: ConnectOptions::from_settings(storage_options).map_err(raise)?,
            format: format.map(str::parse).transpose().map_err(invalid)?,
            encoding,
            date_order: one_of("date_order", date_order, DATE_ORDERS)?,
            decimal: one_of("decimal", decimal, DECIMAL_MARKS)?,
            text_columns: text_columns.unwrap_or_default(),
        })
    }

    fn ingest(&self, transaction: &Transaction, track: String, options: &WriteOptions) -> Call {
        let (files, options, spare) =
            (self.clone(), options.0.clone(), transaction.store.transaction());
        transaction.call(|mut entered| async move {
            entered.track(&track);
            let mut transaction: hashlake::blocking::Transaction =
                std::mem::replace(&mut *entered, spare).into();
            // Dropping a future does not stop a thread, so the progress callback unwinds the thread
            // once this future has been dropped.
            let waiting = Arc::new(());
            let waiter = Arc::downgrade(&waiting);
            let stop_if_dropped = move |_, _| {
                if waiter.strong_count() == 0 {
                    std::panic::resume_unwind(Box::new("cancelled"));
                }
            };
            let (it, transaction) = off_thread(move || {
                let ingest = Ingest::new(files.find()?).options(options).progress(stop_if_dropped);
                Ok((transaction.ingest(ingest)?, transaction))
            })
            .await?;
            *entered = transaction.into();
            Ok(record!(Ingested {
                id: it.id,
                vector: it.vector,
                vectors: it.vectors,
                skipped: it.skipped,
                skip_reasons: it.skip_reasons,
                warnings: it.warnings,
            }))
        })
    }
}

impl Files {
    fn find(self) -> hashlake::Result<hashlake::files::Files> {
        use hashlake::files::Files;
        Ok((Files::find(self.names, &self.connect)?.text_columns(self.text_columns))
            .given(self.format, Files::format)
            .given(self.encoding, Files::encoding)
            .given(self.date_order, Files::date_order)
            .given(self.decimal, Files::decimal_mark))
    }
}
