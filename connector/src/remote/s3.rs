//! S3, and servers that speak its API.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use http::HeaderValue;
use object_store::aws::{AmazonS3, AmazonS3Builder, AwsCredentialProvider};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService,
};
use object_store::list::PaginatedListStore;
use object_store::{ClientOptions, ObjectStore, StaticCredentialProvider};
use tokio::sync::OnceCell;
use url::Url;

use super::aws::{self, Chain, DEFAULT_REGION};
use super::pool::is_local;
use super::refusal::ErrorReply;
use super::transport::{Transport, wrap};
use super::{check_address, misconfigured, no_retries};
use crate::bucket::Client;
use crate::location::without_secrets;
use crate::{Error, ErrorKind, Options, Protocol, Result};

pub(super) struct S3 {
    bucket: String,
    given: Options,
    transport: Transport,
    account: OnceCell<Account>,
    /// The bucket's region, once the server has said that it is not the one we assumed.
    true_region: Arc<OnceLock<String>>,
    assumed: OnceCell<AmazonS3>,
    corrected: OnceCell<AmazonS3>,
}

/// The options, completed from the AWS profile, and the source of credentials that they select.
struct Account {
    options: Options,
    credentials: AwsCredentialProvider,
    chain: Option<Arc<Chain>>,
}

impl S3 {
    pub fn new(bucket: String, options: &Options) -> Result<Self> {
        aws::fixed_keys(options)?;
        bucket_url(&bucket, options, region_in(options))?;
        Ok(Self {
            bucket,
            given: options.clone(),
            transport: Transport::new(options),
            account: OnceCell::new(),
            true_region: Arc::default(),
            assumed: OnceCell::new(),
            corrected: OnceCell::new(),
        })
    }

    async fn account(&self) -> Result<&Account> {
        let load = || async {
            let options = Box::pin(aws::with_profile(self.given.clone())).await;
            let chain = Arc::new(Chain::new(options.clone()));
            Ok(match aws::fixed_keys(&options)? {
                Some(keys) => {
                    let credentials = Arc::new(StaticCredentialProvider::new(keys));
                    Account { options, credentials, chain: None }
                }
                None => {
                    let signs = !options.is_anonymous();
                    Account { options, credentials: chain.clone(), chain: signs.then_some(chain) }
                }
            })
        };
        self.account.get_or_try_init(load).await
    }

    fn build(&self, account: &Account, region: &str) -> Result<AmazonS3> {
        let Account { options, credentials, chain } = account;
        let url = bucket_url(&self.bucket, options, region)?;
        // Signing the payload is worth its hashing time only on cleartext connections to other
        // machines.
        let exposed = url.scheme() == "http" && !is_local(&url);
        AmazonS3Builder::new()
            .with_bucket_name(&self.bucket)
            .with_region(region)
            // With this set, the endpoint is taken as the bucket's whole address.
            .with_virtual_hosted_style_request(true)
            .with_endpoint(without_secrets(&url))
            .with_credentials(credentials.clone())
            .with_skip_signature(options.is_anonymous())
            .with_unsigned_payload(!options.flag("sign_payload").unwrap_or(exposed))
            .with_retry(no_retries())
            .with_http_connector(Route {
                transport: self.transport.clone(),
                region: region.to_owned(),
                true_region: self.true_region.clone(),
                chain: chain.clone(),
            })
            .build()
            .map_err(misconfigured)
    }

    async fn current(&self) -> Result<&AmazonS3> {
        let account = self.account().await?;
        let (store, region) = match self.true_region.get() {
            Some(region) => (&self.corrected, region.as_str()),
            None => (&self.assumed, region_in(&account.options)),
        };
        store.get_or_try_init(|| async { self.build(account, region) }).await
    }
}

#[async_trait]
impl Client for S3 {
    async fn store(&self) -> Result<&dyn ObjectStore> {
        Ok(self.current().await?)
    }

    async fn pager(&self) -> Result<Option<&dyn PaginatedListStore>> {
        Ok(Some(self.current().await?))
    }

