//! Relays one request through the proxy, applying its delay and fault.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body as _, Incoming};
use object_store::client::HttpRequest;
use tokio::time::{Instant, sleep};

use super::traffic::{InFlight, names_an_object};
use super::upstream::strip_conditions;
use super::wire::{Body, Delivery, Wire, wait_until};
use super::{FaultKind, Shared, lock};

/// The settings as they apply to one request.
pub(super) struct Treatment {
    pub latency: Duration,
    pub bytes_per_second: u64,
    pub write_interval: Duration,
    pub ignore_conditions: bool,
    pub get_only: bool,
    pub fault: Option<FaultKind>,
    pub fault_delay: Duration,
    /// A random number that chooses which byte to damage.
    pub spot: u64,
}

/// Relays a request. Returning an error makes hyper drop the connection.
pub(super) async fn relay(
    shared: Arc<Shared>,
    wire: Wire,
    request: Request<Incoming>,
) -> io::Result<Response<Body>> {
    let (head, mut body) = request.into_parts();
    let began = Instant::now();
    let (treatment, mut flight) = lock(&shared.state).admit(&head);

    // Read the whole body first, so that a write can land even if its client disconnects.
    let (mut chunks, mut arrived) = (Vec::new(), began);
    while let Some(frame) = body.frame().await {
        let chunk = frame.map_err(io::Error::other)?.into_data().unwrap_or_default();
        flight.received(chunk.len());
        arrived = arrived.max(wire.carry(chunk.len(), treatment.bytes_per_second, began));
        chunks.push(chunk);
    }
    wait_until(arrived + treatment.latency).await;

    let (mut reply, source) = match answer(&shared, &treatment, &flight, head, chunks).await {
        Ok(reply) => reply.into_parts(),
        Err(error) => {
            flight.finish();
            return Err(error);
        }
    };
    flight.answered(reply.status);
    reply.headers.remove(CONNECTION);
    reply.headers.remove(TRANSFER_ENCODING);
    if source.is_end_stream() {
        flight.finish();
        return match treatment.fault {
            Some(FaultKind::Reset) => Err(hang_up()),
            _ => Ok(Response::from_parts(reply, source)),
        };
    }
    let len = source.size_hint().lower();
    let delivery = Delivery {
        source,
        flight,
        wire,
        bytes_per_second: treatment.bytes_per_second,
        began: Instant::now(),
        damage_at: (treatment.fault == Some(FaultKind::Damage))
            .then(|| treatment.spot % len.max(1)),
        cut_at: (treatment.fault == Some(FaultKind::Reset)).then_some(len / 2),
    };
    Ok(Response::from_parts(reply, delivery.into_body()))
}

async fn answer(
    shared: &Shared,
    treatment: &Treatment,
    flight: &InFlight,
    head: Parts,
    chunks: Vec<bytes::Bytes>,
) -> io::Result<Response<Body>> {
    let denied = || refusal(StatusCode::FORBIDDEN, "AccessDenied", "Access Denied");
    if treatment.get_only && !(head.method.is_safe() && names_an_object(&head)) {
        return Ok(denied());
    }
    let mut request = shared.upstream.adapt(head, chunks)?;
    if treatment.ignore_conditions && request.method() == Method::PUT {
        strip_conditions(&mut request)?;
    }
    match treatment.fault {
        Some(FaultKind::Unavailable) => {
            let message = "Please reduce your request rate.";
            return Ok(refusal(StatusCode::SERVICE_UNAVAILABLE, "SlowDown", message));
        }
        Some(FaultKind::LoseRequest) => return Err(hang_up()),
        Some(FaultKind::LandLate) => {
            let (delay, send) = (sleep(treatment.fault_delay), shared.upstream.send(request));
            tokio::spawn(async {
                delay.await;
                send.await.map(drop)
            });
            return Err(hang_up());
        }
        Some(FaultKind::Stall) => sleep(treatment.fault_delay).await,
        _ => {}
    }
    let reply = forward(shared, treatment.write_interval, flight, request).await?;
    match treatment.fault {
        Some(FaultKind::LoseResponse) => Err(hang_up()),
        Some(FaultKind::FailAfter) => {
            Ok(refusal(StatusCode::INTERNAL_SERVER_ERROR, "InternalError", "Please try again."))
        }
        _ if treatment.get_only && reply.status() == StatusCode::NOT_FOUND => Ok(denied()),
        _ => Ok(reply),
    }
}

/// Forwards a request, unless it is a write that comes too soon after the last to its key. A write
/// that fails does not count towards that limit.
async fn forward(
    shared: &Shared,
    write_interval: Duration,
    flight: &InFlight,
    request: HttpRequest,
) -> io::Result<Response<Body>> {
    if write_interval.is_zero() || request.method() != Method::PUT {
        return shared.upstream.send(request).await;
    }
    // Include the query, so that each part of a multipart upload is limited separately.
    let key = request.uri().to_string();
    if !lock(&shared.state).try_write(&key, write_interval) {
        flight.throttled();
        let message = "Reduce your concurrent request rate for the same object.";
        return Ok(refusal(StatusCode::TOO_MANY_REQUESTS, "TooManyRequests", message));
    }
    let reply = shared.upstream.send(request).await;
    if !reply.as_ref().is_ok_and(|reply| reply.status().is_success()) {
        lock(&shared.state).written.remove(&key);
    }
    reply
}

fn hang_up() -> io::Error {
    io::ErrorKind::ConnectionReset.into()
}

fn refusal(status: StatusCode, code: &str, message: &str) -> Response<Body> {
    let xml = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>");
    let len = xml.len();
    let mut reply = Response::new(Full::from(xml).map_err(|never| match never {}).boxed_unsync());
    *reply.status_mut() = status;
    reply.headers_mut().insert(CONTENT_LENGTH, len.into());
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    reply
}
