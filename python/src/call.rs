//! A future of the SDK that Python can wait for, or await.

use std::any::TypeId;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use hashlake::blocking::wait;
use hashlake::{Error, ErrorKind};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use tokio::task::AbortHandle;

use crate::error::{bug, exception, raise};

/// How often a blocking call checks for signals such as Ctrl-C.
const SIGNAL_CHECK: Duration = Duration::from_millis(50);

static UNDER_WAY: AtomicUsize = AtomicUsize::new(0);

/// A value or exception that is computed without the GIL, and converted once the GIL is held.
pub struct Answer(Box<Convert>);

type Convert = dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send;

impl Answer {
    pub fn new(value: impl for<'py> IntoPyObject<'py> + Send + 'static) -> Self {
        Self::with(move |py| value.into_py_any(py))
    }

    pub fn with(convert: impl FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send + 'static) -> Self {
        Self(Box::new(convert))
    }
}

impl<'py> IntoPyObject<'py> for Answer {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        Ok((self.0)(py)?.into_bound(py))
    }
}

/// A future that has not been started. It runs once, without the GIL.
#[pyclass(frozen, generic, module = "hashlake._native")]
pub struct Call(Mutex<Option<BoxFuture<'static, Answer>>>);

impl Call {
    pub fn new<T>(future: impl Future<Output = hashlake::Result<T>> + Send + 'static) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let answer = AssertUnwindSafe(future).catch_unwind().map(|outcome| match outcome {
            // Return `None` for `()`, which PyO3 would convert to an empty tuple.
            Ok(Ok(_)) if TypeId::of::<T>() == TypeId::of::<()>() => Answer::new(None::<bool>),
            Ok(Ok(value)) => Answer::new(value),
            Ok(Err(error)) => Answer::with(|_| Err(raise(error))),
            Err(panic) => Answer::with(move |_| Err(exception("Error", bug(&*panic), None))),
        });
        Self(Mutex::new(Some(answer.boxed())))
    }

    fn take(&self) -> PyResult<(BoxFuture<'static, Answer>, UnderWay)> {
        let future = self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        Ok((future.ok_or_else(|| PyRuntimeError::new_err("a call runs once"))?, UnderWay::new()))
    }
}

#[pymethods]
impl Call {
    /// Runs the call on this thread. An exception from a signal handler cancels it.
    fn wait(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let (mut future, _under_way) = self.take()?;
        loop {
            let step = || wait(async { tokio::time::timeout(SIGNAL_CHECK, &mut future).await });
            if let Ok(answer) = py.detach(step) {
                crate::log::flush(py)?;
                return (answer.0)(py);
            }
            if let Err(interrupt) = py.check_signals() {
                py.detach(|| wait(async { drop(future) }));
                return Err(interrupt);
            }
        }
    }

    /// Runs in the background, and then calls `done(value, exception)` on some other thread.
    fn start(&self, done: Py<PyAny>) -> PyResult<Task> {
        let (future, under_way) = self.take()?;
        let task = async move {
            let answer = future.await;
            drop(under_way);
            // Take the GIL on a blocking thread, so that waiting for it does not stall the I/O
            // threads.
            tokio::task::spawn_blocking(move || {
                Python::try_attach(|py| {
                    let outcome = match crate::log::flush(py).and_then(|()| (answer.0)(py)) {
                        Ok(value) => (Some(value), None),
                        Err(error) => (None, Some(error.into_value(py))),
                    };
                    if let Err(error) = done.call1(py, outcome) {
                        error.write_unraisable(py, None);
                    }
                })
            });
        };
        Ok(Task(wait(async { tokio::spawn(task).abort_handle() })))
    }

    fn __await__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        static FINISH: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        let finish = FINISH.import(this.py(), "hashlake._operation", "finish")?;
        finish.call1((this,))?.call_method0(pyo3::intern!(this.py(), "__await__"))
    }
}

/// A call that has been started.
#[pyclass(frozen, module = "hashlake._native")]
pub struct Task(AbortHandle);

#[pymethods]
impl Task {
    fn cancel(&self) {
        self.0.abort();
    }
}

/// Runs one of the SDK's blocking functions as a future.
pub async fn off_thread<T: Send + 'static>(
    job: impl FnOnce() -> hashlake::Result<T> + Send + 'static,
) -> hashlake::Result<T> {
    let under_way = UnderWay::new();
    let job = tokio::task::spawn_blocking(move || (job(), under_way).0);
    match job.await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(error)) => Err(Error::new(ErrorKind::Unavailable, error)),
    }
}

/// A guard that counts work in progress, which may hold a store's locks or have requests in flight.
pub struct UnderWay(());

impl UnderWay {
    pub fn new() -> Self {
        UNDER_WAY.fetch_add(1, SeqCst);
        Self(())
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        UNDER_WAY.fetch_sub(1, SeqCst);
    }
}

/// The count of work in progress. In a newly forked child, that work has lost its threads.
#[pyfunction]
pub fn calls_under_way() -> usize {
    UNDER_WAY.load(SeqCst)
}
