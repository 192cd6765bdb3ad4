//! Opens, lists, renames and closes incidents, and locks an incident for changes.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{Evidence, Metadata};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Ability, Hidden, IncidentFacts, Permit, authorize, can};
use crate::types::{
    AccountId, Cursor, Flag, IdSeed, IncidentId, IncidentMode, Label, Page, PageRequest,
    PublicKeyId, Text, Timestamp, TokenId, text_enum,
};

text_enum! {
    IncidentStatus {
        Open = "open",
        Closed = "closed",
    }
}

text_enum! {
    CaptureProfile {
        AudioVideoLocation = "audio_video_location",
        AudioLocation = "audio_location",
        LocationCheckin = "location_checkin",
        NoteOrAttachment = "note_or_attachment",
        Custom = "custom",
    }
}

text_enum! {
    EscalationPolicy {
        None = "none",
        OnStart = "trusted_contacts_on_start",
        OnMissedCheckin = "trusted_contacts_on_missed_checkin",
        Urgent = "urgent_trusted_contact_alert",
    }
}

text_enum! {
    SharingState {
        Private = "private",
        TrustedContactAccess = "trusted_contact_access",
        PublicLinkCreated = "public_link_created",
        LegalExportCreated = "legal_export_created",
        RevokedOrExpired = "revoked_or_expired",
    }
}

/// `incident_mode`, `capture_profile`, `escalation_policy` and `sharing_state` are labels, and
/// grant no access by themselves.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewIncident {
    /// The incident's ID is derived from this seed, so repeating a seed returns the same incident.
    id_seed: Option<IdSeed>,
    client_label: Option<Label>,
    /// The notes are not encrypted, so the server can read them.
    notes: Option<Text>,
    incident_mode: Option<IncidentMode>,
    capture_profile: Option<CaptureProfile>,
    escalation_policy: Option<EscalationPolicy>,
    sharing_state: Option<SharingState>,
    /// When the recording began, if that was before this request. A later time counts as now.
    started_at: Option<Timestamp>,
    /// A practice alerts the mode's contacts immediately, and is marked as a practice everywhere.
    #[serde(default)]
    practice: bool,
    /// The contact keys that the device has wrapped the media key for. An immediate alert may go out before
    /// those wrapped keys arrive, and promises playback only to these contacts.
    #[serde(default)]
    pub encrypted_for: Vec<PublicKeyId>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct IncidentChange {
    /// The incident's name. `null` removes it.
    client_label: Option<Label>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Incident {
    pub id: IncidentId,
    pub status: IncidentStatus,
    pub client_label: Option<Label>,
    pub incident_mode: Option<IncidentMode>,
    capture_profile: Option<CaptureProfile>,
    escalation_policy: Option<EscalationPolicy>,
    sharing_state: Option<SharingState>,
    pub practice: Flag,
    /// The length of the first audio or video stream so far, by the device's clock.
    pub recorded_seconds: Option<i64>,
    /// When the recording began, by the device's clock. Equal to `created_at` if the device did not say.
    pub started_at: Timestamp,
    /// When the server first heard of the incident, by the server's clock.
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub closed_at: Option<Timestamp>,
}

/// An uploaded file gets no `recorded_seconds`, because its chunks carry the times of the upload.
macro_rules! select_incidents {
    ($rest:literal) => {
        concat!(
            "SELECT id, status, client_label, incident_mode, capture_profile, escalation_policy, sharing_state,
                 practice, coalesce(device_started_at, created_at) AS started_at, created_at, updated_at, closed_at,
                 (SELECT ((SELECT c.ended_at FROM chunks c WHERE c.incident_id = s.incident_id
                               AND c.stream_id = s.id AND c.chunk_index = s.highest_index)
                        - (SELECT c.started_at FROM chunks c WHERE c.incident_id = s.incident_id
                               AND c.stream_id = s.id ORDER BY c.chunk_index LIMIT 1) + 500) / 1000
                  FROM streams s WHERE s.incident_id = incidents.id AND s.media_type IN ('audio', 'video')
                      AND incidents.capture_profile IS DISTINCT FROM 'note_or_attachment'
                  ORDER BY s.created_at, s.id LIMIT 1) AS recorded_seconds
             FROM incidents ",
            $rest
        )
    };
}

impl NewIncident {
    /// Returns an incident that exists only to hold a check-in timer.
    pub fn timer_only(client_label: Option<Label>) -> Self {
        Self {
            client_label,
            incident_mode: Some(IncidentMode::SafetyCheck),
            capture_profile: Some(CaptureProfile::LocationCheckin),
            ..Self::default()
        }
    }
}

impl Incident {
    /// Returns the incident's label, or else its kind.
    pub fn title(&self) -> &str {
        self.client_label.as_deref().filter(|label| !label.is_empty()).unwrap_or(self.kind())
    }

    pub fn kind(&self) -> &'static str {
        match self.incident_mode {
            _ if self.practice.0 => "Practice alert",
            _ if self.is_timer_only() => "Check-in timer",
            Some(mode) => mode.title(),
            None => "Recording",
        }
    }

    pub fn is_timer_only(&self) -> bool {
        self.capture_profile == Some(CaptureProfile::LocationCheckin)
            && self.recorded_seconds.is_none()
    }

    /// Returns when the server first heard of the incident, if that was noticeably after its start.
    pub fn late_arrival(&self) -> Option<Timestamp> {
        Some(self.created_at).filter(|at| self.started_at.until(*at) >= Duration::from_mins(1))
    }

    pub(in crate::services) async fn load(
        db: impl AnyExecutor<'_>,
        id: &IncidentId,
    ) -> Result<Self> {
        let query = sqlx::query_as(select_incidents!("WHERE id = $1"));
        query.bind(id).fetch_optional(db).await?.ok_or_else(|| Hidden::Incident.into())
    }
}

