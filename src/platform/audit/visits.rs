//! The part of the audit log that an incident's owner may read: who else accessed the incident.

use serde::Serialize;
use utoipa::ToSchema;

use super::Audit;
use super::tally::Due;
use crate::error::Result;
use crate::policy::{Permit, can};
use crate::types::{Cursor, Page, PageRequest, Timestamp};

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Visit {
    #[serde(skip)]
    id: i64,
    pub at: Timestamp,
    pub action: String,
    /// An account's or a viewer link's ID.
    pub actor_id: String,
    pub actor_name: Option<String>,
    /// The sharing grant or link that let them in.
    pub grant_id: Option<String>,
    pub count: i64,
}

impl Audit {
    /// Lists other people's reads of an incident, newest first.
    pub async fn visits(
        &self,
        permit: &Permit<can::ReadPrivate>,
        request: &PageRequest,
    ) -> Result<Page<Visit>> {
        self.write_counts(Due::ForResource(&permit.incident_id)).await?;
        let visits = sqlx::query_as(
            "SELECT id, at, action, actor_id, actor_name, grant_id, count FROM audit_entries
             WHERE resource_id = $1 AND outcome = 'allowed' AND actor_id <> $2 AND id < $3
                 AND action IN ('incident.read', 'checkin.read', 'bundle.read', 'chunk.read', 'wrapped_key.read',
                     'break_glass.release')
             ORDER BY id DESC LIMIT $4",
        )
        .bind(&permit.incident_id)
        .bind(&permit.owner_id)
        .bind(request.cursor.or_latest())
        .bind(request.rows())
        .fetch_all(self.store.reader())
        .await?;
        Ok(request.page(visits, |visit: &Visit| Cursor::numbered(visit.id)))
    }
}
