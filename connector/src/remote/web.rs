//! A store on any web server that honours `Range`. It can only be read.

use async_trait::async_trait;
use object_store::ObjectStore;
use object_store::http::{HttpBuilder, HttpStore};
use object_store::path::Path;
use url::Url;

use super::transport::Transport;
use super::{check_address, misconfigured, no_retries};
use crate::bucket::{Bucket, Client};
use crate::location::without_secrets;
use crate::{Options, Protocol, Result};

struct Web {
    store: HttpStore,
    base_url: String,
    transport: Transport,
}

pub(crate) fn open(mut url: Url, options: &Options) -> Result<Bucket> {
    url.set_fragment(None);
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty();
    }
    check_address("the store's URL", url.as_str())?;
    let transport = Transport::new(options).following_redirects();
    let builder = HttpBuilder::new().with_url(url.as_str()).with_retry(no_retries());
    let store = builder.with_http_connector(transport.clone()).build().map_err(misconfigured)?;
    Ok(Bucket::new(Web { store, base_url: without_secrets(&url), transport }, Path::default()))
}

#[async_trait]
impl Client for Web {
    async fn store(&self) -> Result<&dyn ObjectStore> {
        Ok(&self.store)
    }

    fn base_url(&self) -> String {
        self.base_url.clone()
    }

    fn protocol(&self) -> Protocol {
        self.transport.protocol()
    }
}
