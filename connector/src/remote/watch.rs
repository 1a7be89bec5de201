//! An inactivity timeout for uploads, so that a large one on a slow link is left to finish.

use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use object_store::client::{HttpError, HttpRequestBody};
use tokio::time::{Instant, timeout_at};

use crate::hedge::lock;

/// An upload reports progress each time the socket takes this many bytes.
const SLICE: usize = 256 << 10;

/// When an upload last made progress.
#[derive(Clone)]
pub(super) struct Watchdog(Arc<Mutex<Instant>>);

impl Watchdog {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    /// The outcome of `work`, or `None` once `limit` has passed with no progress.
    pub async fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            let last_progress = *lock(&self.0);
            match timeout_at(last_progress + limit, &mut work).await {
                Ok(outcome) => return Some(outcome),
                Err(_) if *lock(&self.0) == last_progress => return None,
                Err(_) => {}
            }
        }
    }

    /// A request body that reports progress as it is sent.
    pub fn upload(&self, source: HttpRequestBody) -> reqwest::Body {
        reqwest::Body::wrap(Upload { source, rest: Bytes::new(), watchdog: self.clone() })
    }
}

struct Upload {
    source: HttpRequestBody,
    rest: Bytes,
    watchdog: Watchdog,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        while self.rest.is_empty() {
            match ready!(Pin::new(&mut self.source).poll_frame(context)) {
                Some(Ok(frame)) => self.rest = frame.into_data().unwrap_or_default(),
                end => return Poll::Ready(end),
            }
        }
        *lock(&self.watchdog.0) = Instant::now();
        let len = self.rest.len().min(SLICE);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(len)))))
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().lower() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.source.size_hint().lower() + self.rest.len() as u64)
    }
}
