//! Responses from other servers, and the errors that describe their failures.

use std::error::Error as _;

use bytes::Bytes;
use bytesize::ByteSize;
use reqwest::StatusCode;
use reqwest::header::HeaderMap;
use serde::de::DeserializeOwned;
use url::Url;

use crate::error::{Code, Error, Result};
use crate::types::json;

/// A response whose body has not been read yet.
pub struct StreamedAnswer(pub(super) reqwest::Response);

/// A response whose body is in memory.
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    url: Url,
}

impl StreamedAnswer {
    /// Returns the next part of the body, or `None` at the end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        self.0.chunk().await.map_err(|cause| transport_failure(self.0.url(), &cause))
    }

    /// Reads the whole body. Fails as soon as the body exceeds `limit` bytes.
    pub async fn buffer(mut self, limit: usize) -> Result<Answer> {
        let (url, mut body) = (self.0.url().clone(), Vec::new());
        while let Some(part) = self.chunk().await? {
            if body.len() + part.len() > limit {
                return Err(failure(
                    &url,
                    &format!("sent an answer of more than {:.0}", ByteSize(limit as u64)),
                ));
            }
            body.extend_from_slice(&part);
        }
        Ok(Answer {
            status: self.0.status(),
            headers: std::mem::take(self.0.headers_mut()),
            body,
            url,
        })
    }
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Parses the body as JSON. Fails if the status is not a success.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        if !self.status.is_success() {
            return Err(self.refusal());
        }
        json::parse(&self.body)
            .map_err(|why| self.failure("sent an answer that makes no sense").caused_by(why))
    }

    /// Returns the `error` field of an OAuth or XRPC error. The description is ignored, because it is
    /// untrusted free text.
    pub fn error_name(&self) -> Option<String> {
        let body: serde_json::Value = serde_json::from_slice(&self.body).ok()?;
        body.get("error")?.as_str().filter(|name| is_error_name(name)).map(str::to_owned)
    }

    pub fn refusal(&self) -> Error {
        let name = self.error_name().map(|name| format!(" ({name})")).unwrap_or_default();
        self.failure(&format!("answered {}{name}", self.status.as_u16()))
    }

    pub fn failure(&self, what: &str) -> Error {
        failure(&self.url, what)
    }
}

pub fn is_error_name(text: &str) -> bool {
    text.len() <= 40 && text.bytes().all(|b| b.is_ascii_alphabetic() || b == b'_')
}

/// Builds an error that names the host but not the rest of the URL, which could contain a secret.
pub fn failure(url: &Url, what: &str) -> Error {
    let host: String = url.host_str().unwrap_or("that server").chars().take(253).collect();
    Error::new(Code::UpstreamFailed, format!("{host} {what}"))
}

pub(super) fn transport_failure(url: &Url, cause: &reqwest::Error) -> Error {
    let what = if cause.is_timeout() { "took too long to answer" } else { "cannot be reached" };
    // Keep only the innermost error, because the outer errors contain the whole URL.
    let innermost = std::iter::successors(cause.source(), |it| (*it).source()).last();
    failure(url, what).caused_by(innermost.map(ToString::to_string).unwrap_or_default())
}
