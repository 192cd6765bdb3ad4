//! A tag's history, which anyone who may see the repository can read from the audit log.

use super::{Action, Audit};
use crate::error::Result;
use crate::policy::{Facts, Permit, can};
use crate::types::{Digest, Tag, Timestamp};

const MAX_EVENTS: i64 = 20;

pub struct TagEvent {
    pub at: Timestamp,
    pub change: TagChange,
    /// `None` for the server itself and for a host command.
    pub by: Option<String>,
}

pub enum TagChange {
    Pushed(Digest),
    Imported(Digest),
    Deleted,
    /// Removed by a retention rule.
    Expired,
}

impl Audit {
    pub async fn tag_history(
        &self,
        permit: &Permit<can::ViewRepository>,
        tag: &Tag,
    ) -> Result<Vec<TagEvent>> {
        let rows = sqlx::query_as(
            "SELECT at, action, actor_name, detail FROM audit_entries
             WHERE resource_id = $1 AND image_tag = $2 AND outcome = 'allowed' ORDER BY at DESC, id DESC LIMIT $3",
        );
        let rows = rows
            .bind(permit.resource_id())
            .bind(tag)
            .bind(MAX_EVENTS)
            .fetch_all(self.store.reader());
        Ok(rows.await?.into_iter().filter_map(event).collect())
    }
}

fn event(
    (at, action, by, detail): (Timestamp, String, Option<String>, Option<String>),
) -> Option<TagEvent> {
    let digest = || detail.as_ref()?.rsplit_once('@')?.1.parse().ok();
    let change = match action.parse().ok()? {
        Action::ManifestPush => TagChange::Pushed(digest()?),
        Action::TagImport => TagChange::Imported(digest()?),
        Action::ManifestDelete => TagChange::Deleted,
        Action::ManifestExpire => TagChange::Expired,
        _ => return None,
    };
    Some(TagEvent { at, change, by })
}
