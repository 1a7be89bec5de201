//! What a proxy does to the traffic.

use serde::{Deserialize, Serialize};

/// A proxy's behaviour. By default it only counts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The delay added to each request.
    pub latency_ms: u64,
    /// The bandwidth of one connection, shared by its streams. Zero is no limit.
    pub bytes_per_second: u64,
    /// Seeds the choice of faults. The same requests in the same order meet the same faults.
    pub seed: u64,
    /// Answers 429 to a PUT this soon after the last one to its key, as R2 and GCS do at 1,000.
    pub write_interval_ms: u64,
    /// Strips `If-Match` and `If-None-Match` from writes, to imitate a server such as Garage.
    pub ignore_conditions: bool,
    /// Imitates a policy that allows only `s3:GetObject`: all else is 403, and so is a missing key.
    pub get_only: bool,
    /// Refuses HTTP/2 on new connections, as S3 does.
    pub http1_only: bool,
    /// The faults to inject. A request gets at most one: the first that selects it.
    pub faults: Vec<Fault>,
}

impl Settings {
    /// 25 ms for each request, and 80 MB/s on each connection.
    pub fn s3_like() -> Self {
        Self { latency_ms: 25, bytes_per_second: 80_000_000, ..Self::default() }
    }

    /// Adds a fault.
    pub fn fault(mut self, fault: Fault) -> Self {
        self.faults.push(fault);
        self
    }
}

/// What goes wrong with a request. To hang up is to close an HTTP/1.1 connection, or to reset an
/// HTTP/2 stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FaultKind {
    /// Answers 503 `SlowDown`. A write does not land.
    Unavailable,
    /// Waits [`Fault::ms`], then carries on.
    Stall,
    /// Hangs up half way through the reply's body, or in place of a reply that has none.
    Reset,
    /// Flips one bit of the reply's body.
    Damage,
    /// Hangs up. A write does not land.
    LoseRequest,
    /// Hangs up after a write has landed.
    LoseResponse,
    /// Answers 500 after a write has landed.
    FailAfter,
    /// Hangs up at once, and a write lands [`Fault::ms`] later.
    LandLate,
}

/// A fault to inject, and which requests get it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    pub(super) kind: FaultKind,
    #[serde(default = "always")]
    pub(super) rate: f64,
    method: Option<String>,
    key: Option<String>,
    pub(super) times: Option<u64>,
    #[serde(default = "a_second")]
    pub(super) ms: u64,
}

fn always() -> f64 {
    1.0
}

fn a_second() -> u64 {
    1000
}

impl Fault {
    /// A fault that every request gets.
    pub fn new(kind: FaultKind) -> Self {
        Self { kind, rate: always(), method: None, key: None, times: None, ms: a_second() }
    }

    /// Only this share of requests, from 0 to 1.
    pub fn rate(self, rate: f64) -> Self {
        Self { rate, ..self }
    }

    /// Only requests with this HTTP method.
    pub fn method(self, method: &str) -> Self {
        Self { method: Some(method.to_owned()), ..self }
    }

    /// Only requests whose path, as sent, holds this text.
    pub fn key(self, text: &str) -> Self {
        Self { key: Some(text.to_owned()), ..self }
    }

    /// No more than this many times.
    pub fn times(self, times: u64) -> Self {
        Self { times: Some(times), ..self }
    }

    /// The length of a stall or of a late write's wait: 1,000 unless set.
    pub fn ms(self, ms: u64) -> Self {
        Self { ms, ..self }
    }

    pub(super) fn applies_to(&self, method: &str, path: &str) -> bool {
        self.times != Some(0)
            && self.method.as_ref().is_none_or(|only| only.eq_ignore_ascii_case(method))
            && self.key.as_ref().is_none_or(|text| path.contains(text))
    }
}
