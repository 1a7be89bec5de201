//! Controls a proxy over HTTP, for programs in other languages.

use std::io;

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::json;

use crate::Proxy;
use crate::background::Background;

const MAX_BODY: usize = 1 << 20;
const ROUTES: &str = "use GET /counts, GET /log, POST /reset, GET /settings or PUT /settings";

/// A JSON interface to a [`Proxy`], on a port of its own so that it is not counted.
///
/// | Request | Does |
/// |---|---|
/// | `GET /counts` | [`Proxy::counts`] |
/// | `GET /log` | [`Proxy::log`] |
/// | `POST /reset` | [`Proxy::reset`] |
/// | `GET /settings` | [`Proxy::settings`] |
/// | `PUT /settings` | [`Proxy::set`]; a field left out takes its default |
pub struct Control(Background);

impl Control {
    /// Listens on a free loopback port until dropped.
    pub fn start(proxy: Proxy) -> io::Result<Self> {
        let listener = Background::listen(move |stream| {
            let proxy = proxy.clone();
            let service = service_fn(move |request| handle(proxy.clone(), request));
            async {
                drop(http1::Builder::new().serve_connection(TokioIo::new(stream), service).await)
            }
        });
        listener.map(Self)
    }

    /// `http://127.0.0.1:port`.
    pub fn url(&self) -> String {
        self.0.url()
    }
}

async fn handle(proxy: Proxy, request: Request<Incoming>) -> io::Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, MAX_BODY).collect().await.map_err(io::Error::other)?.to_bytes();
    let (status, reply) = match (head.method.as_str(), head.uri.path()) {
        ("GET", "/counts") => (StatusCode::OK, json!(proxy.counts())),
        ("GET", "/log") => (StatusCode::OK, json!(proxy.log())),
        ("POST", "/reset") => (StatusCode::OK, json!(proxy.reset())),
        ("GET", "/settings") => (StatusCode::OK, json!(proxy.settings())),
        ("PUT", "/settings") => match serde_json::from_slice(&body) {
            Ok(settings) => {
                proxy.set(settings);
                (StatusCode::OK, json!(proxy.settings()))
            }
            Err(error) => (StatusCode::BAD_REQUEST, json!({ "error": error.to_string() })),
        },
        _ => (StatusCode::NOT_FOUND, json!({ "error": ROUTES })),
    };
    let response = Response::builder().status(status).header("content-type", "application/json");
    response.body(format!("{reply}\n").into()).map_err(io::Error::other)
}
