//! Credentials and settings from where AWS's own tools find them.
//!
//! Fixed keys, which is what Lambda provides, are used as they are. Anything else goes through
//! `aws-config`: profiles, SSO, processes, web identity, and container and instance roles.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};
use std::{env, fmt};

use async_trait::async_trait;
use aws_config::default_provider::credentials::DefaultCredentialsChain;
use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::{ProfileFileCredentialsProvider, ProfileFileRegionProvider};
use aws_config::provider_config::ProviderConfig;
use aws_config::{BehaviorVersion, Region};
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_smithy_runtime_api::client::http::{
    HttpConnector, HttpConnectorFuture, SharedHttpClient, SharedHttpConnector, http_client_fn,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_types::service_config::ServiceConfigKey;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;

use super::transport::Transport;
use super::{into_store_error, misconfigured};
use crate::error::causes;
use crate::hedge::lock;
use crate::{Error, ErrorKind, Options, Result};

pub(super) const DEFAULT_REGION: &str = "us-east-1";
/// Credentials are renewed this long before they expire, or half way there if that is later.
const RENEWAL_MARGIN: Duration = Duration::from_secs(300);
/// Keys with no expiry are read again this often, since their file may be rewritten.
const REREAD_EVERY: Duration = Duration::from_secs(900);

const NO_CREDENTIALS: &str = "found no AWS credentials; set AWS_ACCESS_KEY_ID and \
    AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or HASHLAKE_ANONYMOUS=true for a public bucket";

/// Fills the region and the endpoint from the profile, if they are unset and it has them.
pub(super) async fn with_profile(mut options: Options) -> Options {
    let complete = options.text("region").is_some() && options.text("endpoint").is_some();
    if complete || !has_profiles() {
        return options;
    }
    let mut loader = aws_config::defaults(BehaviorVersion::latest());
    let mut region = ProfileFileRegionProvider::builder();
    if let Some(name) = options.text("profile") {
        (loader, region) = (loader.profile_name(name), region.profile_name(name));
    }
    // The default chain would ask the metadata service, and wait a second where there is none.
    let region = RegionProviderChain::first_try(region.build()).or_else(DEFAULT_REGION);
    let config =
        loader.http_client(http_client(&options)).no_credentials().region(region).load().await;

    let key = ServiceConfigKey::builder()
        .service_id("S3")
        .env("AWS_ENDPOINT_URL_S3")
        .profile("endpoint_url");
    let for_s3 = key.build().ok().and_then(|key| config.service_config()?.load_config(key));
    if let (None, Some(endpoint)) =
        (options.text("endpoint"), for_s3.as_deref().or(config.endpoint_url()))
    {
        options = options.endpoint(endpoint);
    }
    if let (None, Some(region)) = (options.text("region"), config.region()) {
        options = options.region(region.as_ref());
    }
    options
}

fn has_profiles() -> bool {
    ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"]
        .iter()
        .any(|name| env::var_os(name).is_some())
        || env::home_dir().is_some_and(|home| home.join(".aws").exists())
}

/// The keys among the options, if there are any.
pub(super) fn fixed_keys(options: &Options) -> Result<Option<AwsCredential>> {
    match (options.text("access_key_id"), options.text("secret_access_key")) {
        (Some(id), Some(secret)) => credential(id, secret, options.text("session_token")).map(Some),
        (None, None) => Ok(None),
        _ => Err(misconfigured("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither")),
    }
}

/// Keys read from files often end in a line break. `object_store` panics on one inside a header.
fn credential(id: &str, secret: &str, token: Option<&str>) -> Result<AwsCredential> {
    let (id, token) = (id.trim(), token.map(str::trim).filter(|token| !token.is_empty()));
    if !id.bytes().chain(token.unwrap_or_default().bytes()).all(|byte| matches!(byte, b' '..=b'~'))
    {
        return Err(misconfigured(
            "the access key or the session token has a character that is not printable ASCII",
        ));
    }
    Ok(AwsCredential {
        key_id: id.into(),
        secret_key: secret.trim().into(),
        token: token.map(Into::into),
    })
}

/// AWS's credential chain, with a cache that is refreshed shortly before the credentials expire.
pub(super) struct Chain {
    options: Options,
    cached: Mutex<Option<Cached>>,
    renewing: tokio::sync::Mutex<()>,
}

#[derive(Clone)]
struct Cached {
    credential: Arc<AwsCredential>,
    renew_at: SystemTime,
    expires_at: Option<SystemTime>,
}

impl Cached {
    #[expect(clippy::disallowed_methods, reason = "credentials expire in real time")]
    fn new(credential: Arc<AwsCredential>, expires_at: Option<SystemTime>) -> Self {
        let now = SystemTime::now();
        let left = expires_at.map(|expiry| expiry.duration_since(now).unwrap_or_default());
        let term = left.map_or(REREAD_EVERY, |left| left - RENEWAL_MARGIN.min(left / 2));
        Self { credential, renew_at: now + term, expires_at }
    }
}

impl Chain {
    pub fn new(options: Options) -> Self {
        Self { options, cached: Mutex::default(), renewing: tokio::sync::Mutex::default() }
    }

    /// Drops a token that the store has rejected as expired, whatever our clock says. Returns
    /// whether the chain then gives a different one.
    pub async fn replace(&self, token: &[u8]) -> bool {
        let is_refused =
            |keys: &AwsCredential| keys.token.as_deref().unwrap_or_default().as_bytes() == token;
        lock(&self.cached).take_if(|cached| is_refused(&cached.credential));
        self.current().await.is_ok_and(|keys| !is_refused(&keys))
    }

    #[expect(clippy::disallowed_methods, reason = "credentials expire in real time")]
    pub async fn current(&self) -> Result<Arc<AwsCredential>> {
        let _alone = self.renewing.lock().await;
        let previous = lock(&self.cached).clone();
        let ahead = |time| SystemTime::now() < time;
        let cached = match previous {
            Some(cached) if ahead(cached.renew_at) => return Ok(cached.credential),
            previous => match (self.renew().await, previous) {
                (Err(error), Some(old)) if old.expires_at.is_none_or(ahead) => {
                    tracing::warn!(%error, "keeping the old credentials for now");
                    Cached::new(old.credential, old.expires_at)
                }
                (renewed, _) => renewed?,
            },
        };
        Ok(lock(&self.cached).insert(cached).credential.clone())
    }

    async fn renew(&self) -> Result<Cached> {
        let found = Box::pin(self.ask()).await.map_err(|error| self.explain(&error))?;
        let keys =
            credential(found.access_key_id(), found.secret_access_key(), found.session_token())?;
        Ok(Cached::new(Arc::new(keys), found.expiry()))
    }

    /// Providers are made anew each time, because they read their files only once.
    async fn ask(&self) -> Result<Credentials, CredentialsError> {
        let region = Region::new(self.options.text("region").unwrap_or(DEFAULT_REGION).to_owned());
        let config = ProviderConfig::without_region()
            .with_region(Some(region.clone()))
            .with_behavior_version(Some(BehaviorVersion::latest()))
            .with_http_client(http_client(&self.options));
        if let Some(name) = self.options.text("profile") {
            let profile =
                ProfileFileCredentialsProvider::builder().configure(&config).profile_name(name);
            return profile.build().provide_credentials().await;
        }
        let chain = DefaultCredentialsChain::builder().configure(config).region(region);
        chain.build().await.provide_credentials().await
    }

    fn explain(&self, error: &CredentialsError) -> Error {
        let profile = self
            .options
            .text("profile")
            .map(str::to_owned)
            .or_else(|| env::var("AWS_PROFILE").ok());
        let message = match (error, profile) {
            (CredentialsError::CredentialsNotLoaded(_), Some(name)) => {
                format!(
                    "the AWS profile `{}` does not exist or has no credentials",
                    name.escape_debug()
                )
            }
            (CredentialsError::CredentialsNotLoaded(_), None) => NO_CREDENTIALS.to_owned(),
            _ => causes(error).fold("cannot get AWS credentials".to_owned(), |text, cause| {
                format!("{text}: {cause}")
            }),
        };
        Error::new(ErrorKind::Denied, message)
    }
}

#[async_trait]
impl CredentialProvider for Chain {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        self.current().await.map_err(into_store_error)
    }
}

impl fmt::Debug for Chain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Chain").finish_non_exhaustive()
    }
}

/// Makes `aws-config` use our transport, so that there is one TLS stack and one set of roots.
fn http_client(options: &Options) -> SharedHttpClient {
    let options = options.clone();
    http_client_fn(move |settings, _| {
        SharedHttpConnector::new(Transport::for_credentials(&options, settings.connect_timeout()))
    })
}

impl HttpConnector for Transport {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let transport = self.clone();
        HttpConnectorFuture::new(async move {
            relay(&transport, request).await.map_err(ConnectorError::io)
        })
    }
}

async fn relay(
    transport: &Transport,
    request: HttpRequest,
) -> Result<HttpResponse, Box<dyn std::error::Error + Send + Sync>> {
    let request =
        request.try_into_http1x()?.map(|body| body.bytes().unwrap_or_default().to_vec().into());
    let (head, body) = transport.send(request).await?.into_parts();
    Ok(http::Response::from_parts(head, body.bytes().await?.into()).try_into()?)
}