impl Evidence {
    /// Loads the facts that the access policy needs about an incident, without any sharing grants.
    /// A nonexistent incident is reported as having no owner.
    pub async fn facts(&self, id: IncidentId) -> Result<IncidentFacts> {
        let row: Option<(Option<AccountId>, Option<TokenId>, Flag)> = sqlx::query_as(
            "SELECT owner_id, device_id, CASE WHEN deletion_state IS NULL THEN 0 ELSE 1 END
             FROM incidents WHERE id = $1",
        )
        .bind(&id)
        .fetch_optional(self.context.store.reader())
        .await?;
        let (owner_id, device_id, Flag(deleted)) = row.unwrap_or((None, None, Flag(false)));
        Ok(IncidentFacts {
            incident_id: id,
            owner_id,
            device_id,
            deleted,
            stream_id: None,
            shares: None,
        })
    }

    /// Begins a transaction that locks the incident's row, and returns the incident's status. The
    /// lock serializes all changes to an incident, so an upload cannot race with a close or a
    /// deletion.
    pub async fn begin_change<A: Ability<Facts = IncidentFacts>>(
        &self,
        permit: &Permit<A>,
    ) -> Result<(Tx, IncidentStatus)> {
        let mut tx = self.context.store.begin().await?;
        let status = sqlx::query_scalar(
            "UPDATE incidents SET status = status
             WHERE id = $1 AND owner_id = $2 AND deletion_state IS NULL RETURNING status",
        )
        .bind(&permit.incident_id)
        .bind(&permit.owner_id)
        .fetch_optional(tx.db())
        .await?;
        Ok((tx, status.ok_or(Hidden::Incident)?))
    }

    /// Locks the incident in order to add to it. Fails if the incident is closed.
    pub(super) async fn begin_append(&self, permit: &Permit<can::AddEvidence>) -> Result<Tx> {
        let (mut tx, status) = self.begin_change(permit).await?;
        status.check_open()?;
        self.touch(&mut tx, &permit.incident_id, 0).await?;
        Ok(tx)
    }

    /// Locks the incident's row until `tx` ends, and returns the owner. Returns `None` if the incident
    /// does not exist, has no owner or is being deleted.
    pub(in crate::services) async fn lock_incident(
        tx: &mut Tx,
        id: &IncidentId,
    ) -> Result<Option<AccountId>> {
        let lock = sqlx::query_scalar(
            "UPDATE incidents SET status = status WHERE id = $1
             RETURNING CASE WHEN deletion_state IS NULL THEN owner_id END",
        );
        Ok(lock.bind(id).fetch_optional(tx.db()).await?.flatten())
    }

    pub(super) async fn touch(&self, tx: &mut Tx, id: &IncidentId, bytes_added: i64) -> Result<()> {
        sqlx::query(
            "UPDATE incidents SET updated_at = $1, total_bytes = total_bytes + $2 WHERE id = $3",
        )
        .bind(self.context.now())
        .bind(bytes_added)
        .bind(id)
        .execute(tx.db())
        .await?;
        Ok(())
    }

