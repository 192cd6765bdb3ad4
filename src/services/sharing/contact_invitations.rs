//! Contact invitations: single-use links that make their holder a trusted contact, with no operator.
//!
//! A link has two secrets. The server issues the *token*, which lets its holder accept. The owner's
//! client adds the other, which the server never sees. With that one the contact computes a *proof*
//! for their public key, and the owner's devices check the proof instead of a typed fingerprint.

use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use sqlx::{AnyConnection, AnyExecutor};
use utoipa::ToSchema;

use super::{Sharing, contacts_lock};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::{Actor, Permit, can};
use crate::services::identity::secret::{Hash, Kind};
use crate::services::identity::{Profile, SessionOrigin, SignedIn};
use crate::types::{
    AccountId, DisplayName, IdSeed, InvitationId, Label, Opaque, RecipientKey, Timestamp, reveal,
};

const LIFETIME: Duration = Duration::from_hours(7 * 24);
/// The limit per owner on invitations that have not expired. A used one still counts, so this also
/// limits the accounts that one owner can create in a week.
const MAX_INVITATIONS: i64 = 20;

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct ContactInvitation {
    pub invitation_id: InvitationId,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewInvitation {
    /// The invitation's ID is derived from this seed. The link's secret depends on the ID, so the client
    /// must be the one to choose it.
    id_seed: IdSeed,
}

#[derive(Serialize, ToSchema)]
pub struct MintedInvitation {
    /// It is shown only in this response.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    token: SecretString,
    #[serde(flatten)]
    invitation: ContactInvitation,
}

/// What a link's holder may know before accepting.
#[derive(Serialize, ToSchema)]
pub struct InvitationPreview {
    owner_account_id: AccountId,
    owner_name: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct InvitationAcceptance {
    #[schema(value_type = String)]
    token: SecretString,
    /// One of the caller's published keys.
    public_key: RecipientKey,
    proof: Label,
}

/// An invitation as the owner's devices check it. The last three fields are `null` while it is open.
#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub(super) struct InvitationOutcome {
    pub invitation_id: InvitationId,
    pub account_id: Option<AccountId>,
    pub public_key: Option<Opaque>,
    proof: Option<Label>,
}

#[derive(sqlx_macros::FromRow)]
struct OpenInvitation {
    id: InvitationId,
    owner_id: AccountId,
    /// Set if the link has created an account, which alone can then accept it.
    recipient_id: Option<AccountId>,
}

impl InvitationOutcome {
    pub async fn open(
        db: &mut AnyConnection,
        owner_id: &AccountId,
        now: Timestamp,
    ) -> Result<Vec<Self>> {
        let unanswered = |it: ContactInvitation| Self {
            invitation_id: it.invitation_id,
            account_id: None,
            public_key: None,
            proof: None,
        };
        Ok(ContactInvitation::open(db, owner_id, now).await?.into_iter().map(unanswered).collect())
    }

    /// Returns the accepted invitations whose keys are still active, oldest first.
    pub async fn accepted(db: &mut AnyConnection, owner_id: &AccountId) -> Result<Vec<Self>> {
        let query = sqlx::query_as(
            "SELECT i.id AS invitation_id, k.recipient_id AS account_id, k.public_key, proof
             FROM contact_invitations i JOIN public_keys k ON k.id = public_key_id
             WHERE i.owner_id = $1 AND k.state = 'active' AND k.recipient_id IS NOT NULL
             ORDER BY k.created_at, i.id",
        );
        Ok(query.bind(owner_id).fetch_all(db).await?)
    }
}

impl ContactInvitation {
    async fn open(
        db: impl AnyExecutor<'_>,
        owner_id: &AccountId,
        now: Timestamp,
    ) -> Result<Vec<Self>> {
        let query = sqlx::query_as(
            "SELECT id AS invitation_id, created_at, expires_at FROM contact_invitations
             WHERE owner_id = $1 AND expires_at > $2 AND proof IS NULL AND secret_hash IS NOT NULL
             ORDER BY expires_at, id",
        );
        Ok(query.bind(owner_id).bind(now).fetch_all(db).await?)
    }
}

impl Sharing {
    pub async fn create_invitation(
        &self,
        permit: &Permit<can::ManageSafety>,
        new: NewInvitation,
    ) -> Result<MintedInvitation> {
        let (mut tx, now) = (self.context.store.begin().await?, self.context.now());
        tx.lock(&contacts_lock(&permit.account_id)).await?;
        let count = sqlx::query_scalar(
            "SELECT count(*) FROM contact_invitations WHERE owner_id = $1 AND expires_at > $2",
        );
        let recent: i64 = count.bind(&permit.account_id).bind(now).fetch_one(tx.db()).await?;
        if recent >= MAX_INVITATIONS {
            let message = format!(
                "you have made {MAX_INVITATIONS} invitation links in seven days; withdraw an unused one, or wait"
            );
            return Err(Error::new(Code::LimitReached, message));
        }
        let token = Kind::ContactInvitation.generate();
        let invitation: ContactInvitation = sqlx::query_as(
            "INSERT INTO contact_invitations (id, owner_id, secret_hash, created_at, expires_at)
             VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING
             RETURNING id AS invitation_id, created_at, expires_at",
        )
        .bind(new.id_seed.invitation_id(&permit.account_id))
        .bind(&permit.account_id)
        .bind(Hash::of(token.expose_secret()).column())
        .bind(now)
        .bind(now + LIFETIME)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::invalid("id_seed: has already been used"))?;
        let entry = Entry::allowed(permit, Action::ContactLinkAdd).on(&invitation.invitation_id);
        self.context.commit(tx, entry).await?;
        Ok(MintedInvitation { token, invitation })
    }

    pub async fn open_invitations(
        &self,
        permit: &Permit<can::ManageContacts>,
    ) -> Result<Vec<ContactInvitation>> {
        ContactInvitation::open(self.context.store.reader(), &permit.account_id, self.context.now())
            .await
    }

    pub async fn withdraw_invitation(
        &self,
        permit: &Permit<can::ManageContacts>,
        id: &InvitationId,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        tx.lock(&contacts_lock(&permit.account_id)).await?;
        sqlx::query(
            "UPDATE contact_invitations SET secret_hash = NULL
             WHERE id = $1 AND owner_id = $2 AND proof IS NULL AND secret_hash IS NOT NULL RETURNING id",
        )
        .bind(id)
        .bind(&permit.account_id)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::not_found("invitation"))?;
        // An invitation that has created an account stays, so that it still counts towards the limit.
        let unused =
            sqlx::query("DELETE FROM contact_invitations WHERE id = $1 AND recipient_id IS NULL");
        unused.bind(id).execute(tx.db()).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::ContactLinkRevoke).on(id)).await
    }

    pub async fn preview_invitation(&self, token: &SecretString) -> Result<InvitationPreview> {
        let db = self.context.store.reader();
        let OpenInvitation { id, owner_id, .. } = self.find_invitation(db, token).await?;
        self.context.audit.record_batched(anonymous_entry(Outcome::Allowed, "link").on(&id));
        let owner_name = Profile::of(db, &owner_id).await?.name().to_owned();
        Ok(InvitationPreview { owner_account_id: owner_id, owner_name })
    }

    /// Creates a contact-only account for a link's holder, and signs them in. They accept the invitation
    /// afterwards, once they have a key.
    pub async fn join_by_invitation(
        &self,
        token: &SecretString,
        name: DisplayName,
        origin: SessionOrigin,
    ) -> Result<SignedIn> {
        if !self.context.settings.contact_invitations {
            let message = "this server does not create accounts from a link; sign in, or ask its operator for an account";
            return Err(Error::new(Code::RegistrationDisabled, message));
        }
        let (mut tx, invitation) = self.lock_invitation(token).await?;
        if invitation.recipient_id.is_some() {
            let message = "this link has already created an account; go on in that browser, or ask for a new link";
            return Err(Error::new(Code::InvitationInvalid, message));
        }
        let id = self.identity.create_contact_account(&mut tx, &name).await?;
        let reserve = sqlx::query("UPDATE contact_invitations SET recipient_id = $1 WHERE id = $2");
        reserve.bind(&id).bind(&invitation.id).execute(tx.db()).await?;
        self.identity.open_first_session(tx, &id, name, origin).await
    }

    /// Makes the caller a contact of the invitation's owner, whom the owner's alerts then include.
    pub async fn accept_invitation(
        &self,
        permit: &Permit<can::ManageContacts>,
        acceptance: InvitationAcceptance,
    ) -> Result<()> {
        let (mut tx, OpenInvitation { id, owner_id, recipient_id }) =
            self.lock_invitation(&acceptance.token).await?;
        let contact_id = &permit.account_id;
        if *contact_id == owner_id {
            return Err(Error::invalid("this is your own link; send it to the person you trust"));
        }
        if recipient_id.is_some_and(|it| it != *contact_id) {
            return Err(Error::new(
                Code::InvitationInvalid,
                "another account has already used this link; ask for a new one",
            ));
        }
        self.activate_relationship(&mut tx, &owner_id, contact_id).await?;
        let key =
            self.copy_published_key(&mut tx, &owner_id, contact_id, &acceptance.public_key).await?;
        sqlx::query("UPDATE contact_invitations SET recipient_id = $1, public_key_id = $2, proof = $3 WHERE id = $4")
            .bind(contact_id)
            .bind(&key.public_key_id)
            .bind(acceptance.proof)
            .bind(&id)
            .execute(tx.db())
            .await?;
        self.add_to_defaults(&mut tx, &owner_id, key.contact_id).await?;
        let contact = Profile::of(tx.db(), contact_id).await?;
        self.mail_to(&mut tx, &owner_id, Email::ContactJoined { contact: contact.name() }).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::ContactAccept).on(&id)).await
    }

    pub async fn remove_expired(&self, _: &Permit<can::RemoveExpired>) -> Result<()> {
        let (store, is_expired) = (&self.context.store, "proof IS NULL AND expires_at <= $1");
        store
            .delete_in_batches("contact_invitations", is_expired, self.context.now())
            .await
            .map(drop)
    }

    /// Returns the token's invitation, and a transaction that holds the lock on its owner's contacts.
    async fn lock_invitation(&self, token: &SecretString) -> Result<(Tx, OpenInvitation)> {
        let owner_id = self.find_invitation(self.context.store.reader(), token).await?.owner_id;
        let mut tx = self.context.store.begin().await?;
        tx.lock(&contacts_lock(&owner_id)).await?;
        let invitation = self.find_invitation(tx.db(), token).await?;
        Ok((tx, invitation))
    }

    async fn find_invitation(
        &self,
        db: impl AnyExecutor<'_>,
        token: &SecretString,
    ) -> Result<OpenInvitation> {
        let query = sqlx::query_as(
            "SELECT i.id, owner_id, recipient_id FROM contact_invitations i JOIN accounts a ON a.id = owner_id
             WHERE secret_hash = $1 AND proof IS NULL AND expires_at > $2 AND a.state = 'active'",
        );
        let query =
            query.bind(Hash::of(token.expose_secret().trim()).column()).bind(self.context.now());
        query.fetch_optional(db).await?.ok_or_else(|| {
            self.context.audit.record_batched(anonymous_entry(Outcome::Denied, "invalid_link"));
            let message = "this link is incomplete, used, withdrawn or over seven days old; ask for a new one";
            Error::new(Code::InvitationInvalid, message)
        })
    }
}

fn anonymous_entry(outcome: Outcome, reason: &'static str) -> Entry {
    Entry::new(&Actor::Anonymous, Action::ContactLinkRead, outcome, reason)
}
