//! Manages sharing grants. A grant gives one contact access to an incident, or to one of its
//! streams, and is tied to one of that contact's public keys.

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{Escalation, KeyState, PublicKey, Sharing, contacts_lock};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::{DataClass, Hidden, Permit, can};
use crate::services::evidence::Metadata;
use crate::services::evidence::Stream;
use crate::services::identity::Profile;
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
    /// Whether the grant replaces all of the contact's grants on the incident. Otherwise it replaces only
    /// one that differs in nothing but its expiry.
    #[serde(default)]
    replace: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GrantRevocation {
    /// Whether to revoke the contact's other grants on the incident too.
    #[serde(default)]
    pub all_of_contact: bool,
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
    /// That account's display name, or else its username. Hidden from capture devices.
    pub recipient_name: Option<String>,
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
                 (SELECT coalesce(display_name, username) FROM accounts WHERE id = k.recipient_id) AS recipient_name,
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
            replace: false,
        }
    }
}

impl SharingGrant {
    pub fn is_live(&self) -> bool {
        matches!(self.grant_state, GrantState::Active | GrantState::Dormant)
    }

    /// Hides the recipient's name from capture devices, so that someone who takes the owner's phone
    /// cannot learn who the owner's contacts are.
    fn redacted_for(mut self, permit: &Permit<can::ReadGrants>) -> Self {
        if permit.actor().capture_device().is_some() {
            (self.recipient_username, self.recipient_name) = (None, None);
        }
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
        let (owner_id, incident_id) =
            (permit.owner_id.as_ref().ok_or(Hidden::Incident)?, &permit.incident_id);
        tx.lock(&contacts_lock(owner_id)).await?;
        tx.check_row_limit("sharing_grants", "incident_id", incident_id, MAX_GRANTS).await?;
        self.evidence.charge_metadata(&mut tx, incident_id, Metadata::Activity, &[]).await?;
        let had_access = self.contacts_with_access(&mut tx, incident_id).await?;
        let replaces_all = new.replace;
        let id = self.insert_grant(&mut tx, owner_id, incident_id, new).await?;
        let fired =
            Escalation::find(tx.db(), incident_id).await?.filter(|it| it.fired_at.is_some());
        if fired.is_some() {
            // A dormant grant would otherwise stay dormant forever.
            sqlx::query("UPDATE sharing_grants SET state = 'active' WHERE id = $1")
                .bind(&id)
                .execute(tx.db())
                .await?;
        }
        let grant = self.load_grant(tx.db(), incident_id, &id).await?;
        self.replace_earlier_grants(&mut tx, permit, &grant, replaces_all).await?;

        let mut newcomers = self.contacts_with_access(&mut tx, incident_id).await?;
        newcomers.retain(|contact| !had_access.contains(contact));
        match fired.filter(|_| grant.activation == Activation::OnEscalation) {
            Some(fired) => self.alert_late(&mut tx, owner_id, &fired, &newcomers).await?,
            None => self.announce_share(&mut tx, owner_id, incident_id, &newcomers).await?,
        }
        self.context.commit(tx, Entry::allowed(permit, Action::ShareAdd).detail(&*id)).await?;
        Ok(grant)
    }

    /// Revokes the grants that `new` replaces. Their wrapped keys move to `new` where they fit, so that
    /// sharing again never leaves the contact unable to play.
    async fn replace_earlier_grants(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ShareIncident>,
        new: &SharingGrant,
        replaces_all: bool,
    ) -> Result<()> {
        let has_same_scope = |old: &SharingGrant| {
            old.contact_public_key_id == new.contact_public_key_id && old.stream_id == new.stream_id
        };
        let is_repeat = |old: &SharingGrant| {
            has_same_scope(old)
                && (old.data_class, old.activation) == (new.data_class, new.activation)
        };
        let mut replaced = self.live_grants_of_contact(tx, new).await?;
        replaced.retain(|old| old.grant_id != new.grant_id && (replaces_all || is_repeat(old)));
        if replaced.iter().any(|old| !is_repeat(old) || new.expiry.expires_at.is_some()) {
            self.authorize_timer_weakening(tx, permit.actor(), Some(&permit.incident_id)).await?;
        }
        for old in replaced {
            if has_same_scope(&old) && new.data_class.includes(DataClass::Ciphertext) {
                sqlx::query("UPDATE wrapped_keys SET grant_id = $1 WHERE incident_id = $2 AND grant_id = $3")
.bind(&new.grant_id).bind(&new.incident_id).bind(&old.grant_id).execute(tx.db()).await?;
            }
            set_revoked(tx, &old.grant_id).await?;
        }
        Ok(())
    }

