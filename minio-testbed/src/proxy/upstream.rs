//! Passes a request on to the real server.

use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use http::header::{
    AUTHORIZATION, CONTENT_TYPE, EXPECT, HOST, IF_MATCH, IF_NONE_MATCH, TRANSFER_ENCODING,
};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, Version};
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use object_store::PutPayload;
use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::client::{HttpRequest, HttpRequestBody};

use super::wire::Body;
use crate::{ACCESS_KEY_ID, REGION, SECRET_ACCESS_KEY};

pub(super) struct Upstream {
    address: SocketAddr,
    client: Client<HttpConnector, HttpRequestBody>,
}

impl Upstream {
    pub fn new(address: SocketAddr) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Self { address, client: Client::builder(TokioExecutor::new()).build(connector) }
    }

    /// Points a request at the server, without changing anything that its signature covers.
    pub fn adapt(&self, mut head: Parts, chunks: Vec<Bytes>) -> io::Result<HttpRequest> {
        if let Some(authority) = head.uri.authority() {
            let host = HeaderValue::from_str(authority.as_str()).map_err(io::Error::other)?;
            head.headers.insert(HOST, host);
        }
        let path = head.uri.path_and_query().map_or("/", |path| path.as_str());
        head.uri = format!("http://{}{path}", self.address).parse().map_err(io::Error::other)?;
        head.version = Version::HTTP_11;
        head.headers.remove(EXPECT);
        head.headers.remove(TRANSFER_ENCODING);
        // SeaweedFS compresses an upload that has no type, and unpacks 4 MB for each ranged read.
        if head.method == Method::PUT && !head.headers.contains_key(CONTENT_TYPE) {
            head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
        }
        Ok(Request::from_parts(head, PutPayload::from_iter(chunks).into()))
    }

    pub fn send(
        &self,
        request: HttpRequest,
    ) -> impl Future<Output = io::Result<Response<Body>>> + use<> {
        let reply = self.client.request(request);
        async {
            let reply = reply.await.map_err(io::Error::other)?;
            Ok(reply.map(|body| body.map_err(io::Error::other).boxed_unsync()))
        }
    }
}

/// Removes a write's conditions. They were signed, so it is signed anew.
pub(super) fn strip_conditions(request: &mut HttpRequest) -> io::Result<()> {
    let headers = request.headers_mut();
    if [IF_MATCH, IF_NONE_MATCH].map(|name| headers.remove(name)) == [None, None] {
        return Ok(());
    }
    headers.remove(AUTHORIZATION);
    let (key_id, secret_key) = (ACCESS_KEY_ID.into(), SECRET_ACCESS_KEY.into());
    let keys = AwsCredential { key_id, secret_key, token: None };
    let signer = AwsAuthorizer::new(&keys, "s3", REGION).with_sign_payload(false);
    signer.try_authorize(request, None).map_err(io::Error::other)
}
