//! Manages sharing grants. A grant gives one contact access to an incident, or to one of its
//! streams, and is tied to one of that contact's public keys.

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{Escalation, KeyState, PublicKey, Sharing, contacts_lock};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{DataClass, Permit, can};
use crate::services::evidence::Metadata;
use crate::services::evidence::Stream;
use crate::types::{
    AccountId, ContactId, Cursor, Expiry, IncidentId, Page, PageRequest, PublicKeyId,
    SharingGrantId, StreamId, Timestamp, Username, text_enum,
};

const MAX_GRANTS: i64 = 1000;

text_enum! {
    GrantState {
        /// Wrapped keys can be stored for the grant, but the contact has no access yet.
        Dormant = "dormant",
        Active = "active",
        Expired = "expired",
        Revoked = "revoked",
        /// The contact's public key that the grant is tied to was replaced.
        Superseded = "superseded",
    }
}

text_enum! {
    Activation {
        Immediate = "immediate",
        OnEscalation = "on_escalation",
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSharingGrant {
    contact_id: ContactId,
    /// Defaults to the contact's newest active key.
    contact_public_key_id: Option<PublicKeyId>,
    /// Limits the grant to one stream. If omitted, the grant covers the whole incident.
    stream_id: Option<StreamId>,
    /// Defaults to `metadata_ciphertext`.
    data_class: Option<DataClass>,
    expires_at: Option<Timestamp>,
    /// Defaults to `immediate`.
    activation: Option<Activation>,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct SharingGrant {
    pub grant_id: SharingGrantId,
    incident_id: IncidentId,
    pub stream_id: Option<StreamId>,
    contact_id: ContactId,
    contact_public_key_id: PublicKeyId,
    /// The account that the contact's key is bound to. Hidden from capture devices.
    pub recipient_username: Option<Username>,
    pub key_state: KeyState,
    pub data_class: DataClass,
    activation: Activation,
    pub grant_state: GrantState,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at")]
    pub expiry: Expiry,
}

/// Selects the grants on the incident `$1`, with each grant's state computed for the time `$2`.
macro_rules! select_grants {
    ($rest:literal) => {
        concat!(
            "SELECT g.id AS grant_id, incident_id, stream_id, contact_id, k.id AS contact_public_key_id,
                 (SELECT username FROM accounts WHERE id = k.recipient_id) AS recipient_username,
                 k.state AS key_state, data_class, activation, g.created_at, expires_at,
                 CASE WHEN g.state = 'revoked' THEN 'revoked' WHEN expires_at <= $2 THEN 'expired'
                      WHEN k.state = 'replaced' THEN 'superseded' ELSE g.state END AS grant_state
             FROM sharing_grants g JOIN public_keys k ON k.id = public_key_id WHERE incident_id = $1 ",
            $rest
        )
    };
}

impl NewSharingGrant {
    /// Returns a grant of the whole incident that activates on escalation and never expires.
    pub(super) fn dormant(contact_id: ContactId) -> Self {
        Self {
            contact_id,
            contact_public_key_id: None,
            stream_id: None,
            data_class: None,
            expires_at: None,
            activation: Some(Activation::OnEscalation),
        }
    }
}

impl SharingGrant {
    /// Hides the recipient's name from capture devices, so that someone who takes the owner's phone
    /// cannot learn who the owner's contacts are.
    fn redacted_for(mut self, permit: &Permit<can::ReadGrants>) -> Self {
        self.recipient_username.take_if(|_| permit.actor().capture_device().is_some());
        self
    }
}

impl Sharing {
    pub(super) async fn load_grant(
        &self,
        db: impl AnyExecutor<'_>,
        incident_id: &IncidentId,
        id: &SharingGrantId,
    ) -> Result<SharingGrant> {
        let query = sqlx::query_as(select_grants!("AND g.id = $3"))
            .bind(incident_id)
            .bind(self.context.now());
        query.bind(id).fetch_optional(db).await?.ok_or_else(|| Error::not_found("grant"))
    }

    pub async fn grant(
        &self,
        permit: &Permit<can::ShareIncident>,
        new: NewSharingGrant,
    ) -> Result<SharingGrant> {
        self.context.now().check_expiry(new.expires_at)?;
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        let (owner_id, incident_id) = (permit.owner_id.as_ref(), &permit.incident_id);
        tx.lock(&contacts_lock(permit.owner_id.as_deref().unwrap_or_default())).await?;
        tx.check_row_limit("sharing_grants", "incident_id", incident_id, MAX_GRANTS).await?;
        self.evidence.charge_metadata(&mut tx, incident_id, Metadata::Activity, &[]).await?;
        let is_on_escalation = new.activation == Some(Activation::OnEscalation);
        let id = self.insert_grant(&mut tx, owner_id, incident_id, new).await?;
        if let Some(owner_id) = owner_id.filter(|_| is_on_escalation) {
            self.activate_if_escalated(&mut tx, owner_id, incident_id, &id).await?;
        }
        let grant = self.load_grant(tx.db(), incident_id, &id).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::ShareAdd).detail(&*id)).await?;
        Ok(grant)
    }

    /// If the incident has already escalated, activates a new dormant grant and alerts any contact
    /// who gains access. The grant would otherwise stay dormant forever.
    async fn activate_if_escalated(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        incident_id: &IncidentId,
        id: &SharingGrantId,
    ) -> Result<()> {
        let Some(fired) =
            Escalation::find(tx.db(), incident_id).await?.filter(|it| it.fired_at.is_some())
        else {
            return Ok(());
        };
        let already_alerted = self.contacts_with_access(tx, incident_id).await?;
        sqlx::query("UPDATE sharing_grants SET state = 'active' WHERE id = $1")
            .bind(id)
            .execute(tx.db())
            .await?;
        let mut to_alert = self.contacts_with_access(tx, incident_id).await?;
        to_alert.retain(|contact| !already_alerted.contains(contact));
        self.alert(tx, owner_id, &fired, &to_alert).await.map(drop)
    }

    /// Inserts a grant. The caller must hold the owner's [`contacts_lock`].
    pub(super) async fn insert_grant(
        &self,
        tx: &mut Tx,
        owner_id: Option<&AccountId>,
        incident_id: &IncidentId,
        new: NewSharingGrant,
    ) -> Result<SharingGrantId> {
        if let Some(stream_id) = &new.stream_id {
            Stream::load(tx.db(), incident_id, stream_id).await?;
        }
        let wanted = new.contact_public_key_id.as_ref();
        let key = PublicKey::active_of_contact(tx, owner_id, &new.contact_id, wanted).await?;
        let (id, activation) =
            (SharingGrantId::generate(), new.activation.unwrap_or(Activation::Immediate));
        sqlx::query(
            "INSERT INTO sharing_grants
                 (id, incident_id, stream_id, public_key_id, data_class, activation, state, created_at, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)",
        )
        .bind(&id)
        .bind(incident_id)
        .bind(new.stream_id)
        .bind(key.public_key_id)
        .bind(new.data_class.unwrap_or(DataClass::Both))
        .bind(activation)
        .bind(if activation == Activation::Immediate { GrantState::Active } else { GrantState::Dormant })
        .bind(self.context.now())
        .bind(new.expires_at)
        .execute(tx.db())
        .await?;
        Ok(id)
    }

    pub async fn grants(
        &self,
        permit: &Permit<can::ReadGrants>,
        request: &PageRequest,
    ) -> Result<Page<SharingGrant>> {
        let query = sqlx::query_as(select_grants!(
            "AND (g.created_at, g.id) > ($3, $4) ORDER BY g.created_at, g.id LIMIT $5"
        ))
        .bind(&permit.incident_id)
        .bind(self.context.now());
        let position = |it: &SharingGrant| Cursor::created(it.created_at, &it.grant_id);
        Ok(self
            .context
            .store
            .page(query, request, position)
            .await?
            .map(|grant| grant.redacted_for(permit)))
    }

    pub async fn one_grant(
        &self,
        permit: &Permit<can::ReadGrants>,
        id: &SharingGrantId,
    ) -> Result<SharingGrant> {
        Ok(self
            .load_grant(self.context.store.reader(), &permit.incident_id, id)
            .await?
            .redacted_for(permit))
    }

    /// Revokes a grant. The contact loses access, but keeps anything already downloaded.
    pub async fn revoke_grant(
        &self,
        permit: &Permit<can::ShareIncident>,
        id: &SharingGrantId,
    ) -> Result<SharingGrant> {
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        self.authorize_timer_weakening(&mut tx, permit.actor(), Some(&permit.incident_id)).await?;
        sqlx::query(
            "UPDATE sharing_grants SET state = 'revoked' WHERE incident_id = $1 AND id = $2",
        )
        .bind(&permit.incident_id)
        .bind(id)
        .execute(tx.db())
        .await?;
        let grant = self.load_grant(tx.db(), &permit.incident_id, id).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::ShareRevoke).detail(&**id)).await?;
        Ok(grant)
    }
}
