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
mod transport;
#[cfg(any(feature = "azure", feature = "gcs"))]
mod vendor;
mod watch;
mod web;

use object_store::RetryConfig;
use object_store::path::Path;
use url::Url;

pub(crate) use self::web::open as web;
use crate::bucket::Bucket;
use crate::location::Provider;
use crate::{Error, ErrorKind, Options, Result};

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

/// Disables `object_store`'s retries. It would repeat conditional writes, and a 412 might then be
/// caused by our own first attempt.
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

/// Wraps our error for `object_store`, from whose error it is later recovered unchanged.
fn into_store_error(error: Error) -> object_store::Error {
    object_store::Error::Generic { store: "hashlake", source: error.into() }
}
