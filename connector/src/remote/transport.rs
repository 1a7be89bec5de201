//! Sends one HTTP request, once, and says exactly how it failed.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream;
use http::{Response, Version};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body, Frame};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use tokio::time::timeout;
use url::Url;

use super::misconfigured;
use super::pool::{DialOptions, Pool};
use super::refusal::ErrorReply;
use super::watch::Watchdog;
use crate::error::causes;
use crate::hedge::lock;
use crate::{Error, ErrorKind, Options, Protocol, Result};

const DEFAULT_TIMEOUT_MS: u32 = 10_000;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// Writes get this many times the timeout: the end of an upload sits in socket buffers with no
/// visible progress, and then the store must make it durable.
const WRITE_TIMEOUT_FACTOR: u32 = 3;
const MAX_ERROR_BODY: usize = 16 << 10;

/// The HTTP client for one host. Clones share connections.
#[derive(Clone, Debug)]
pub(super) struct Transport {
    /// The longest time allowed with no progress.
    timeout: Duration,
    state: Arc<Mutex<State>>,
}

#[derive(Debug)]
struct State {
    pool: Pool,
    protocol: Protocol,
}

impl Transport {
    pub fn new(options: &Options) -> Self {
        let pool = Pool::new(DialOptions {
            http2: options.flag("http2"),
            ca_bundle: options.text("ca_bundle").map(str::to_owned),
            connect_timeout: CONNECT_TIMEOUT,
            follow_redirects: false,
        });
        Self {
            timeout: Duration::from_millis(
                options.count("timeout_ms").unwrap_or(DEFAULT_TIMEOUT_MS).into(),
            ),
            state: Arc::new(Mutex::new(State { pool, protocol: Protocol::Http })),
        }
    }

    /// A transport for a credential service, which may not exist and so needs a short timeout.
    pub fn for_credentials(options: &Options, connect_timeout: Option<Duration>) -> Self {
        let transport = Self::new(&options.clone().http2(false));
        lock(&transport.state).pool.dialing.connect_timeout =
            connect_timeout.unwrap_or(CONNECT_TIMEOUT);
        transport
    }

    pub fn following_redirects(self) -> Self {
        lock(&self.state).pool.dialing.follow_redirects = true;
        self
    }

    pub fn protocol(&self) -> Protocol {
        lock(&self.state).protocol
    }

