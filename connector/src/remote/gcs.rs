//! Google Cloud Storage, whose conditional writes go by an object's generation.

use std::sync::Arc;

use object_store::gcp::{GoogleCloudStorage, GoogleCloudStorageBuilder, GoogleConfigKey};

use super::transport::Transport;
use super::vendor::{self, Lazy, Tokens};
use super::{check_address, no_retries};
use crate::location::without_secrets;
use crate::{Options, Result};

const HINT: &str =
    "set GOOGLE_APPLICATION_CREDENTIALS, or run `gcloud auth application-default login`";

pub(super) fn open(bucket: String, options: &Options) -> Result<Lazy<GoogleCloudStorage>> {
    let mut builder = GoogleCloudStorageBuilder::from_env();
    for (key, value) in vendor::settings(options, "google_")? {
        builder = builder.with_config(key, value);
    }
    if options.is_anonymous() {
        builder = builder.with_skip_signature(true);
    }
    let mut endpoint = "https://storage.googleapis.com".to_owned();
    if let Some(custom) = builder.get_config_value(&GoogleConfigKey::BaseUrl) {
        endpoint = without_secrets(&check_address("google_base_url", &custom)?);
        builder = builder.with_config(GoogleConfigKey::BaseUrl, &endpoint);
    }
    let (transport, for_tokens) = (Transport::new(options), vendor::token_transport(options));
    let builder = builder.with_bucket_name(&bucket).with_retry(no_retries());
    Ok(Lazy::new(format!("{endpoint}/{bucket}"), transport.clone(), 1, move || {
        let source =
            builder.clone().with_http_connector(for_tokens.clone()).build()?.credentials().clone();
        let builder = builder.clone().with_credentials(Arc::new(Tokens { source, hint: HINT }));
        builder.with_http_connector(transport.clone()).build()
    }))
}
