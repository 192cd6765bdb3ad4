//! Loads the facts that the access policy needs when an owner, viewer link or contact asks for an
//! incident, and lists the incidents shared with a contact.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Escalation, Sharing, Trigger};
use crate::error::Result;
use crate::policy::{Actor, Hidden, IncidentFacts, Permit, authorize, can};
use crate::services::evidence::Incident;
use crate::services::identity::Profile;
use crate::types::{
    Cursor, DisplayName, IncidentId, LinkId, Page, PageRequest, SharingGrantId, Timestamp,
    Username, WrappedKeyId,
};

/// A record that a request names by its own ID, but that is authorized through its incident.
pub enum Part {
    Grant(SharingGrantId),
    WrappedKey(WrappedKeyId),
    Link(LinkId),
}

#[derive(Serialize, ToSchema)]
pub struct SharedIncident {
    #[serde(flatten)]
    pub incident: Incident,
    pub owner_username: Option<Username>,
    /// The owner's display name, or else their username.
    pub owner_name: Option<String>,
    /// When the incident escalated. Both this and `escalated_by` are `null` if it has not.
    pub escalated_at: Option<Timestamp>,
    pub escalated_by: Option<Trigger>,
    #[serde(skip)]
    pub escalation: Option<Escalation>,
}

/// What a viewer link shows about the incident's owner.
#[derive(Serialize, ToSchema)]
pub struct LinkContext {
    /// The name that the owner chose for this link.
    pub shown_name: Option<DisplayName>,
    pub escalation: Option<Escalation>,
}

impl Sharing {
    /// Returns the ID of the incident that `part` belongs to. For an unknown part, returns a random
    /// ID, so that the request is rejected exactly like one for a nonexistent incident.
    pub async fn incident_of(&self, part: &Part) -> Result<IncidentId> {
        let (sql, id): (_, &str) = match part {
            Part::Grant(id) => ("SELECT incident_id FROM sharing_grants WHERE id = $1", id),
            Part::WrappedKey(id) => ("SELECT incident_id FROM wrapped_keys WHERE id = $1", id),
            Part::Link(id) => ("SELECT incident_id FROM viewer_links WHERE id = $1", id),
        };
        let found =
            sqlx::query_scalar(sql).bind(id).fetch_optional(self.context.store.reader()).await?;
        Ok(found.unwrap_or_else(IncidentId::generate))
    }

    /// Loads an incident's policy facts, including the grants made to `actor` as a trusted contact.
    /// The facts are never cached.
    pub async fn contact_facts(&self, actor: &Actor, id: IncidentId) -> Result<IncidentFacts> {
        let facts = self.evidence.facts(id).await?;
        let shares = sqlx::query_as(
            "SELECT g.id AS grant_id, stream_id, data_class, expires_at,
                 CASE WHEN g.state = 'active' THEN 1 ELSE 0 END AS grant_is_active,
                 CASE WHEN k.state = 'active' THEN 1 ELSE 0 END AS key_is_active,
                 (SELECT count(*) FROM relationships r
                  WHERE r.owner_id = $2 AND r.recipient_id = $3 AND r.state = 'active') AS relationship_is_active
             FROM sharing_grants g JOIN public_keys k ON k.id = public_key_id
             WHERE incident_id = $1 AND k.owner_id = $2 AND k.recipient_id = $3
             ORDER BY g.created_at, g.id",
        )
        .bind(&facts.incident_id)
        .bind(&facts.owner_id)
        .bind(actor.account_id())
        .fetch_all(self.context.store.reader())
        .await?;
        Ok(IncidentFacts { shares: Some(shares), ..facts })
    }

    pub async fn shared_incident(
        &self,
        permit: &Permit<can::ReadMetadata>,
    ) -> Result<SharedIncident> {
        let db = self.context.store.reader();
        let owner = Profile::of(db, permit.owner_id.as_ref().ok_or(Hidden::Incident)?).await?;
        let escalation = Escalation::find(db, &permit.incident_id).await?;
        let (escalated_at, escalated_by) =
            escalation.as_ref().and_then(|it| Some((it.fired_at?, it.plan.trigger))).unzip();
        Ok(SharedIncident {
            incident: self.evidence.incident(permit).await?,
            owner_name: Some(owner.name().to_owned()),
            owner_username: Some(owner.username),
            escalated_at,
            escalated_by,
            escalation,
        })
    }

    pub async fn link_context(&self, permit: &Permit<can::ReadMetadata>) -> Result<LinkContext> {
        let Actor::Viewer(link) = permit.actor() else { return Err(Hidden::Incident.into()) };
        let db = self.context.store.reader();
        let name =
            sqlx::query_scalar("SELECT shown_name FROM viewer_links WHERE id = $1").bind(&link.id);
        Ok(LinkContext {
            shown_name: name.fetch_optional(db).await?.flatten(),
            escalation: Escalation::find(db, &permit.incident_id).await?,
        })
    }

    /// Lists the incidents shared with the caller, newest first. The query finds candidates by
    /// their grants, and the access policy then checks each candidate.
    pub async fn shared_incidents(
        &self,
        permit: &Permit<can::BrowseShared>,
        request: &PageRequest,
    ) -> Result<Page<SharedIncident>> {
        let mut found = Vec::new();
        let mut after = request.cursor.clone();
        while found.len() <= request.limit {
            let candidates: Vec<(Timestamp, IncidentId)> = sqlx::query_as(
                "SELECT created_at, id FROM incidents WHERE (created_at, id) < ($1, $2) AND id IN
                     (SELECT incident_id FROM sharing_grants g JOIN public_keys k ON k.id = public_key_id
                      WHERE recipient_id = $3 AND g.state = 'active')
                 ORDER BY created_at DESC, id DESC LIMIT $4",
            )
            .bind(after.or_latest())
            .bind(&after.text)
            .bind(&permit.account_id)
            .bind(request.rows())
            .fetch_all(self.context.store.reader())
            .await?;
            let Some((created_at, id)) = candidates.last() else { break };
            after = Cursor::created(*created_at, id);
            for (_, id) in candidates {
                let facts = self.contact_facts(permit.actor(), id).await?;
                if let Ok(permit) = authorize(permit.actor(), facts, self.context.now()) {
                    found.push(self.shared_incident(&permit).await?);
                }
            }
        }
        Ok(request.page(found, |it| Cursor::created(it.incident.created_at, &it.incident.id)))
    }
}