    /// A successful reply, or else the server's reason.
    pub async fn exchange(&self, request: HttpRequest) -> Result<Result<HttpResponse, ErrorReply>> {
        let method = request.method().clone();
        let reply = self.send(request).await?;
        if reply.status().is_success() {
            return Ok(Ok(reply));
        }
        let (head, mut body) = reply.into_parts();
        let mut text = Vec::new();
        while text.len() < MAX_ERROR_BODY
            && let Some(frame) = body.frame().await
        {
            // Fail on a truncated body, which could make a missing bucket look like a missing key.
            let frame = frame.map_err(|error| recover(&error))?;
            text.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
        Ok(Err(ErrorReply::new(
            method,
            head.status,
            &head.headers,
            &String::from_utf8_lossy(&text),
        )))
    }

    /// The reply, whatever its status.
    pub async fn send(&self, request: HttpRequest) -> Result<HttpResponse> {
        let (head, body) = request.into_parts();
        let url = Url::parse(&head.uri.to_string()).map_err(misconfigured)?;
        let (client, on_trial, limit) = {
            let mut state = lock(&self.state);
            let is_first_contact = state.protocol == Protocol::Http;
            let limit = match (head.method.is_safe(), is_first_contact) {
                (true, true) => self.timeout / 2,
                (true, false) => self.timeout,
                (false, _) => self.timeout * WRITE_TIMEOUT_FACTOR,
            };
            (
                state.pool.client(&url)?,
                is_first_contact && state.pool.dialing.assumes_http2(&url),
                limit,
            )
        };
        let watchdog = Watchdog::new();
        let mut request = client.request(head.method, url.clone()).headers(head.headers);
        if !body.is_end_stream() {
            request = request.body(watchdog.upload(body));
        }
        let reply = match watchdog.within(limit, request.send()).await {
            Some(Ok(reply)) => Response::from(reply),
            Some(Err(error)) => {
                if on_trial && !error.is_connect() && !spoke_http2(&error) {
                    self.fall_back(&url);
                }
                return Err(broken(&url, error));
            }
            None => return Err(self.timed_out(&url, limit)),
        };
        self.note_protocol(&url, reply.version());
        Ok(reply.map(|body| self.download(url, body)))
    }

    fn download(&self, url: Url, body: reqwest::Body) -> HttpResponseBody {
        let frames =
            stream::try_unfold((self.clone(), url, body), |(transport, url, mut body)| async {
                let frame = transport.next_frame(&url, &mut body).await.map_err(wrap)?;
                Ok(frame.map(|frame| (frame, (transport, url, body))))
            });
        HttpResponseBody::new(StreamBody::new(frames))
    }

    async fn next_frame(
        &self,
        url: &Url,
        body: &mut reqwest::Body,
    ) -> Result<Option<Frame<Bytes>>> {
        match timeout(self.timeout, body.frame()).await {
            Ok(frame) => frame.transpose().map_err(|error| broken(url, error)),
            Err(_) => Err(self.timed_out(url, self.timeout)),
        }
    }

    fn note_protocol(&self, url: &Url, version: Version) {
        let protocol = if version == Version::HTTP_2 { Protocol::Http2 } else { Protocol::Http1 };
        let mut state = lock(&self.state);
        let first = std::mem::replace(&mut state.protocol, protocol) == Protocol::Http;
        let offered = url.scheme() == "https" && state.pool.dialing.http2 != Some(false);
        drop(state);
        if first && offered && protocol == Protocol::Http1 {
            tracing::info!(
                "{} does not offer HTTP/2; using a pool of HTTP/1.1 connections",
                origin(url)
            );
        }
    }

    fn fall_back(&self, url: &Url) {
        let mut state = lock(&self.state);
        if state.protocol == Protocol::Http && state.pool.dialing.http2.take().is_some() {
            state.pool.abandon();
            drop(state);
            tracing::warn!(
                "{} does not speak HTTP/2; using a pool of HTTP/1.1 connections",
                origin(url)
            );
        }
    }

    /// Reports a timeout, and drops the pool: whatever stalled one connection has probably stalled
    /// all.
    fn timed_out(&self, url: &Url, limit: Duration) -> Error {
        let mut state = lock(&self.state);
        state.pool.abandon();
        let kind = if state.protocol == Protocol::Http {
            ErrorKind::Unreachable
        } else {
            ErrorKind::Unavailable
        };
        Error::in_doubt(kind, format_args!("{} sent nothing for {limit:?}", origin(url)))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.exchange(request).await.map_err(wrap)?.map_err(|refusal| wrap(refusal.into()))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

/// Passes our error through `object_store`, which never retries this kind.
pub(super) fn wrap(error: Error) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, error)
}

fn recover(error: &HttpError) -> Error {
    Error::among(error).unwrap_or_else(|| Error::in_doubt(ErrorKind::Unavailable, error))
}

fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}

fn spoke_http2(error: &reqwest::Error) -> bool {
    causes(error).filter_map(|cause| cause.downcast_ref()).any(h2::Error::is_remote)
}

fn broken(url: &Url, error: reqwest::Error) -> Error {
    let (origin, error) = (origin(url), error.without_url());
    let cause = causes(&error).last().map(ToString::to_string).unwrap_or_default();
    if error.is_redirect() || error.is_builder() {
        return Error::new(
            ErrorKind::Other,
            format_args!("cannot send a request to {origin}: {cause}"),
        );
    }
    if !error.is_connect() {
        let message = format!("the connection to {origin} broke: {cause}");
        return Error::in_doubt(ErrorKind::Unavailable, message);
    }
    let hint = match causes(&error).find_map(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => {
            "if its authority is a private one, name it in AWS_CA_BUNDLE"
        }
        Some(rustls::Error::InvalidMessage(_)) => "if it does not use TLS, write http://",
        _ => "check the endpoint and the network",
    };
    let cause = if error.is_timeout() { "timed out" } else { &cause };
    Error::new(ErrorKind::Unreachable, format_args!("cannot connect to {origin}: {cause}"))
        .hint(hint)
}
