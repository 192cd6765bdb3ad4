//! Reads and writes a user's records at their PDS, using an OAuth grant.

use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Grant, OAuth};
use crate::error::{Error, Result};
use crate::protocol::atproto::{AtUri, RecordKey};

#[derive(Clone, Copy)]
pub enum Request<'a> {
    /// Fetches a record by collection and key. The result is null if the record does not exist.
    Get(&'a str, &'a RecordKey),
    Put(&'a str, &'a RecordKey, &'a Value),
    Delete(&'a str, &'a RecordKey),
    /// Uploads a blob with the given media type. The result is a blob reference for use in a
    /// record.
    Upload(&'a str, &'a [u8]),
}

pub enum Outcome {
    Done(Value),
    /// The PDS no longer accepts the access token.
    Unauthorized(Error),
    /// The PDS rejected the content as invalid or too large, so a retry cannot succeed.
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
        let answer = self
            .send(method, &url, &grant.key, Some(&grant.access_token), || Ok(body.clone()))
            .await?;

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
                // Purser could never delete a record that the PDS stored under a different URI.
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
