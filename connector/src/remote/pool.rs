//! A pool of connections to one host, which is replaced after an idle period or a fork.

use std::time::{Duration, SystemTime};

use reqwest::redirect::Policy;
use url::{Host, Url};

use super::{misconfigured, tls};
use crate::Result;

/// Servers and gateways drop idle connections, often silently.
const MAX_IDLE: Duration = Duration::from_secs(15);
const MAX_REDIRECTS: usize = 5;
/// With HTTP/2's default flow-control windows, each 64 KiB of a reply would cost a round trip.
const STREAM_WINDOW: u32 = 8 << 20;
const CONNECTION_WINDOW: u32 = 64 << 20;
const MAX_FRAME: u32 = 256 << 10;

/// How connections are made.
#[derive(Clone, Debug)]
pub(super) struct DialOptions {
    /// `None` offers HTTP/2 over TLS. `true` also assumes it in cleartext, and `false` never uses
    /// it.
    pub http2: Option<bool>,
    pub ca_bundle: Option<String>,
    pub connect_timeout: Duration,
    pub follow_redirects: bool,
}

impl DialOptions {
    pub fn assumes_http2(&self, url: &Url) -> bool {
        self.http2 == Some(true) && url.scheme() == "http"
    }

    fn client(&self, url: &Url) -> Result<reqwest::Client> {
        let tls = tls::config(self.ca_bundle.as_deref(), self.http2 != Some(false));
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls.map_err(misconfigured)?)
            .user_agent(concat!("hashlake/", env!("CARGO_PKG_VERSION")))
            .redirect(if self.follow_redirects {
                Policy::limited(MAX_REDIRECTS)
            } else {
                Policy::none()
            })
            .referer(false)
            .retry(reqwest::retry::never())
            .connect_timeout(self.connect_timeout)
            .pool_idle_timeout(MAX_IDLE)
            .http2_initial_stream_window_size(STREAM_WINDOW)
            .http2_initial_connection_window_size(CONNECTION_WINDOW)
            .http2_max_frame_size(MAX_FRAME);
        if self.assumes_http2(url) {
            builder = builder.http2_prior_knowledge();
        }
        if is_local(url) {
            builder = builder.no_proxy();
        }
        builder.build().map_err(misconfigured)
    }
}

/// Whether the address is loopback or link-local, and so must bypass any proxy.
pub(super) fn is_local(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback() || address.is_link_local(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

#[derive(Debug)]
pub(super) struct Pool {
    pub dialing: DialOptions,
    open: Option<Open>,
}

#[derive(Debug)]
struct Open {
    client: reqwest::Client,
    last_use: LastUse,
}

#[derive(Clone, Copy, Debug)]
struct LastUse {
    /// By the wall clock, which unlike the monotonic one counts the time spent frozen or asleep.
    at: SystemTime,
    process: u32,
}

impl Pool {
    pub fn new(dialing: DialOptions) -> Self {
        Self { dialing, open: None }
    }

    #[expect(clippy::disallowed_methods, reason = "connections age while a process is frozen")]
    pub fn client(&mut self, url: &Url) -> Result<reqwest::Client> {
        self.client_for(url, LastUse { at: SystemTime::now(), process: std::process::id() })
    }

    fn client_for(&mut self, url: &Url, now: LastUse) -> Result<reqwest::Client> {
        let recent =
            |last: LastUse| now.at.duration_since(last.at).is_ok_and(|idle| idle < MAX_IDLE);
        let client = match self.open.take() {
            // After a fork, the sockets and the tasks that drive them are still the parent's.
            Some(open) if open.last_use.process != now.process => {
                std::mem::forget(open);
                self.dialing.client(url)?
            }
            Some(open) if recent(open.last_use) => open.client,
            _ => self.dialing.client(url)?,
        };
        self.open = Some(Open { client: client.clone(), last_use: now });
        Ok(client)
    }

    /// Later requests get new connections. Those in flight keep theirs.
    pub fn abandon(&mut self) {
        self.open = None;
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    /// Answers each request with the number of its connection.
    async fn numbering_server() -> Url {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(async move {
            for number in 1.. {
                let (mut stream, _) = listener.accept().await.unwrap();
                tokio::spawn(async move {
                    while stream.read(&mut [0; 1024]).await.is_ok_and(|len| len > 0) {
                        let reply = format!("HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\n{number}");
                        stream.write_all(reply.as_bytes()).await.unwrap();
                    }
                });
            }
        });
        url.parse().unwrap()
    }

    #[tokio::test]
    async fn connections_are_kept_through_a_pause_but_not_through_a_freeze_or_a_fork() {
        let url = numbering_server().await;
        let mut pool = Pool::new(DialOptions {
            http2: None,
            ca_bundle: None,
            connect_timeout: Duration::from_secs(30),
            follow_redirects: false,
        });
        for (second, process, connection) in
            [(0, 1, "1"), (10, 1, "1"), (20, 1, "1"), (320, 1, "2"), (321, 2, "3")]
        {
            let at = SystemTime::UNIX_EPOCH + Duration::from_secs(second);
            let client = pool.client_for(&url, LastUse { at, process }).unwrap();
            let reply = client.get(url.clone()).send().await.unwrap();
            assert_eq!(reply.text().await.unwrap(), connection, "at {second} s");
            tokio::task::yield_now().await;
        }
    }
}
