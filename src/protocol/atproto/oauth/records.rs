//! Reading and writing a person's records at their PDS.

use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Grant, OAuth};
use crate::error::{Error, Result};
use crate::protocol::atproto::{AtUri, RecordKey};

#[derive(Clone, Copy)]
pub enum Request<'a> {
    /// Gives the record, or null.
    Get(&'a str, &'a RecordKey),
    Put(&'a str, &'a RecordKey, &'a Value),
    Delete(&'a str, &'a RecordKey),
    /// Takes a media type, and gives the reference to put in a record.
    Upload(&'a str, &'a [u8]),
}

pub enum Outcome {
    Done(Value),
    /// The access token is no longer taken.
    Unauthorized(Error),
    /// The PDS will never take this content.
    Unfit(Error),
}

#[derive(Deserialize)]
struct Reply {
    uri: Option<AtUri>,
    #[serde(default, alias = "blob")]
    value: Value,
}

impl OAuth {
    pub async fn call(&self, grant: &Grant, request: Request<'_>) -> Result<Outcome> {
        let repo = &grant.did;
        let json = |body: Value| Some(("application/json", body.to_string().into_bytes()));
        let (name, body) = match request {
            Request::Get(..) => ("getRecord", None),
            Request::Put(collection, rkey, record) => (
                "putRecord",
                json(
                    json!({"repo": repo, "collection": collection, "rkey": rkey, "record": record}),
                ),
            ),
            Request::Delete(collection, rkey) => (
                "deleteRecord",
                json(json!({"repo": repo, "collection": collection, "rkey": rkey})),
            ),
            Request::Upload(media_type, content) => {
                ("uploadBlob", Some((media_type, content.to_vec())))
            }
        };
        let mut url =
            grant.pds.join(&format!("/xrpc/com.atproto.repo.{name}")).map_err(Error::internal)?;
        if let Request::Get(collection, rkey) = request {
            url.query_pairs_mut().extend_pairs([
                ("repo", &**repo),
                ("collection", collection),
                ("rkey", rkey),
            ]);
        }
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let fill = |request: RequestBuilder| match &body {
            Some((media_type, content)) => {
                request.header(CONTENT_TYPE, *media_type).body(content.clone())
            }
            None => request,
        };
        let answer = self.send(method, &url, &grant.key, Some(&grant.access_token), fill).await?;

        let is_write = matches!(request, Request::Put(..) | Request::Upload(..));
        match (answer.status.as_u16(), answer.error_name().as_deref()) {
            (401, _) | (400, Some("ExpiredToken" | "InvalidToken")) => {
                Ok(Outcome::Unauthorized(self.refusal(&answer)))
            }
            (400 | 404, Some("RecordNotFound")) => Ok(Outcome::Done(Value::Null)),
            (413, _) | (400, Some("InvalidRecord" | "InvalidMimeType" | "BlobTooLarge"))
                if is_write =>
            {
                Ok(Outcome::Unfit(answer.refusal()))
            }
            (200, _) if matches!(request, Request::Delete(..)) => Ok(Outcome::Done(Value::Null)),
            _ => match (self.success(&answer)?, request) {
                // It could not be removed again from anywhere else.
                (Reply { uri, .. }, Request::Put(collection, rkey, _))
                    if uri != Some(AtUri::of(repo, collection, rkey)) =>
                {
                    Err(answer.failure("did not put the record where it was asked to"))
                }
                (Reply { value, .. }, _) => Ok(Outcome::Done(value)),
            },
        }
    }
}
