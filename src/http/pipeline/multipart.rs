//! Streams a `multipart/form-data` body. The parser buffers all input that it has not yet parsed,
//! so it is fed one piece at a time, and the request fails if too much input yields no output.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::extract::{FromRequest, Request};
use axum::http::header::CONTENT_TYPE;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Web;
use super::body::Streamed;
use crate::error::{Code, Error, Result};
use crate::platform::blobs::Incoming;

const MAX_UNPARSED: usize = 2 << 20;
const MAX_TEXT: usize = 4096;

pub struct Multipart {
    parser: multer::Multipart<'static>,
    unparsed: Arc<AtomicUsize>,
}

pub struct Field {
    field: multer::Field<'static>,
    unparsed: Arc<AtomicUsize>,
}

impl FromRequest<Web> for Multipart {
    type Rejection = Error;

    async fn from_request(request: Request, web: &Web) -> Result<Self> {
        let content_type =
            request.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let boundary = content_type.and_then(|value| multer::parse_boundary(value).ok());
        let boundary =
            boundary.ok_or_else(|| malformed("send it as that, with a boundary (curl -F does)"))?;

        let Streamed(body) = Streamed::from_request(request, web).await?;
        let unparsed = Arc::new(AtomicUsize::new(0));
        let body = stream::try_unfold((body, unparsed.clone()), async |(mut body, unparsed)| {
            // Yield before every read, including the one that finds the end. The parser reads while
            // input is ready, and reports an incomplete body if it gets the first boundary and the
            // end in one run.
            tokio::task::yield_now().await;
            let Some(part) = body.try_next().await? else { return Ok(None) };
            if unparsed.fetch_add(part.len(), Relaxed) > MAX_UNPARSED {
                return Err(malformed("no boundary was found"));
            }
            Ok(Some((part, (body, unparsed))))
        });
        Ok(Self { parser: multer::Multipart::new(body, boundary), unparsed })
    }
}

impl Multipart {
    pub async fn next_field(&mut self) -> Result<Option<Field>> {
        let field = self.parser.next_field().await.map_err(convert_error)?;
        Ok(field.map(|field| Field { field, unparsed: self.unparsed.clone() }))
    }
}

impl Field {
    pub fn name(&self) -> &str {
        self.field.name().unwrap_or_default()
    }

    pub fn into_stream(self) -> Incoming {
        let Self { field, unparsed } = self;
        field.map_err(convert_error).inspect_ok(move |_| unparsed.store(0, Relaxed)).boxed()
    }

    pub async fn text(self) -> Result<String> {
        let (mut parts, mut text) = (self.into_stream(), Vec::new());
        while let Some(part) = parts.try_next().await? {
            text.extend_from_slice(&part);
            if text.len() > MAX_TEXT {
                return Err(malformed("a field other than the file is longer than 4 KiB"));
            }
        }
        let text = String::from_utf8(text).map_err(|_| malformed("a field is not UTF-8"))?;
        Ok(text.trim_start_matches('\u{feff}').trim().to_owned())
    }
}

fn convert_error(error: multer::Error) -> Error {
    match error {
        multer::Error::StreamReadFailed(cause) => {
            cause.downcast().map_or_else(Error::internal, |own| *own)
        }
        multer::Error::IncompleteStream | multer::Error::IncompleteFieldData { .. } => {
            malformed("it ends before its closing boundary")
        }
        _ => malformed("a field's headers cannot be read"),
    }
}

fn malformed(why: &str) -> Error {
    Error::new(Code::InvalidMultipart, format!("the body is not multipart/form-data: {why}"))
}
