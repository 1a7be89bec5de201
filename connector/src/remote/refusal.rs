//! Turns an HTTP error response into an [`Error`]. No I/O.

use http::{HeaderMap, Method, StatusCode};

use crate::error::Evidence;
use crate::{Error, ErrorKind};

/// The most characters of a server's message that are quoted.
const MAX_QUOTED: usize = 300;

#[derive(Debug)]
pub(super) struct ErrorReply {
    method: Method,
    status: StatusCode,
    code: String,
    message: String,
    /// Where S3 says that the bucket is.
    pub region: Option<String>,
}

impl ErrorReply {
    pub fn new(method: Method, status: StatusCode, headers: &HeaderMap, body: &str) -> Self {
        let header = |name| Some(headers.get(name)?.to_str().ok()?.to_owned());
        Self {
            method,
            status,
            code: element(body, "Code").or_else(|| header("x-ms-error-code")).unwrap_or_default(),
            message: element(body, "Message").unwrap_or_default(),
            region: header("x-amz-bucket-region").or_else(|| element(body, "Region")),
        }
    }

    pub fn blames_an_expired_token(&self) -> bool {
        matches!(&*self.code, "ExpiredToken" | "TokenRefreshRequired")
    }

    /// Whether a request signed for another region might succeed.
    pub fn may_blame_the_region(&self) -> bool {
        matches!(self.status.as_u16(), 301 | 307 | 400)
    }

    fn words(&self) -> String {
        let status = self.status.as_u16();
        match (&*self.code, self.message.trim_end_matches('.')) {
            ("", _) => format!("the server answered {}", self.status),
            (code, "") => format!("the server answered {status} {code}"),
            (code, message) => format!("the server answered {status} {code} ({message})"),
        }
    }
}

impl From<ErrorReply> for Error {
    fn from(refusal: ErrorReply) -> Self {
        use ErrorKind::{Denied, NoSuchBucket, Other, Throttled, Unavailable, Unsupported};
        let words = refusal.words();
        match (refusal.status.as_u16(), &*refusal.code) {
            (_, "NoSuchBucket" | "ContainerNotFound") => {
                Self::new(NoSuchBucket, "the bucket does not exist; create it, or check the URL and the endpoint")
            }
            (404 | 410, _) if refusal.method != Method::POST => Self::not_found(),
            (304 | 412, _) | (409, "BlobAlreadyExists") => Self::condition_failed(),
            (416, _) => Self::out_of_range(),
            (409 | 429, _) => Self::new(Throttled, words),
            (_, "RequestTimeTooSkewed") => Self::new(Denied, words).hint("check this machine's clock"),
            (403, "AccessDenied" | "") if refusal.method == Method::GET => Self::new(Denied, words)
                .hint("either the credentials may not read it, or it does not exist and they may not list the bucket")
                .with(Evidence::DeniedOrMissing),
            (401 | 403, _) | (400, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => {
                Self::new(Denied, words).hint("check the credentials and what they are allowed")
            }
            (501, _) => Self::new(Unsupported, words),
            // No provider promises that a write answered with a 5xx has not landed.
            (503, "SlowDown" | "ServerBusy") => Self::in_doubt(Throttled, words),
            (408 | 500.., _) | (400, "RequestTimeout" | "IncompleteBody" | "XAmzContentSHA256Mismatch") => {
                Self::in_doubt(Unavailable, words)
            }
            (300..400, _) => Self::new(Other, words).hint("check the endpoint and the region"),
            _ => Self::new(Other, words),
        }
    }
}

/// The first line of an element of an XML error document, safe to print. Only chosen elements are
/// quoted, because others echo the request's token and signature.
fn element(xml: &str, name: &str) -> Option<String> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    let text = rest.chars().take_while(|&c| c != '<' && !c.is_control());
    Some(text.take(MAX_QUOTED).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(status: u16, body: &str) -> Error {
        ErrorReply::new(Method::PUT, status.try_into().unwrap(), &HeaderMap::new(), body).into()
    }

    #[test]
    fn only_a_refusal_that_proves_it_says_that_a_write_did_not_land() {
        for (status, code, evidence) in [
            (412, "PreconditionFailed", Evidence::ConditionFailed),
            (409, "BlobAlreadyExists", Evidence::ConditionFailed),
            (409, "ConditionalRequestConflict", Evidence::NoEffect),
            (429, "", Evidence::NoEffect),
            (403, "AccessDenied", Evidence::NoEffect),
            (400, "RequestTimeout", Evidence::None),
            (500, "InternalError", Evidence::None),
            (502, "", Evidence::None),
            (503, "SlowDown", Evidence::None),
        ] {
            assert_eq!(
                judge(status, &format!("<Code>{code}</Code>")).evidence,
                evidence,
                "{status} {code}"
            );
        }
    }

    #[test]
    fn a_message_repeats_no_token_and_no_control_character() {
        let body =
            "<Code>InvalidToken</Code><Message>Bad\x1b[2J</Message><Token-0>secret</Token-0>";
        assert_eq!(
            judge(400, body).to_string(),
            "the server answered 400 InvalidToken (Bad); check the credentials and what they are allowed"
        );
    }
}
