//! Downloads from the Hugging Face Hub, into the cache that its Python client also uses. A model
//! that is in the cache costs no request.
//!
//! The `hf-hub` crate would bring a second TLS library, and a storage client for uploads.

use std::error::Error;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use reqwest::{Client, Method, Response, StatusCode, Url};

use crate::error::{Problem, about};

const MAX_REDIRECTS: usize = 8;

pub(crate) struct Repository {
    id: String,
    cache: PathBuf,
    commit: String,
}

impl Repository {
    /// `name` is `owner/model`, or `owner/model@revision`.
    pub fn open(name: &str) -> Result<Self, Problem> {
        let (id, revision) = name.split_once('@').unwrap_or((name, "main"));
        if id.split('/').count() != 2 || !id.split('/').chain([revision]).all(is_plain) {
            return Err(Problem("this is neither a folder nor a name such as owner/model".into()));
        }
        let cache = cache_folder()?.join(format!("models--{}", id.replace('/', "--")));
        let reference = cache.join("refs").join(revision);
        let mut repository = Self { id: id.to_owned(), cache, commit: revision.to_owned() };
        if let Some(commit) = fs::read_to_string(&reference).ok().filter(|c| is_commit(c.trim())) {
            repository.commit = commit.trim().to_owned();
        } else if !is_commit(revision) {
            let (_, commit) = run(repository.request(Method::HEAD, "config.json"))?;
            repository.commit = commit.ok_or_else(unknown)?;
            write_small(&reference, &repository.commit)?;
        }
        Ok(repository)
    }

    /// A file of the model, if it has one by that name.
    pub fn file(&self, name: &str) -> Result<Option<PathBuf>, Problem> {
        let path = self.cache.join("snapshots").join(&self.commit).join(name);
        let absence = self.cache.join(".no_exist").join(&self.commit).join(name);
        if !path.is_file() && !absence.exists() && !run(self.download(name, &path))? {
            write_small(&absence, "")?;
        }
        Ok(Some(path).filter(|path| path.is_file()))
    }

    async fn download(&self, name: &str, path: &Path) -> Result<bool, Problem> {
        let (mut response, _) = self.request(Method::GET, name).await?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(false);
        }
        if let Some(megabytes @ 10..) = response.content_length().map(|bytes| bytes / 1_000_000) {
            tracing::warn!("downloading {} ({megabytes} MB), this once", self.id);
        }
        let mut file = temporary_beside(path)?;
        while let Some(bytes) = response.chunk().await.map_err(unreachable)? {
            file.write_all(&bytes).map_err(about(path.display()))?;
        }
        file.as_file().sync_all().map_err(about(path.display()))?;
        file.persist(path).map_err(about(path.display()))?;
        Ok(true)
    }

    /// The final response, which is a success or "not found", and the commit that the Hub named.
    async fn request(
        &self,
        method: Method,
        file: &str,
    ) -> Result<(Response, Option<String>), Problem> {
        if variable("HF_HUB_OFFLINE").is_some_and(|on| on != "0" && on != "false") {
            return Err(Problem(format!(
                "its {file} is not in the cache, and HF_HUB_OFFLINE is set"
            )));
        }
        #[allow(deprecated, reason = "ring is the one TLS provider that hashlake links")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let client = Client::builder()
            .user_agent(concat!("hashlake/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(10))
            .read_timeout(Duration::from_secs(120));
        let client = client.build().map_err(unreachable)?;
        let hub = variable("HF_ENDPOINT").unwrap_or_else(|| "https://huggingface.co".into());
        let url =
            format!("{}/{}/resolve/{}/{file}", hub.trim_end_matches('/'), self.id, self.commit);
        let mut url = Url::parse(&url).map_err(about("HF_ENDPOINT"))?;
        let (hub, mut commit) = (url.origin(), None);

        // Follow redirects by hand, because the commit's hash is in a header of one of them.
        for _ in 0..MAX_REDIRECTS {
            let mut request = client.request(method.clone(), url.clone());
            if let Some(token) = variable("HF_TOKEN").filter(|_| url.origin() == hub) {
                request = request.bearer_auth(token);
            }
            let response = request.send().await.map_err(unreachable)?;
            let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
            commit = commit.or(header("x-repo-commit").filter(|c| is_commit(c)).map(str::to_owned));
            match (response.status().as_u16(), header("location")) {
                (200 | 404, _) => return Ok((response, commit)),
                (301..=308, Some(next)) => url = url.join(next).map_err(about("a redirect"))?,
                (401 | 403, _) => return Err(unknown()),
                _ => return Err(Problem(format!("the Hub answered {}", response.status()))),
            }
        }
        Err(Problem("the Hub sent too many redirects".into()))
    }
}

/// Runs a request on a thread of its own, so that the caller may be inside any runtime or none.
fn run<T: Send>(request: impl Future<Output = Result<T, Problem>> + Send) -> Result<T, Problem> {
    let work = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map_err(about("starting a download"))?.block_on(request)
    };
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|p| std::panic::resume_unwind(p))
}

fn unknown() -> Problem {
    Problem(
        "it is not a folder, and the Hub has no such model; a private one needs HF_TOKEN".into(),
    )
}

fn unreachable(error: reqwest::Error) -> Problem {
    let host = error.url().and_then(Url::host_str).unwrap_or("the Hub");
    let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
    let cause = causes.last().map(ToString::to_string).unwrap_or_default();
    Problem(format!(
        "the download from {host} failed ({cause}); with no network, name a model's folder"
    ))
}

fn is_plain(part: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    !part.is_empty() && !part.starts_with('.') && part.chars().all(allowed)
}

fn is_commit(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|b| b.is_ascii_hexdigit())
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn cache_folder() -> Result<PathBuf, Problem> {
    let below = |name, rest| variable(name).map(|folder| Path::new(&folder).join(rest));
    below("HF_HUB_CACHE", "")
        .or_else(|| below("HF_HOME", "hub"))
        .or_else(|| below("XDG_CACHE_HOME", "huggingface/hub"))
        .or_else(|| Some(env::home_dir()?.join(".cache/huggingface/hub")))
        .ok_or_else(|| Problem("there is no cache folder to download it to; set HF_HOME".into()))
}

/// A temporary file in the folder of `path`, so that it can be renamed into place.
fn temporary_beside(path: &Path) -> Result<tempfile::NamedTempFile, Problem> {
    let folder = path.parent().unwrap_or(path);
    let create = |path: &Path| fs::File::create_new(path);
    let file =
        fs::create_dir_all(folder).and_then(|()| tempfile::Builder::new().make_in(folder, create));
    file.map_err(about(format!(
        "writing to {} (set HF_HOME to use another folder)",
        folder.display()
    )))
}

fn write_small(path: &Path, text: &str) -> Result<(), Problem> {
    let mut file = temporary_beside(path)?;
    file.write_all(text.as_bytes()).map_err(about(path.display()))?;
    file.persist(path).map(drop).map_err(about(path.display()))
}
