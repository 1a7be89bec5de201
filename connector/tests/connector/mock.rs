//! A loopback web server that answers from a closure and remembers what it was asked.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

pub type Reply = Response<Full<Bytes>>;

pub struct Mock {
    pub url: String,
    requests: Arc<Mutex<Vec<Parts>>>,
}

impl Mock {
    pub async fn start(answer: impl Fn(&Parts) -> Reply + Send + Sync + 'static) -> Self {
        Self::listen(None, answer).await
    }

    /// Serves TLS with these ALPN protocols. Also returns its certificate, as PEM.
    pub async fn start_tls(
        protocols: &[&str],
        answer: impl Fn(&Parts) -> Reply + Send + Sync + 'static,
    ) -> (Self, String) {
        let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let key = own.signing_key.serialize_der().try_into().unwrap();
        #[allow(deprecated, reason = "the connector uses ring too")]
        let builder = rustls::ServerConfig::builder().with_no_client_auth();
        let mut config = builder.with_single_cert(vec![own.cert.der().clone()], key).unwrap();
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        (Self::listen(Some(Arc::new(config).into()), answer).await, own.cert.pem())
    }

    async fn listen(
        tls: Option<TlsAcceptor>,
        answer: impl Fn(&Parts) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let requests = Arc::<Mutex<Vec<Parts>>>::default();
        let shared = Arc::new((answer, requests.clone()));
        let service = hyper::service::service_fn(move |request: Request<Incoming>| {
            let (shared, (head, body)) = (shared.clone(), request.into_parts());
            async move {
                let (answer, requests) = &*shared;
                body.collect().await.unwrap();
                let reply = answer(&head);
                requests.lock().unwrap().push(head);
                Ok::<_, Infallible>(reply)
            }
        });
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (tls, service) = (tls.clone(), service.clone());
                tokio::spawn(async move {
                    let server = auto::Builder::new(TokioExecutor::new());
                    match tls {
                        Some(tls) => {
                            server
                                .serve_connection(TokioIo::new(tls.accept(stream).await?), service)
                                .await
                        }
                        None => server.serve_connection(TokioIo::new(stream), service).await,
                    }
                });
            }
        });
        Self { url, requests }
    }

    pub fn requests(&self) -> Vec<Parts> {
        self.requests.lock().unwrap().clone()
    }

    /// This header of each request so far.
    pub fn headers(&self, name: &str) -> Vec<String> {
        self.requests().iter().map(|request| header(request, name).to_owned()).collect()
    }
}

/// Empty if the request lacks it.
pub fn header<'a>(request: &'a Parts, name: &str) -> &'a str {
    request.headers.get(name).map_or("", |value| value.to_str().unwrap())
}

pub fn reply(status: u16, headers: &[(&str, &str)], body: impl Into<Bytes>) -> Reply {
    let builder = Response::builder().status(status);
    let builder =
        headers.iter().fold(builder, |builder, &(name, value)| builder.header(name, value));
    builder.body(Full::new(body.into())).unwrap()
}

/// An object, with what each provider says of one.
pub fn object(body: &'static str) -> Reply {
    let modified = ("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT");
    reply(200, &[("etag", "\"e1\""), ("x-goog-generation", "7"), modified], body)
}

pub fn refusal(status: u16, code: &str) -> Reply {
    reply(status, &[], format!("<Error><Code>{code}</Code></Error>"))
}
