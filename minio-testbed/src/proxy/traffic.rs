//! The record of what has passed through a proxy.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use http::request::Parts;
use http::{Method, StatusCode, Version, header};
use serde::Serialize;

use super::{FaultKind, lock};

/// The log keeps this many requests after a reset. Later ones are only counted.
const MAX_LOGGED: usize = 10_000;

/// The traffic since the proxy started or was reset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// Requests of every kind.
    pub requests: u64,
    /// The longest chain of requests in which each began after the one before had ended.
    pub round_trips: u64,
    /// GET requests for an object.
    pub gets: u64,
    /// GET requests for a bucket.
    pub lists: u64,
    /// HEAD requests.
    pub heads: u64,
    /// PUT requests, copies included.
    pub puts: u64,
    /// POST requests: bulk deletes, and the ends of multipart uploads.
    pub posts: u64,
    /// DELETE requests.
    pub deletes: u64,
    /// Bytes of reply bodies.
    pub bytes_down: u64,
    /// Bytes of request bodies.
    pub bytes_up: u64,
    /// Connections accepted.
    pub connections: u64,
    /// Requests that came as HTTP/2 streams.
    pub http2_requests: u64,
    /// Requests that the client gave up before their replies had been sent.
    pub cancelled: u64,
    /// Requests into which a fault was injected.
    pub faults: u64,
    /// Writes refused for coming too soon after another.
    pub throttled: u64,
    /// Requests that have begun and not ended.
    pub in_flight: u64,
}

/// A request that has ended.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Logged {
    /// The HTTP method.
    pub method: String,
    /// The path and query, as sent.
    pub path: String,
    /// The `Range` header.
    pub range: Option<String>,
    /// The `Content-Type` header, as the client sent it.
    pub content_type: Option<String>,
    /// The reply's status, if there was a reply.
    pub status: Option<u16>,
    /// The fault that was injected into it.
    pub fault: Option<FaultKind>,
    /// Its round trip, from 1: the length of the longest chain of sequential requests ending with
    /// it.
    pub trip: u64,
    /// Bytes of the reply's body.
    pub bytes_down: u64,
    /// When it began, after the last reset.
    pub began_ms: f64,
    /// When it ended, after the last reset.
    pub ended_ms: f64,
}

pub(super) struct Traffic {
    pub counts: Counts,
    pub log: Vec<Logged>,
    opened: Instant,
}

impl Traffic {
    pub fn open() -> Arc<Mutex<Self>> {
        let traffic = Self { counts: Counts::default(), log: Vec::new(), opened: Instant::now() };
        Arc::new(Mutex::new(traffic))
    }

    fn now_ms(&self) -> f64 {
        self.opened.elapsed().as_secs_f64() * 1e3
    }
}

/// A request in progress. It ends when dropped, as cancelled unless it was finished.
pub(super) struct InFlight {
    traffic: Arc<Mutex<Traffic>>,
    entry: Logged,
    finished: bool,
}

impl InFlight {
    pub fn begin(traffic: Arc<Mutex<Traffic>>, request: &Parts, fault: Option<FaultKind>) -> Self {
        let text = |name| Some(request.headers.get(name)?.to_str().ok()?.to_owned());
        let mut book = lock(&traffic);
        let counts = &mut book.counts;
        counts.requests += 1;
        counts.in_flight += 1;
        counts.http2_requests += u64::from(request.version == Version::HTTP_2);
        counts.faults += u64::from(fault.is_some());
        match request.method {
            Method::GET if names_an_object(request) => counts.gets += 1,
            Method::GET => counts.lists += 1,
            Method::HEAD => counts.heads += 1,
            Method::PUT => counts.puts += 1,
            Method::POST => counts.posts += 1,
            Method::DELETE => counts.deletes += 1,
            _ => {}
        }
        let entry = Logged {
            method: request.method.to_string(),
            path: request.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
            range: text(header::RANGE),
            content_type: text(header::CONTENT_TYPE),
            status: None,
            fault,
            trip: counts.round_trips + 1,
            bytes_down: 0,
            began_ms: book.now_ms(),
            ended_ms: 0.0,
        };
        drop(book);
        Self { traffic, entry, finished: false }
    }

    pub fn received(&self, bytes: usize) {
        lock(&self.traffic).counts.bytes_up += bytes as u64;
    }

    pub fn throttled(&self) {
        lock(&self.traffic).counts.throttled += 1;
    }

    pub fn answered(&mut self, status: StatusCode) {
        self.entry.status = Some(status.as_u16());
    }

    pub fn sent(&mut self, bytes: usize) {
        self.entry.bytes_down += bytes as u64;
        lock(&self.traffic).counts.bytes_down += bytes as u64;
    }

    /// Call this before the client can see the reply's end, or its next request would seem to
    /// overlap.
    pub fn finish(mut self) {
        self.finished = true;
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut traffic = lock(&self.traffic);
        traffic.counts.in_flight -= 1;
        if self.finished {
            traffic.counts.round_trips = traffic.counts.round_trips.max(self.entry.trip);
        } else {
            traffic.counts.cancelled += 1;
        }
        if traffic.log.len() < MAX_LOGGED {
            let entry = Logged { ended_ms: traffic.now_ms(), ..self.entry.clone() };
            traffic.log.push(entry);
        }
    }
}

pub(super) fn names_an_object(request: &Parts) -> bool {
    request.uri.path().trim_matches('/').contains('/')
}
