//! Lists a repository's tags, and a manifest's referrers (the manifests that name it as `subject`).

use serde::Serialize;
use serde_json::value::RawValue;

use super::{MAX_MANIFEST_SIZE, Reference, Registry};
use crate::error::Result;
use crate::policy::{Permit, can};
use crate::protocol::oci::manifest;
use crate::services::hold::Hold;
use crate::types::{Cursor, Digest, Page, PageRequest, Tag};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Referrer {
    media_type: &'static str,
    digest: Digest,
    size: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    artifact_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    annotations: Option<Box<RawValue>>,
}

impl Registry {
    pub async fn tags(
        &self,
        permit: &Permit<can::Pull>,
        request: &PageRequest,
    ) -> Result<Page<Tag>> {
        let tags = sqlx::query_scalar(
            "SELECT name FROM tags WHERE repository_id = $1 AND name > $2 ORDER BY name LIMIT $3",
        )
        .bind(Hold::existing(permit)?)
        .bind(&request.cursor.text)
        .bind(request.rows())
        .fetch_all(self.context.store.reader())
        .await?;
        Ok(request.page(tags, |tag: &Tag| Cursor::named(tag)))
    }

    /// Lists the manifests whose `subject` is the given digest. A page ends early if its
    /// annotations could make the response larger than the maximum manifest size that clients
    /// accept.
    pub async fn referrers(
        &self,
        permit: &Permit<can::Pull>,
        subject: &Digest,
        artifact_type: Option<&str>,
        request: &PageRequest,
    ) -> Result<Page<Referrer>> {
        let mut page = Page { items: Vec::<Referrer>::new(), next: None };
        // Return an empty list for an unknown repository, because clients take a 404 to mean that
        // the registry does not support the referrers API.
        let Some(repository) = &permit.repository else { return Ok(page) };
        let found: Vec<(Digest, i64)> = sqlx::query_as(
            "SELECT digest, length(content) FROM manifests
             WHERE repository_id = $1 AND subject = $2 AND digest > $3
                 AND ($4 IS NULL OR artifact_type = $4)
             ORDER BY digest LIMIT $5",
        )
        .bind(&repository.id)
        .bind(subject)
        .bind(&request.cursor.text)
        .bind(artifact_type)
        .bind(request.rows())
        .fetch_all(self.context.store.reader())
        .await?;

        let (mut total, mut last) = (0, None);
        for (position, (digest, size)) in found.into_iter().enumerate() {
            total += size.unsigned_abs();
            if position == request.limit || (position > 0 && total > MAX_MANIFEST_SIZE as u64) {
                page.next = last;
                break;
            }
            last = Some(Cursor::named(&digest));
            let reference = Reference::Digest(digest.clone());
            if let Some(manifest) = self.load_manifest(&repository.id, &reference).await? {
                let parsed = manifest::parse(&manifest.content, Some(&manifest.media_type))?;
                page.items.push(Referrer {
                    media_type: parsed.media_type,
                    digest,
                    size: manifest.content.len(),
                    artifact_type: parsed.artifact_type,
                    annotations: parsed.annotations,
                });
            }
        }
        Ok(page)
    }
}
