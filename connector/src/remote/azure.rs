//! Azure Blob Storage.

use std::sync::Arc;

use object_store::azure::{AzureConfigKey, MicrosoftAzure, MicrosoftAzureBuilder};

use super::transport::Transport;
use super::vendor::{self, Lazy, Tokens};
use super::{check_address, misconfigured, no_retries};
use crate::location::without_secrets;
use crate::{Options, Result};

const HINT: &str =
    "set AZURE_STORAGE_ACCOUNT_KEY, AZURE_STORAGE_SAS_KEY or AZURE_USE_AZURE_CLI=true";
/// The most blobs in one batch request.
const DELETE_BATCH: usize = 256;

pub(super) fn open(container: String, options: &Options) -> Result<Lazy<MicrosoftAzure>> {
    let mut builder = MicrosoftAzureBuilder::from_env();
    for (key, value) in vendor::settings(options, "azure_")? {
        builder = builder.with_config(key, value);
    }
    if options.is_anonymous() {
        builder = builder.with_skip_signature(true);
    }
    let Some(account) = builder.get_config_value(&AzureConfigKey::AccountName) else {
        return Err(misconfigured("set AZURE_STORAGE_ACCOUNT_NAME to the container's account"));
    };
    let endpoint = builder.get_config_value(&AzureConfigKey::Endpoint);
    let endpoint = endpoint.unwrap_or_else(|| format!("https://{account}.blob.core.windows.net"));
    let endpoint = without_secrets(&check_address("azure_storage_endpoint", &endpoint)?);
    let (transport, for_tokens) = (Transport::new(options), vendor::token_transport(options));
    let builder = builder.with_container_name(&container).with_retry(no_retries());
    Ok(Lazy::new(format!("{endpoint}/{container}"), transport.clone(), DELETE_BATCH, move || {
        let source =
            builder.clone().with_http_connector(for_tokens.clone()).build()?.credentials().clone();
        let builder = builder.clone().with_credentials(Arc::new(Tokens { source, hint: HINT }));
        builder.with_http_connector(transport.clone()).build()
    }))
}
