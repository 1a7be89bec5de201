//! A running S3 server, and a separate prefix and proxy in it for each test.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use aws_sdk_s3::config::retry::RetryConfig;
use aws_sdk_s3::config::timeout::TimeoutConfig;
use aws_sdk_s3::config::{BehaviorVersion, Credentials, Region, RequestChecksumCalculation};
use aws_sdk_s3::error::DisplayErrorContext;
use hashlake_connector::{Connector, Options};

use crate::background::block_on;
use crate::install::Program;
use crate::server::Server;
use crate::{ACCESS_KEY_ID, BUCKET, Proxy, REGION, SECRET_ACCESS_KEY};

const START_ATTEMPTS: u32 = 3;
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// A real S3 server with one empty bucket, [`BUCKET`]. The server stops and its data is deleted
/// when this is dropped or the process ends, however it ends.
pub struct TestBed {
    server: Server,
    name: &'static str,
    sites: AtomicU32,
}

impl TestBed {
    /// Starts `minio` if it is on `PATH`, or else SeaweedFS, which is installed into the build
    /// folder if need be. Returns once the server stores objects.
    pub fn start() -> io::Result<Self> {
        let program = Program::find()?;
        let mut attempts = 1;
        loop {
            let server = Server::spawn(&program)?;
            let bed = Self { server, name: program.name(), sites: AtomicU32::new(0) };
            let ready = thread::scope(|scope| scope.spawn(|| block_on(bed.until_ready())).join());
            match ready.unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
                Err(_) if bed.server.has_exited() && attempts < START_ATTEMPTS => attempts += 1,
                ready => return ready.map(|()| bed),
            }
        }
    }

    /// The test bed that all the tests of this process share.
    ///
    /// # Panics
    /// If no server can be started.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<io::Result<TestBed>> = OnceLock::new();
        SHARED.get_or_init(Self::start).as_ref().unwrap_or_else(|error| panic!("{error}"))
    }

    /// An unused prefix, behind a proxy of its own that starts with no delay and no faults.
    ///
    /// # Panics
    /// If no port or thread is available for the proxy.
    pub fn site(&self) -> Site {
        // Tests share one bucket, because on SeaweedFS each bucket takes seven volumes.
        let prefix = format!("site-{}", self.sites.fetch_add(1, Ordering::Relaxed));
        Site { prefix, proxy: Proxy::start(self.server.address).expect("cannot start a proxy") }
    }

    /// `MinIO` or `SeaweedFS`.
    pub fn server_name(&self) -> &'static str {
        self.name
    }

    /// The server's own address, with no proxy in the way.
    pub fn endpoint(&self) -> String {
        format!("http://{}", self.server.address)
    }

    /// AWS's own client, bypassing the proxy: an independent check that shares no code with the
    /// connector.
    pub fn client(&self) -> aws_sdk_s3::Client {
        let config = aws_sdk_s3::Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .http_client(aws_smithy_http_client::Builder::new().build_http())
            .endpoint_url(self.endpoint())
            .force_path_style(true)
            .region(Region::new(REGION))
            .credentials_provider(Credentials::new(
                ACCESS_KEY_ID,
                SECRET_ACCESS_KEY,
                None,
                None,
                BUCKET,
            ))
            .request_checksum_calculation(RequestChecksumCalculation::WhenRequired)
            .retry_config(RetryConfig::disabled())
            .timeout_config(TimeoutConfig::builder().operation_timeout(START_TIMEOUT / 4).build());
        aws_sdk_s3::Client::from_conf(config.build())
    }

    async fn until_ready(&self) -> io::Result<()> {
        let (client, began) = (self.client(), Instant::now());
        loop {
            let Err(error) = store_an_object(&client).await else { return Ok(()) };
            if self.server.has_exited() || began.elapsed() > START_TIMEOUT {
                let (error, log) = (DisplayErrorContext(error), self.server.log_tail());
                return Err(io::Error::other(format!(
                    "{} did not start: {error}\n{log}",
                    self.name
                )));
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

/// The readiness check. SeaweedFS answers before it can store, and allocates a bucket's volumes
/// only at its first write.
async fn store_an_object(client: &aws_sdk_s3::Client) -> Result<(), Box<aws_sdk_s3::Error>> {
    match client.create_bucket().bucket(BUCKET).send().await.map_err(Into::into) {
        Ok(_) | Err(aws_sdk_s3::Error::BucketAlreadyOwnedByYou(_)) => {}
        Err(error) => return Err(Box::new(error)),
    }
    let put = client.put_object().bucket(BUCKET).key("ready").body(vec![0; 4096].into());
    put.send().await.map_err(|error| Box::new(error.into()))?;
    let delete = client.delete_object().bucket(BUCKET).key("ready");
    delete.send().await.map(drop).map_err(|error| Box::new(error.into()))
}

/// One test's prefix and proxy in a [`TestBed`]. The proxy stops when this is dropped.
pub struct Site {
    prefix: String,
    proxy: Proxy,
}

impl Site {
    /// `s3://bucket/prefix`.
    pub fn url(&self) -> String {
        format!("s3://{BUCKET}/{}", self.prefix)
    }

    /// The prefix within [`BUCKET`], without a final slash.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// The proxy that [`Site::options`] and [`Site::env`] point at.
    pub fn proxy(&self) -> &Proxy {
        &self.proxy
    }

    /// The endpoint, region and keys, for this process. Hedging is off, so that counts do not
    /// depend on how busy the machine is.
    pub fn options(&self) -> Options {
        let options = Options::new().endpoint(self.proxy.endpoint());
        options.region(REGION).keys(ACCESS_KEY_ID, SECRET_ACCESS_KEY).hedge(false)
    }

    /// The same for a child process, overriding whatever account the user's environment names.
    pub fn env(&self) -> Vec<(&'static str, String)> {
        vec![
            ("AWS_ENDPOINT_URL", self.proxy.endpoint()),
            ("AWS_ENDPOINT_URL_S3", self.proxy.endpoint()),
            ("AWS_REGION", REGION.into()),
            ("AWS_ACCESS_KEY_ID", ACCESS_KEY_ID.into()),
            ("AWS_SECRET_ACCESS_KEY", SECRET_ACCESS_KEY.into()),
            ("AWS_SESSION_TOKEN", String::new()),
            ("AWS_EC2_METADATA_DISABLED", "true".into()),
            ("HASHLAKE_HEDGE", "false".into()),
        ]
    }

    /// A new connector to [`Site::url`], with connections of its own.
    ///
    /// # Panics
    /// If a `HASHLAKE_*` variable holds a malformed setting.
    pub fn connector(&self) -> Connector {
        Connector::open(&self.url(), &self.options()).unwrap_or_else(|error| panic!("{error}"))
    }
}
