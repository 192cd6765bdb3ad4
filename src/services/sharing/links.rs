//! Manages viewer links: secret URLs that let anyone read one incident's summary and bundles.

use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Sharing;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::config::Origin;
use crate::policy::{Actor, Hidden, Link, Permit, can};
use crate::services::evidence::Metadata;
use crate::services::identity::secret::{Hash, Kind};
use crate::services::seal;
use crate::types::{
    Cursor, DisplayName, Expiry, Flag, IncidentId, Label, LinkId, Page, PageRequest, Timestamp,
    given, reveal,
};

const DEFAULT_LIFETIME: Duration = Duration::from_secs(24 * 3600);
const MAX_LINKS: i64 = 1000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewLink {
    label: Option<Label>,
    /// The name by which the link's page refers to the owner. If omitted, the page names nobody.
    shown_name: Option<DisplayName>,
    /// If omitted, the link expires in 24 hours. If `null`, the link never expires.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<Timestamp>)]
    expires_at: Option<Option<Timestamp>>,
    /// Whether the link can also read individual chunks and unfinished streams.
    #[serde(default)]
    live: bool,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct ViewerLink {
    pub token_id: LinkId,
    incident_id: IncidentId,
    pub label: Option<Label>,
    pub shown_name: Option<DisplayName>,
    pub live: Flag,
    pub revoked: Flag,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at")]
    pub expiry: Expiry,
}

#[derive(Serialize, ToSchema)]
pub struct MintedLink {
    /// The link's secret. Both `token` and `url` are returned only when the link is created.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    token: SecretString,
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    pub url: SecretString,
    #[serde(flatten)]
    pub link: ViewerLink,
}

macro_rules! with_link {
    ($before:literal, $after:literal) => {
        concat!(
            $before,
            " id AS token_id, incident_id, label, shown_name, live, created_at, expires_at,
              CASE WHEN revoked_at IS NULL THEN 0 ELSE 1 END AS revoked ",
            $after
        )
    };
}

impl Sharing {
    /// Authenticates a viewer link's token. An unknown, expired or revoked link and a deleted
    /// incident all produce the same error.
    pub async fn open_link(&self, token: &str) -> Result<Actor> {
        let found: Option<(LinkId, IncidentId, Flag)> = sqlx::query_as(
            "SELECT l.id, incident_id, live FROM viewer_links l JOIN incidents i ON i.id = incident_id
             WHERE secret_hash = $1 AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2)
                 AND deletion_state IS NULL",
        )
        .bind(Hash::of(token).column())
        .bind(self.context.now())
        .fetch_optional(self.context.store.reader())
        .await?;
        let (id, incident_id, Flag(live)) = found.ok_or_else(|| {
            Error::new(
                Code::LinkInvalid,
                "this link does not work; ask whoever sent it for a new one",
            )
        })?;
        Ok(Actor::Viewer(seal(Link { id, incident_id, live })))
    }

    pub async fn mint_link(
        &self,
        permit: &Permit<can::ShareIncident>,
        new: NewLink,
        origin: &Origin,
    ) -> Result<MintedLink> {
        let now = self.context.now();
        let expires_at = new.expires_at.unwrap_or(Some(now + DEFAULT_LIFETIME));
        now.check_expiry(expires_at)?;
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        tx.check_row_limit("viewer_links", "incident_id", &permit.incident_id, MAX_LINKS).await?;
        self.evidence
            .charge_metadata(
                &mut tx,
                &permit.incident_id,
                Metadata::Activity,
                &[new.label.as_deref()],
            )
            .await?;
        let token = Kind::ViewerLink.generate();
        let link: ViewerLink = sqlx::query_as(with_link!(
            "INSERT INTO viewer_links
                 (id, incident_id, owner_id, secret_hash, label, live, created_at, expires_at, shown_name)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING",
            ""
        ))
        .bind(LinkId::generate())
        .bind(&permit.incident_id)
        .bind(&permit.owner_id)
        .bind(Hash::of(token.expose_secret()).column())
        .bind(new.label)
        .bind(Flag(new.live))
        .bind(now)
        .bind(expires_at).bind(new.shown_name).fetch_one(tx.db())
        .await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::LinkAdd).detail(&*link.token_id))
            .await?;
        Ok(MintedLink { url: format!("{origin}/i/{}", token.expose_secret()).into(), token, link })
    }

    pub async fn links(
        &self,
        permit: &Permit<can::ReadPrivate>,
        request: &PageRequest,
    ) -> Result<Page<ViewerLink>> {
        let query = sqlx::query_as(with_link!(
            "SELECT",
            "FROM viewer_links WHERE incident_id = $1 AND (created_at, id) > ($2, $3) ORDER BY created_at, id LIMIT $4"
        ))
        .bind(&permit.incident_id);
        let position = |link: &ViewerLink| Cursor::created(link.created_at, &link.token_id);
        self.context.store.page(query, request, position).await
    }

    pub async fn revoke_link(
        &self,
        permit: &Permit<can::ShareIncident>,
        id: &LinkId,
    ) -> Result<ViewerLink> {
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        let link = sqlx::query_as(with_link!(
            "UPDATE viewer_links SET revoked_at = coalesce(revoked_at, $1) WHERE incident_id = $2 AND id = $3 RETURNING",
            ""
        ))
        .bind(self.context.now())
        .bind(&permit.incident_id)
        .bind(id)
        .fetch_optional(tx.db())
        .await?
        .ok_or(Hidden::Incident)?;
        self.context.commit(tx, Entry::allowed(permit, Action::LinkRevoke).detail(&**id)).await?;
        Ok(link)
    }
}
