//! A stream of the SDK that Python can iterate over, blocking or not.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use pyo3::prelude::*;
use tokio::sync::Mutex;

use crate::call::{Answer, Call, UnderWay};

#[pyclass(frozen, generic, module = "hashlake._native")]
pub struct Stream(Arc<Mutex<Open>>);

struct Open {
    items: BoxStream<'static, hashlake::Result<Answer>>,
    /// Held until the stream ends, since a partly read stream may have requests in flight.
    under_way: Option<UnderWay>,
}

impl Stream {
    pub fn new<T>(items: impl futures::Stream<Item = hashlake::Result<T>> + Send + 'static) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let items = items.map_ok(Answer::new).fuse().boxed();
        Self(Arc::new(Mutex::new(Open { items, under_way: None })))
    }
}

#[pymethods]
impl Stream {
    /// The next item, or `None` at the end.
    fn next(&self) -> Call {
        let open = self.0.clone();
        Call::new(async move {
            let mut open = open.lock().await;
            open.under_way.get_or_insert_with(UnderWay::new);
            let item = open.items.try_next().await?;
            open.under_way.take_if(|_| item.is_none());
            Ok(item)
        })
    }
}
