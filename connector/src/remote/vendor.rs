//! What GCS and Azure share: settings that pass to `object_store`, which also finds their tokens.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use object_store::list::PaginatedListStore;
use object_store::{CredentialProvider, ObjectStore};
use tokio::sync::OnceCell;

use super::transport::Transport;
use super::{into_store_error, misconfigured};
use crate::bucket::Client;
use crate::{Error, ErrorKind, Options, Protocol, Result};

/// A metadata service answers at once, or is not there.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// A store that is built on first use, since that reads key files.
pub(super) struct Lazy<S> {
    build: Box<dyn Fn() -> object_store::Result<S> + Send + Sync>,
    store: OnceCell<S>,
    base_url: String,
    transport: Transport,
    delete_batch: usize,
}

impl<S> Lazy<S> {
    pub fn new(
        base_url: String,
        transport: Transport,
        delete_batch: usize,
        build: impl Fn() -> object_store::Result<S> + Send + Sync + 'static,
    ) -> Self {
        Self { build: Box::new(build), store: OnceCell::new(), base_url, transport, delete_batch }
    }

    async fn built(&self) -> Result<&S> {
        self.store.get_or_try_init(|| async { (self.build)().map_err(misconfigured) }).await
    }
}

#[async_trait]
impl<S: ObjectStore + PaginatedListStore> Client for Lazy<S> {
    async fn store(&self) -> Result<&dyn ObjectStore> {
        Ok(self.built().await?)
    }

    async fn pager(&self) -> Result<Option<&dyn PaginatedListStore>> {
        Ok(Some(self.built().await?))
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

/// The settings whose names begin with `prefix`, under the provider's own keys.
pub(super) fn settings<'a, K: FromStr>(
    options: &'a Options,
    prefix: &str,
) -> Result<Vec<(K, &'a str)>> {
    let own = options.settings().filter(|(name, _)| name.starts_with(prefix));
    own.map(|(name, value)| match name.parse() {
        Ok(key) => Ok((key, value)),
        Err(_) => Err(misconfigured(format_args!("unknown setting {name:?}"))),
    })
    .collect()
}

pub(super) fn token_transport(options: &Options) -> Transport {
    Transport::for_credentials(options, Some(CONNECT_TIMEOUT))
}

/// Wraps a token provider so that its errors are not taken for the store's: its 404 does not mean a
/// missing object.
#[derive(Debug)]
pub(super) struct Tokens<T> {
    pub source: Arc<dyn CredentialProvider<Credential = T>>,
    pub hint: &'static str,
}

#[async_trait]
impl<T: std::fmt::Debug + Send + Sync> CredentialProvider for Tokens<T> {
    type Credential = T;

    async fn get_credential(&self) -> object_store::Result<Arc<T>> {
        self.source.get_credential().await.map_err(|error| {
            let own = Error::among(&error);
            let kind = match own.as_ref().map(Error::kind) {
                Some(kind @ (ErrorKind::Unavailable | ErrorKind::Throttled)) => kind,
                _ => ErrorKind::Denied,
            };
            let reason = own.map_or_else(|| error.to_string(), |own| own.to_string());
            into_store_error(
                Error::new(kind, reason).context("cannot get credentials").hint(self.hint),
            )
        })
    }
}
