//! The settings of a store. Whatever is not set here comes from the environment.

use std::collections::BTreeMap;
use std::fmt;

use crate::{Error, ErrorKind, Result};

/// Far below the 1,024 descriptors that Lambda allows, with room for hedges.
pub(crate) const DEFAULT_MAX_REQUESTS: usize = 128;
const MOST_REQUESTS: usize = 65_536;

#[derive(Clone, Copy)]
enum Value {
    Text,
    Flag,
    Count,
}

/// Each setting's name, its type, and its environment variables in order of precedence.
const SETTINGS: &[(&str, Value, &[&str])] = &[
    ("endpoint", Value::Text, &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]),
    ("region", Value::Text, &["AWS_REGION", "AWS_DEFAULT_REGION"]),
    ("access_key_id", Value::Text, &["AWS_ACCESS_KEY_ID"]),
    ("secret_access_key", Value::Text, &["AWS_SECRET_ACCESS_KEY"]),
    ("session_token", Value::Text, &["AWS_SESSION_TOKEN"]),
    ("profile", Value::Text, &[]),
    ("ca_bundle", Value::Text, &["AWS_CA_BUNDLE"]),
    ("anonymous", Value::Flag, &["HASHLAKE_ANONYMOUS"]),
    ("virtual_hosted", Value::Flag, &["HASHLAKE_VIRTUAL_HOSTED"]),
    ("sign_payload", Value::Flag, &["HASHLAKE_SIGN_PAYLOAD"]),
    ("http2", Value::Flag, &["HASHLAKE_HTTP2"]),
    ("hedge", Value::Flag, &["HASHLAKE_HEDGE"]),
    ("max_requests", Value::Count, &["HASHLAKE_MAX_REQUESTS"]),
    ("timeout_ms", Value::Count, &["HASHLAKE_TIMEOUT_MS"]),
];

/// Connection settings for a store: endpoint, region, credentials, timeouts and so on. Whatever is
/// not set comes from the environment. `docs/providers.md` describes each setting.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Options(BTreeMap<String, String>);

impl Options {
    /// No settings: everything comes from the environment.
    pub fn new() -> Self {
        Self::default()
    }

    /// Options from names and values, as [`Options::set`] takes them.
    pub fn from_settings<K: AsRef<str>, V: Into<String>>(
        settings: impl IntoIterator<Item = (K, V)>,
    ) -> Result<Self> {
        settings
            .into_iter()
            .try_fold(Self::new(), |all, (name, value)| all.set(name.as_ref(), value))
    }

    /// Sets an option by its name or that of its environment variable, in upper or lower case.
    /// Names that begin with `google_` or `azure_` are passed to those providers' clients.
    pub fn set(self, name: &str, value: impl Into<String>) -> Result<Self> {
        let (name, value) = (name.to_ascii_lowercase(), value.into());
        if name.starts_with("google_") || name.starts_with("azure_") {
            return Ok(self.with(&name, value));
        }
        let known = SETTINGS.iter().find(|(own, _, variables)| {
            name.strip_prefix("aws_").unwrap_or(&name) == *own
                || variables.iter().any(|variable| variable.eq_ignore_ascii_case(&name))
        });
        let Some(&(name, kind, _)) = known else {
            let names: Vec<_> = SETTINGS.iter().map(|setting| setting.0).collect();
            let message = format!("unknown setting {name:?}; use one of {}", names.join(", "));
            return Err(Error::new(ErrorKind::InvalidInput, message));
        };
        check(name, kind, &value)?;
        Ok(self.with(name, value))
    }

    /// The settings given explicitly, secrets included, as [`Options::from_settings`] takes them.
    pub fn settings(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// The address of an S3-compatible server, such as `http://127.0.0.1:9000`.
    pub fn endpoint(self, url: impl Into<String>) -> Self {
        self.with("endpoint", url)
    }

    /// The bucket's region.
    pub fn region(self, region: impl Into<String>) -> Self {
        self.with("region", region)
    }

    /// Fixed S3 keys, in place of AWS's credential chain.
    pub fn keys(self, access_key_id: impl Into<String>, secret: impl Into<String>) -> Self {
        self.with("access_key_id", access_key_id).with("secret_access_key", secret)
    }

    /// With `true`, uses HTTP/2 even over `http://`, where it cannot be negotiated. With `false`,
    /// never uses it. By default it is negotiated over TLS.
    pub fn http2(self, on: bool) -> Self {
        self.with("http2", on.to_string())
    }

    /// Whether to hedge reads: to send a second request when one stalls. On by default.
    pub fn hedge(self, on: bool) -> Self {
        self.with("hedge", on.to_string())
    }

    fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.0.insert(name.to_owned(), value.into());
        self
    }

    /// These options, with the gaps filled from the environment.
    pub(crate) fn or_environment(&self) -> Result<Self> {
        const CREDENTIALS: [&str; 4] =
            ["access_key_id", "secret_access_key", "session_token", "profile"];
        // Never mix credentials: a token from the environment does not fit keys given here.
        let own_credentials = CREDENTIALS.iter().any(|name| self.0.contains_key(*name));
        let mut all = self.clone();
        for &(name, kind, variables) in SETTINGS {
            if self.0.contains_key(name) || own_credentials && CREDENTIALS.contains(&name) {
                continue;
            }
            let found = variables.iter().find_map(|&variable| {
                Some((variable, std::env::var(variable).ok().filter(|value| !value.is_empty())?))
            });
            if let Some((variable, value)) = found {
                check(variable, kind, &value)?;
                all = all.with(name, value);
            }
        }
        Ok(all)
    }

    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub(crate) fn flag(&self, name: &str) -> Option<bool> {
        self.text(name).and_then(parse_flag)
    }

    pub(crate) fn count(&self, name: &str) -> Option<u32> {
        self.text(name).and_then(|text| text.parse().ok())
    }

    pub(crate) fn max_requests(&self) -> usize {
        self.count("max_requests").map_or(DEFAULT_MAX_REQUESTS, |n| MOST_REQUESTS.min(n as usize))
    }

    pub(crate) fn is_anonymous(&self) -> bool {
        self.flag("anonymous") == Some(true)
    }

    pub(crate) fn hedges(&self) -> bool {
        self.flag("hedge").unwrap_or(true)
    }
}

fn parse_flag(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "1" | "true" | "yes" | "on" => Some(true),
        "0" | "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

fn check(name: &str, kind: Value, value: &str) -> Result<()> {
    let wanted = match kind {
        Value::Flag if parse_flag(value).is_none() => "true or false",
        Value::Count if !value.parse::<u32>().is_ok_and(|n| n > 0) => "a whole number above zero",
        _ => return Ok(()),
    };
    Err(Error::new(ErrorKind::InvalidInput, format_args!("{name} must be {wanted}, not {value:?}")))
}

/// Shows names only, since any value may be a secret.
impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}