    /// Creates an incident. Also returns whether the incident is new, which is `false` if an
    /// earlier request with the same ID seed already created it.
    pub async fn open_incident(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::OpenIncident>,
        new: NewIncident,
    ) -> Result<(Incident, bool)> {
        let id = new
            .id_seed
            .map_or_else(IncidentId::generate, |seed| seed.incident_id(&permit.account_id));
        let now = self.context.now();
        let inserted = sqlx::query(
"INSERT INTO incidents (id, owner_id, device_id, client_label, notes, incident_mode, capture_profile,
                 escalation_policy, sharing_state, practice, device_started_at, status, created_at, updated_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, 'open', $12, $12) ON CONFLICT DO NOTHING",
).bind(&id)
        .bind(&permit.account_id)
        .bind(permit.actor().token_id())
        .bind(&new.client_label)
        .bind(&new.notes)
        .bind(new.incident_mode)
        .bind(new.capture_profile)
        .bind(new.escalation_policy)
        .bind(new.sharing_state).bind(Flag(new.practice)).bind(new.started_at.map(|at| at.min(now))).bind(now).execute(tx.db()).await?;
        if inserted.rows_affected() == 0 {
            authorize::<can::AddEvidence>(permit.actor(), self.facts(id.clone()).await?, now)?;
            return Ok((Incident::load(tx.db(), &id).await?, false));
        }
        let has_notes = new.notes.as_ref().is_some_and(|notes| !notes.is_empty());
        let kind = if has_notes { Metadata::Notes } else { Metadata::Recording };
        self.charge_metadata(tx, &id, kind, &[new.client_label.as_deref(), new.notes.as_deref()])
            .await?;
        self.context.audit.record(tx, Entry::allowed(permit, Action::IncidentOpen).on(&id)).await?;
        Ok((Incident::load(tx.db(), &id).await?, true))
    }

    /// Lists the caller's incidents, newest first. A capture device sees only the incidents that it
    /// opened.
    pub async fn incidents(
        &self,
        permit: &Permit<can::BrowseEvidence>,
        request: &PageRequest,
    ) -> Result<Page<Incident>> {
        let incidents = sqlx::query_as(select_incidents!(
            "WHERE owner_id = $1 AND ($2 IS NULL OR device_id = $2) AND deletion_state IS NULL
                 AND (created_at, id) < ($3, $4)
             ORDER BY created_at DESC, id DESC LIMIT $5"
        ))
        .bind(&permit.account_id)
        .bind(permit.actor().capture_device())
        .bind(request.cursor.or_latest())
        .bind(&request.cursor.text)
        .bind(request.rows())
        .fetch_all(self.context.store.reader())
        .await?;
        Ok(request.page(incidents, |it: &Incident| Cursor::created(it.created_at, &it.id)))
    }

    pub async fn incident(&self, permit: &Permit<can::ReadMetadata>) -> Result<Incident> {
        self.context.audit.record_batched(Entry::allowed(permit, Action::IncidentRead));
        Incident::load(self.context.store.reader(), &permit.incident_id).await
    }

    pub async fn notes(&self, permit: &Permit<can::ReadPrivate>) -> Result<Option<Text>> {
        self.context.audit.record_batched(Entry::allowed(permit, Action::IncidentRead));
        let notes = sqlx::query_scalar("SELECT notes FROM incidents WHERE id = $1");
        Ok(notes.bind(&permit.incident_id).fetch_one(self.context.store.reader()).await?)
    }

    pub async fn rename(
        &self,
        permit: &Permit<can::ShareIncident>,
        change: IncidentChange,
    ) -> Result<Incident> {
        let (mut tx, _) = self.begin_change(permit).await?;
        let id = &permit.incident_id;
        self.charge_metadata(&mut tx, id, Metadata::Activity, &[change.client_label.as_deref()])
            .await?;
        let rename = sqlx::query("UPDATE incidents SET client_label = $1 WHERE id = $2");
        rename.bind(change.client_label).bind(id).execute(tx.db()).await?;
        let incident = Incident::load(tx.db(), id).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::IncidentRename)).await?;
        Ok(incident)
    }

    /// Closes the incident. Closing an already closed incident has no further effect.
    pub async fn close(&self, permit: &Permit<can::AddEvidence>) -> Result<Incident> {
        let (mut tx, _) = self.begin_change(permit).await?;
        let incident = self.close_in(&mut tx, &permit.incident_id).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::IncidentClose)).await?;
        Ok(incident)
    }

    pub(in crate::services) async fn close_in(
        &self,
        tx: &mut Tx,
        id: &IncidentId,
    ) -> Result<Incident> {
        sqlx::query(
            "UPDATE incidents SET status = 'closed', closed_at = $1, updated_at = $1
             WHERE id = $2 AND status = 'open'",
        )
        .bind(self.context.now())
        .bind(id)
        .execute(tx.db())
        .await?;
        Incident::load(tx.db(), id).await
    }
}

impl IncidentStatus {
    pub(super) fn check_open(self) -> Result<()> {
        match self {
            Self::Open => Ok(()),
            Self::Closed => {
                Err(Error::new(Code::IncidentClosed, "the incident is closed; open a new one"))
            }
        }
    }
}
