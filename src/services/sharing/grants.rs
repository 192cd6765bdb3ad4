//! A sharing grant gives one contact, by one key, an incident or one stream of it.

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{Escalation, KeyState, PublicKey, Sharing, contacts_lock};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{DataClass, Permit, can};
use crate::services::evidence::Stream;
use crate::types::{
    AccountId, ContactId, Cursor, Expiry, IncidentId, Page, PageRequest, PublicKeyId,
    SharingGrantId, StreamId, Timestamp, Username, text_enum,
};

const MAX_GRANTS: i64 = 1000;

text_enum! {
    GrantState {
        /// It takes wrapped keys, and delivers nothing.
        Dormant = "dormant",
        Active = "active",
        Expired = "expired",
        Revoked = "revoked",
        /// Its key was replaced.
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
    /// The contact's newest active key if left out.
    contact_public_key_id: Option<PublicKeyId>,
    /// The whole incident if left out.
    stream_id: Option<StreamId>,
    /// `metadata_ciphertext` if left out.
    data_class: Option<DataClass>,
    expires_at: Option<Timestamp>,
    /// `immediate` if left out.
    activation: Option<Activation>,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct SharingGrant {
    pub grant_id: SharingGrantId,
    incident_id: IncidentId,
    pub stream_id: Option<StreamId>,
    contact_id: ContactId,
    contact_public_key_id: PublicKeyId,
    /// The account that the key is bound to. A capture device is not told.
    pub recipient_username: Option<Username>,
    pub key_state: KeyState,
    pub data_class: DataClass,
    activation: Activation,
    pub grant_state: GrantState,
    pub created_at: Timestamp,
    #[serde(flatten)]
    #[sqlx(rename = "expires_at", try_from = "Option<Timestamp>")]
    pub expiry: Expiry,
}

/// The grants on the incident `$1`, as they stand at the time `$2`.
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
    /// Everything, for good, once the incident escalates.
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
    /// Whoever takes the phone must not learn from it whom its owner trusts.
    fn seen_by(mut self, permit: &Permit<can::ReadGrants>) -> Self {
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
        tx.check_room("sharing_grants", "incident_id", incident_id, MAX_GRANTS).await?;
        let waits = new.activation == Some(Activation::OnEscalation);
        let id = self.insert_grant(&mut tx, owner_id, incident_id, new).await?;
        if let Some(owner_id) = owner_id.filter(|_| waits) {
            self.wake_if_fired(&mut tx, owner_id, incident_id, &id).await?;
        }
        let grant = self.load_grant(tx.db(), incident_id, &id).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::ShareAdd).detail(&*id)).await?;
        Ok(grant)
    }

    /// A grant that came too late to be woken with the others would otherwise sleep for ever.
    async fn wake_if_fired(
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
        let told = self.audience(tx, incident_id).await?;
        sqlx::query("UPDATE sharing_grants SET state = 'active' WHERE id = $1")
            .bind(id)
            .execute(tx.db())
            .await?;
        let mut untold = self.audience(tx, incident_id).await?;
        untold.retain(|contact| !told.contains(contact));
        self.alert(tx, owner_id, &fired, &untold).await.map(drop)
    }

    /// Under the lock on the owner's contacts.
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
            .map(|grant| grant.seen_by(permit)))
    }

    pub async fn one_grant(
        &self,
        permit: &Permit<can::ReadGrants>,
        id: &SharingGrantId,
    ) -> Result<SharingGrant> {
        Ok(self
            .load_grant(self.context.store.reader(), &permit.incident_id, id)
            .await?
            .seen_by(permit))
    }

    /// Stops future delivery. It cannot take back what was downloaded.
    pub async fn revoke_grant(
        &self,
        permit: &Permit<can::ShareIncident>,
        id: &SharingGrantId,
    ) -> Result<SharingGrant> {
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        self.guard_timers(&mut tx, permit.actor(), Some(&permit.incident_id)).await?;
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
