//! A proxy for HTTP/1.1 and cleartext HTTP/2 that counts, delays and breaks requests.

mod relay;
mod settings;
mod traffic;
mod upstream;
mod wire;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use chacha20::ChaCha8Rng;
use chacha20::rand_core::{Rng, SeedableRng};
use http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::net::TcpStream;

use self::relay::{Treatment, relay};
pub use self::settings::{Fault, FaultKind, Settings};
pub use self::traffic::{Counts, Logged};
use self::traffic::{InFlight, Traffic};
use self::upstream::Upstream;
use self::wire::Wire;
use crate::background::Background;

/// A running proxy, on one thread. It stops when its last clone is dropped.
#[derive(Clone)]
pub struct Proxy {
    shared: Arc<Shared>,
    listener: Arc<Background>,
}

struct Shared {
    upstream: Upstream,
    state: Mutex<State>,
}

struct State {
    settings: Settings,
    random: ChaCha8Rng,
    /// Replaced on a reset. Requests in flight keep the old one, so they do not affect the new
    /// counts.
    traffic: Arc<Mutex<Traffic>>,
    /// When each key was last written.
    written: HashMap<String, Instant>,
    /// Raised by `strand_connections`. Connections from an earlier epoch are never answered.
    epoch: u64,
}

impl Proxy {
    /// Listens on a free loopback port, in front of the HTTP server at `upstream`.
    pub fn start(upstream: SocketAddr) -> io::Result<Self> {
        let state = Mutex::new(State {
            settings: Settings::default(),
            random: ChaCha8Rng::seed_from_u64(0),
            traffic: Traffic::open(),
            written: HashMap::new(),
            epoch: 0,
        });
        let shared = Arc::new(Shared { upstream: Upstream::new(upstream), state });
        let serving = shared.clone();
        let listener = Background::listen(move |stream| serve(serving.clone(), stream))?;
        Ok(Self { shared, listener: Arc::new(listener) })
    }

    /// `http://127.0.0.1:port`.
    pub fn endpoint(&self) -> String {
        self.listener.url()
    }

    /// Replaces the settings, for requests that begin from now on.
    pub fn set(&self, settings: Settings) {
        let mut state = lock(&self.shared.state);
        state.random = ChaCha8Rng::seed_from_u64(settings.seed);
        state.settings = settings;
    }

    /// The settings in force. A fault's `times` is what it has left.
    pub fn settings(&self) -> Settings {
        lock(&self.shared.state).settings.clone()
    }

    /// The traffic since the last reset.
    pub fn counts(&self) -> Counts {
        lock(&lock(&self.shared.state).traffic).counts
    }

    /// The first 10,000 requests to end since the last reset.
    pub fn log(&self) -> Vec<Logged> {
        lock(&lock(&self.shared.state).traffic).log.clone()
    }

    /// Starts the counts and the log afresh, and returns the counts so far.
    pub fn reset(&self) -> Counts {
        let old = std::mem::replace(&mut lock(&self.shared.state).traffic, Traffic::open());
        lock(&old).counts
    }

    /// Leaves the open connections open but never answers on them again, which is how a serverless
    /// function finds them after a freeze. What is sent on them is not counted.
    pub fn strand_connections(&self) {
        lock(&self.shared.state).epoch += 1;
    }
}

impl State {
    fn admit(&mut self, request: &Parts) -> (Treatment, InFlight) {
        let Self { settings, random, .. } = self;
        let mut struck = None;
        for fault in &mut settings.faults {
            if fault.applies_to(request.method.as_str(), request.uri.path())
                && f64::from(random.next_u32()) < fault.rate * 2f64.powi(32)
            {
                fault.times = fault.times.map(|times| times - 1);
                struck = Some((fault.kind, fault.ms));
                break;
            }
        }
        let treatment = Treatment {
            latency: Duration::from_millis(settings.latency_ms),
            bytes_per_second: settings.bytes_per_second,
            write_interval: Duration::from_millis(settings.write_interval_ms),
            ignore_conditions: settings.ignore_conditions,
            get_only: settings.get_only,
            fault: struck.map(|(kind, _)| kind),
            fault_delay: Duration::from_millis(struck.map_or(0, |(_, ms)| ms)),
            spot: struck.map_or(0, |_| random.next_u64()),
        };
        let flight = InFlight::begin(self.traffic.clone(), request, treatment.fault);
        (treatment, flight)
    }

    /// The rate limit on one key: whether it may be written now, which starts a new interval.
    fn try_write(&mut self, key: &str, interval: Duration) -> bool {
        self.written.retain(|_, at| at.elapsed() < interval);
        let free = !self.written.contains_key(key);
        self.written.entry(key.to_owned()).or_insert_with(Instant::now);
        free
    }
}

async fn serve(shared: Arc<Shared>, stream: TcpStream) {
    let (epoch, http1_only) = {
        let state = lock(&shared.state);
        lock(&state.traffic).counts.connections += 1;
        (state.epoch, state.settings.http1_only)
    };
    let wire = Wire::new();
    let service = service_fn(move |request| {
        let (shared, wire) = (shared.clone(), wire.clone());
        async move {
            if lock(&shared.state).epoch != epoch {
                std::future::pending::<()>().await;
            }
            relay(shared, wire, request).await
        }
    });
    // Ignore errors: they are faults that we injected, or the client hanging up.
    let stream = TokioIo::new(stream);
    if http1_only {
        let _ = http1::Builder::new().serve_connection(stream, service).await;
    } else {
        let _ = auto::Builder::new(TokioExecutor::new()).serve_connection(stream, service).await;
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
