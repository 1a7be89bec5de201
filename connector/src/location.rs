//! Parses store URLs and keys.

use std::fmt;
use std::path::PathBuf;

use object_store::path::Path;
use url::Url;

use crate::{Error, ErrorKind, Result};

/// S3's limit on a key, prefix included.
const MAX_KEY_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Provider {
    S3,
    Gcs,
    Azure,
}

#[derive(Clone)]
pub(crate) enum Location {
    Memory { name: String, prefix: Path },
    Folder(PathBuf),
    Cloud { provider: Provider, bucket: String, prefix: Path },
    Web(Url),
}

impl Location {
    /// The prefix of a bucket URL is taken literally, as the AWS command line takes it. Only
    /// `file://` and `http(s)://` are percent-decoded.
    pub fn parse(text: &str) -> Result<Self> {
        let is_scheme = |scheme: &str| scheme.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let Some((scheme, rest)) = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme))
        else {
            return std::path::absolute(text).map(Self::Folder).map_err(invalid);
        };
        let provider = match scheme.to_ascii_lowercase().as_str() {
            "s3" | "s3a" => Some(Provider::S3),
            "gs" => Some(Provider::Gcs),
            "az" => Some(Provider::Azure),
            "memory" => None,
            "http" | "https" => return Url::parse(text).map(Self::Web).map_err(invalid),
            "file" => {
                let path = Url::parse(text).map_err(invalid)?.to_file_path();
                return path.map(Self::Folder).map_err(|()| invalid("write file:///absolute/path"));
            }
            _ => {
                return Err(invalid(format_args!(
                    "unknown scheme `{scheme}`; use s3://, gs://, az://, https://, memory:// or a path"
                )));
            }
        };
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if provider.is_some()
            && !(name.starts_with(char::is_alphanumeric) && name.bytes().all(in_name))
        {
            // Do not echo the text: a common mistake is to put `key:secret@` here.
            return Err(invalid(format_args!(
                "write {scheme}://bucket/prefix, with only letters, digits, `-`, `.` and `_` in the \
                 bucket's name; keys and endpoints go in the environment"
            )));
        }
        let (name, prefix) = (name.to_owned(), parse_prefix(prefix).map_err(invalid)?);
        Ok(match provider {
            Some(provider) => Self::Cloud { provider, bucket: name, prefix },
            None => Self::Memory { name, prefix },
        })
    }

    /// The enclosing folder, and the last part of the path.
    pub fn split_last(mut self) -> Result<(Self, String)> {
        let last = match &mut self {
            Self::Memory { prefix, .. } | Self::Cloud { prefix, .. } => {
                let last = prefix.filename().map(str::to_owned);
                *prefix = prefix.parent().unwrap_or_default();
                last
            }
            Self::Folder(path) => {
                let last = path.file_name().and_then(|name| name.to_str()).map(str::to_owned);
                path.pop();
                last
            }
            Self::Web(url) => {
                let path = Path::from_url_path(url.path()).map_err(invalid)?;
                if let Ok(mut segments) = url.path_segments_mut() {
                    segments.pop_if_empty().pop();
                }
                path.filename().map(str::to_owned)
            }
        };
        match last {
            Some(last) => Ok((self, last)),
            None => Err(invalid(format_args!("{self} names no object"))),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, name, prefix) = match self {
            Self::Folder(path) => return path.display().fmt(f),
            Self::Web(url) => return f.write_str(&without_secrets(url)),
            Self::Memory { name, prefix } => ("memory", name, prefix),
            Self::Cloud { provider: Provider::S3, bucket, prefix } => ("s3", bucket, prefix),
            Self::Cloud { provider: Provider::Gcs, bucket, prefix } => ("gs", bucket, prefix),
            Self::Cloud { provider: Provider::Azure, bucket, prefix } => ("az", bucket, prefix),
        };
        let slash = if prefix.as_ref().is_empty() { "" } else { "/" };
        write!(f, "{scheme}://{name}{slash}{prefix}")
    }
}

/// The URL without its user, password, query or final slash.
pub(crate) fn without_secrets(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path().trim_end_matches('/'))
}

/// `base`, then `path` percent-encoded.
pub(crate) fn join_url(base: &str, path: &str) -> String {
    let parts = path.split('/').filter(|part| !part.is_empty());
    parts.fold(base.to_owned(), |url, part| {
        let encoded: String = url::form_urlencoded::byte_serialize(part.as_bytes()).collect();
        format!("{url}/{}", encoded.replace('+', "%20"))
    })
}

fn invalid(reason: impl fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidUrl, format_args!("invalid store URL: {reason}"))
}

/// Parses the name of a folder, which may be empty or end in `/`.
pub(crate) fn parse_prefix(text: &str) -> Result<Path> {
    Path::parse(text).ok().filter(|_| text.len() <= MAX_KEY_BYTES).ok_or_else(malformed_key)
}

pub(crate) fn parse_key(text: &str) -> Result<Path> {
    let key = parse_prefix(text)?;
    if text.is_empty() || key.as_ref() != text { Err(malformed_key()) } else { Ok(key) }
}

fn malformed_key() -> Error {
    let message = format!(
        "a path in a store has at most {MAX_KEY_BYTES} bytes, no control characters, and no part \
         that is empty, `.` or `..`"
    );
    Error::new(ErrorKind::InvalidInput, message)
}