    async fn prepare(&self) -> Result<()> {
        match &self.account().await?.chain {
            Some(chain) => chain.current().await.map(drop),
            None => Ok(()),
        }
    }

    fn base_url(&self) -> String {
        let options = self.account.get().map_or(&self.given, |account| &account.options);
        let region = self.true_region.get().map_or(region_in(options), String::as_str);
        let url = bucket_url(&self.bucket, options, region);
        url.map_or_else(|_| format!("s3://{}", self.bucket), |url| without_secrets(&url))
    }

    fn protocol(&self) -> Protocol {
        self.transport.protocol()
    }
}

/// Sends the requests signed for one region, and handles wrong-region and expired-token errors.
#[derive(Clone, Debug)]
struct Route {
    transport: Transport,
    region: String,
    true_region: Arc<OnceLock<String>>,
    chain: Option<Arc<Chain>>,
}

impl Route {
    /// Corrects the region or renews the credentials, if that is what the error calls for. It then
    /// returns `Throttled`, which tells every caller that the request had no effect and can be
    /// retried.
    async fn learn_from(&self, refusal: ErrorReply, token: Option<HeaderValue>) -> Error {
        let again = |reason| Error::new(ErrorKind::Throttled, reason);
        if let Some(region) = refusal.region.as_ref().filter(|region| is_region(region))
            && refusal.may_blame_the_region()
            && *region != self.region
            && region
                == self.true_region.get_or_init(|| {
                    tracing::warn!(
                        "the bucket is in {region}; set AWS_REGION to save a round trip"
                    );
                    region.clone()
                })
        {
            return again("the bucket is in another region");
        }
        if let Some(chain) = self.chain.as_ref().filter(|_| refusal.blames_an_expired_token())
            && let Some(token) = token
            && chain.replace(token.as_bytes()).await
        {
            return again("the credentials have expired");
        }
        refusal.into()
    }
}

#[async_trait]
impl HttpService for Route {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let token = request.headers().get("x-amz-security-token").cloned();
        match self.transport.exchange(request).await.map_err(wrap)? {
            Ok(reply) => Ok(reply),
            Err(refusal) => Err(wrap(self.learn_from(refusal, token).await)),
        }
    }
}

impl HttpConnector for Route {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

fn region_in(options: &Options) -> &str {
    options.text("region").map_or(DEFAULT_REGION, str::trim)
}

fn is_region(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

fn bucket_url(bucket: &str, options: &Options, region: &str) -> Result<Url> {
    if !is_region(region) {
        return Err(misconfigured(format_args!(
            "{region:?} is not a region, such as {DEFAULT_REGION}"
        )));
    }
    let suffix = if region.starts_with("cn-") { ".cn" } else { "" };
    let aws = format!("https://s3.{region}.amazonaws.com{suffix}");
    let custom = options.text("endpoint");
    let endpoint = without_secrets(&check_address("the endpoint", custom.unwrap_or(&aws))?);
    // AWS's certificate covers one more label, so a name with a dot must go in the path.
    let is_label = bucket.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    let url = if options.flag("virtual_hosted").unwrap_or(custom.is_none() && is_label) {
        endpoint.replacen("://", &format!("://{bucket}."), 1)
    } else {
        format!("{endpoint}/{bucket}")
    };
    check_address("the endpoint with the bucket's name", &url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_is_addressed_as_its_provider_expects() {
        let custom = Options::new().endpoint("https://example.com/s3/");
        let hosted = custom.clone().set("virtual_hosted", "true").unwrap();
        for (bucket, options, region, url) in [
            ("b", &Options::new(), "eu-west-1", "https://b.s3.eu-west-1.amazonaws.com/"),
            ("a.b", &Options::new(), "eu-west-1", "https://s3.eu-west-1.amazonaws.com/a.b"),
            ("b", &Options::new(), "cn-north-1", "https://b.s3.cn-north-1.amazonaws.com.cn/"),
            ("b", &custom, "auto", "https://example.com/s3/b"),
            ("b", &hosted, "auto", "https://b.example.com/s3"),
        ] {
            assert_eq!(bucket_url(bucket, options, region).unwrap().as_str(), url);
        }
    }
}
