//! Limits the bandwidth of one connection.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame};
use tokio::time::{Instant, sleep_until};

use super::lock;
use super::traffic::InFlight;

pub(super) type Body = UnsyncBoxBody<Bytes, io::Error>;

/// The timer rounds up to a millisecond, so aiming this much early makes waits right on average.
const HALF_A_TICK: Duration = Duration::from_micros(500);

/// The time at which a connection will have sent all that is queued on it.
#[derive(Clone)]
pub(super) struct Wire(Arc<Mutex<Instant>>);

impl Wire {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    /// Queues bytes of a body that began at `since`, and says when they will have arrived.
    pub fn carry(&self, bytes: usize, bytes_per_second: u64, since: Instant) -> Instant {
        if bytes == 0 || bytes_per_second == 0 {
            return since;
        }
        let mut free_at = lock(&self.0);
        *free_at =
            since.max(*free_at) + Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64);
        *free_at
    }
}

pub(super) async fn wait_until(due: Instant) {
    if due > Instant::now() + HALF_A_TICK {
        sleep_until(due - HALF_A_TICK).await;
    }
}

/// A reply's body on its way to the client. Offsets count from the next byte to be sent.
pub(super) struct Delivery {
    pub source: Body,
    pub flight: InFlight,
    pub wire: Wire,
    pub bytes_per_second: u64,
    pub began: Instant,
    pub damage_at: Option<u64>,
    pub cut_at: Option<u64>,
}

impl Delivery {
    pub fn into_body(self) -> Body {
        let frames = stream::try_unfold(Some(self), |delivery| async move {
            match delivery {
                Some(delivery) => delivery.next().await,
                None => Ok(None),
            }
        });
        StreamBody::new(frames).boxed_unsync()
    }

    async fn next(mut self) -> io::Result<Option<(Frame<Bytes>, Option<Self>)>> {
        let frame = match self.cut_at {
            Some(0) => {
                // Lets what came before the cut be flushed.
                tokio::task::yield_now().await;
                Some(Err(io::ErrorKind::ConnectionReset.into()))
            }
            _ => self.source.frame().await,
        };
        let mut chunk = match frame {
            Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
            end => {
                self.flight.finish();
                return end.transpose().map(|_| None);
            }
        };
        if let Some(cut_at) = &mut self.cut_at {
            chunk.truncate(*cut_at as usize);
            *cut_at -= chunk.len() as u64;
        }
        if let Some(offset) = self.damage_at {
            self.damage_at = offset.checked_sub(chunk.len() as u64);
            if self.damage_at.is_none() {
                let mut damaged = Vec::from(chunk);
                damaged[offset as usize] ^= 1;
                chunk = damaged.into();
            }
        }
        wait_until(self.wire.carry(chunk.len(), self.bytes_per_second, self.began)).await;
        self.flight.sent(chunk.len());
        if self.source.is_end_stream() && self.cut_at.is_none() {
            self.flight.finish();
            return Ok(Some((Frame::data(chunk), None)));
        }
        Ok(Some((Frame::data(chunk), Some(self))))
    }
}
