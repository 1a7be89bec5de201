//! Stores across a network. `object_store` builds and signs the requests, and our own transport
//! carries them. Opening one only checks its settings; the first request does the rest.

mod aws;
#[cfg(feature = "azure")]
mod azure;
#[cfg(feature = "gcs")]
mod gcs;
mod pool;
mod refusal;
mod s3;
mod tls;
#[cfg(any(feature = "azure", feature = "gcs"))]
mod token;
mod transport;
mod watch;

use async_trait::async_trait;
use object_store::http::HttpBuilder;
use object_store::path::Path;
use object_store::{ObjectStore, RetryConfig};
use tokio::sync::OnceCell;
use url::Url;

use self::transport::Transport;
use crate::bucket::{Bucket, Client};
use crate::location::{Provider, without_secrets};
use crate::{Error, ErrorKind, Options, Protocol, Result};

pub(crate) fn cloud(
    provider: Provider,
    bucket: String,
    prefix: Path,
    options: &Options,
) -> Result<Bucket> {
    match provider {
        Provider::S3 => Ok(Bucket::new(s3::S3::new(bucket, options)?, prefix)),
        #[cfg(feature = "gcs")]
        Provider::Gcs => Ok(Bucket::new(gcs::open(bucket, options)?, prefix)),
        #[cfg(feature = "azure")]
        Provider::Azure => Ok(Bucket::new(azure::open(bucket, options)?, prefix)),
        #[cfg(not(all(feature = "azure", feature = "gcs")))]
        other => {
            let feature = if other == Provider::Gcs { "gcs" } else { "azure" };
            Err(Error::new(
                ErrorKind::Unsupported,
                format_args!("this build lacks the `{feature}` feature"),
            ))
        }
    }
}

pub(crate) fn web(mut url: Url, options: &Options) -> Result<Bucket> {
    url.set_fragment(None);
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty();
    }
    check_address("the store's URL", url.as_str())?;
    let transport = Transport::new(options).following_redirects();
    let builder = HttpBuilder::new().with_url(url.as_str()).with_retry(no_retries());
    let builder = builder.with_http_connector(transport.clone());
    let client = Lazy::new(without_secrets(&url), transport, 1, move || builder.clone().build());
    Ok(Bucket::new(client, Path::default()))
}

type Build = dyn Fn() -> object_store::Result<Box<dyn ObjectStore>> + Send + Sync;

/// A store that is built on first use, since that may read key files.
struct Lazy {
    build: Box<Build>,
    store: OnceCell<Box<dyn ObjectStore>>,
    base_url: String,
    transport: Transport,
    delete_batch: usize,
}

impl Lazy {
    fn new<S: ObjectStore>(
        base_url: String,
        transport: Transport,
        delete_batch: usize,
        build: impl Fn() -> object_store::Result<S> + Send + Sync + 'static,
    ) -> Self {
        let build = Box::new(move || Ok(Box::new(build()?) as _));
        Self { build, store: OnceCell::new(), base_url, transport, delete_batch }
    }
}

#[async_trait]
impl Client for Lazy {
    async fn store(&self) -> Result<&dyn ObjectStore> {
        let store = self.store.get_or_try_init(|| async { (self.build)() }).await;
        store.map(Box::as_ref).map_err(misconfigured)
    }

    fn delete_batch(&self) -> usize {
        self.delete_batch
    }

    fn base_url(&self) -> String {
        self.base_url.clone()
    }

    fn protocol(&self) -> Protocol {
        self.transport.protocol()
    }
}

/// Left to itself, `object_store` repeats conditional writes, and a 412 may then be our own echo.
fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

fn misconfigured(reason: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidInput, reason)
}

/// `object_store` panics on an address that it cannot put in a request. The text is not echoed,
/// since it may hold a password.
fn check_address(name: &str, text: &str) -> Result<Url> {
    let usable = |url: &Url| {
        matches!(url.scheme(), "http" | "https") && url.as_str().parse::<http::Uri>().is_ok()
    };
    Url::parse(text).ok().filter(usable).ok_or_else(|| {
        misconfigured(format_args!(
            "{name} must be a web address, such as https://host or http://host:9000"
        ))
    })
}

/// Hands a failure of ours to `object_store`, from whose error it is recovered unchanged.
fn smuggle(error: Error) -> object_store::Error {
    object_store::Error::Generic { store: "hashlake", source: error.into() }
}