    /// Returns the incident's live grants to the same person as `grant`.
    async fn live_grants_of_contact(
        &self,
        tx: &mut Tx,
        grant: &SharingGrant,
    ) -> Result<Vec<SharingGrant>> {
        let query = sqlx::query_as(select_grants!(
"AND (contact_id = $3 OR k.recipient_id = (SELECT recipient_id FROM public_keys WHERE id = $4))"))
.bind(&grant.incident_id).bind(self.context.now()).bind(&grant.contact_id).bind(&grant.contact_public_key_id);
        let grants: Vec<SharingGrant> = query.fetch_all(tx.db()).await?;
        Ok(grants.into_iter().filter(SharingGrant::is_live).collect())
    }

    /// Returns the contacts who currently have access to the incident through an active grant.
    async fn contacts_with_access(&self, tx: &mut Tx, id: &IncidentId) -> Result<Vec<AccountId>> {
        let query = sqlx::query_scalar(
            "SELECT DISTINCT k.recipient_id FROM sharing_grants g JOIN public_keys k ON k.id = public_key_id
             JOIN relationships r ON r.owner_id = k.owner_id AND r.recipient_id = k.recipient_id
             WHERE incident_id = $1 AND g.state = 'active' AND (expires_at IS NULL OR expires_at > $2)
                 AND k.state = 'active' AND r.state = 'active'",
);
        Ok(query.bind(id).bind(self.context.now()).fetch_all(tx.db()).await?)
    }

    async fn announce_share(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        id: &IncidentId,
        contacts: &[AccountId],
    ) -> Result<()> {
        let (owner, url) =
            (Profile::of(tx.db(), owner_id).await?, self.portal_url(&format!("shared/{id}")));
        for contact_id in contacts {
            self.mail_to(tx, contact_id, Email::Shared { owner: owner.name(), url: &url }).await?;
        }
        Ok(())
    }

    /// Records that a wrapped key is on its way for the grant, if its key is among `encrypted_for`.
    pub(super) async fn note_promised_key(
        &self,
        tx: &mut Tx,
        incident_id: &IncidentId,
        id: &SharingGrantId,
        encrypted_for: &[PublicKeyId],
    ) -> Result<()> {
        if encrypted_for
            .contains(&self.load_grant(tx.db(), incident_id, id).await?.contact_public_key_id)
        {
            let promise = sqlx::query("UPDATE sharing_grants SET key_promised = 1 WHERE id = $1");
            promise.bind(id).execute(tx.db()).await?;
        }
        Ok(())
    }

    /// Inserts a grant. The caller must hold the owner's [`contacts_lock`].
    pub(super) async fn insert_grant(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        incident_id: &IncidentId,
        new: NewSharingGrant,
    ) -> Result<SharingGrantId> {
        if let Some(stream_id) = &new.stream_id {
            Stream::load(tx.db(), incident_id, stream_id).await?;
        }
        let wanted = new.contact_public_key_id.as_ref();
        let key = PublicKey::active_of_contact(tx, Some(owner_id), &new.contact_id, wanted).await?;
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
        revocation: GrantRevocation,
    ) -> Result<SharingGrant> {
        let (mut tx, _) = self.evidence.begin_change(permit).await?;
        self.authorize_timer_weakening(&mut tx, permit.actor(), Some(&permit.incident_id)).await?;
        let grant = self.load_grant(tx.db(), &permit.incident_id, id).await?;
        set_revoked(&mut tx, id).await?;
        if revocation.all_of_contact {
            for other in self.live_grants_of_contact(&mut tx, &grant).await? {
                set_revoked(&mut tx, &other.grant_id).await?;
            }
        }
        self.context.commit(tx, Entry::allowed(permit, Action::ShareRevoke).detail(&**id)).await?;
        Ok(SharingGrant { grant_state: GrantState::Revoked, ..grant })
    }
}

async fn set_revoked(tx: &mut Tx, id: &SharingGrantId) -> Result<()> {
    let revoke = sqlx::query("UPDATE sharing_grants SET state = 'revoked' WHERE id = $1");
    revoke.bind(id).execute(tx.db()).await?;
    Ok(())
}
