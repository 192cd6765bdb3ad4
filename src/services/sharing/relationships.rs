//! Manages trusted-contact relationships: an owner invites another account (the recipient), which
//! accepts or declines.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::AnyExecutor;
use utoipa::ToSchema;

use super::{PublicKey, Sharing, contacts_lock};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::{Party, Permit, RelationshipFacts, authorize, can};
use crate::services::identity::Profile;
use crate::types::{
    AccountId, Cursor, Label, Page, PageRequest, RelationshipId, Timestamp, Username, text_enum,
};

const MAX_RELATIONSHIPS: i64 = 1000;
/// One owner's invitations to one account are emailed at most this often, so they cannot flood a mailbox.
const INVITATION_EMAIL_INTERVAL: Duration = Duration::from_hours(7 * 24);

text_enum! {
    RelationshipState {
        Pending = "pending_invite",
        Active = "active",
        Declined = "declined",
        Revoked = "revoked",
        Replaced = "replaced",
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Invitation {
    recipient_account_id: Option<AccountId>,
    recipient_username: Option<Username>,
    /// The owner's private note, which the recipient never sees.
    display_label: Option<Label>,
}

#[derive(Clone, Copy)]
pub enum Transition {
    Accept,
    /// Declines an invitation, or ends a relationship that the recipient accepted earlier.
    Decline,
    Revoke,
}

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Relationship {
    pub relationship_id: RelationshipId,
    pub relationship_state: RelationshipState,
    pub owner_account_id: AccountId,
    pub owner_username: Username,
    /// The display name, or else the username. Display names are shown only while it is active.
    pub owner_name: String,
    pub recipient_account_id: AccountId,
    pub recipient_username: Username,
    pub recipient_name: String,
    pub display_label: Option<Label>,
    /// The recipient's published public keys. Empty unless the relationship is active.
    #[sqlx(skip)]
    pub recipient_keys: Vec<PublicKey>,
    pub created_at: Timestamp,
    updated_at: Timestamp,
}

/// Selects the relationships in which the account `$1` is the owner or the recipient.
macro_rules! select_relationships {
    ($rest:literal) => {
        concat!(
            "SELECT r.id AS relationship_id, r.state AS relationship_state, r.created_at, r.updated_at,
                 o.id AS owner_account_id, o.username AS owner_username,
                 c.id AS recipient_account_id, c.username AS recipient_username,
                 coalesce(CASE WHEN r.state = 'active' THEN o.display_name END, o.username) AS owner_name,
                 coalesce(CASE WHEN r.state = 'active' THEN c.display_name END, c.username) AS recipient_name,
                 CASE WHEN o.id = $1 THEN display_label END AS display_label
             FROM relationships r JOIN accounts o ON o.id = owner_id JOIN accounts c ON c.id = recipient_id
             WHERE (owner_id = $1 OR recipient_id = $1) ",
            $rest
        )
    };
}

impl Relationship {
    async fn load(
        db: impl AnyExecutor<'_>,
        permit: &Permit<can::ManageContacts>,
        id: &RelationshipId,
    ) -> Result<Self> {
        let query = sqlx::query_as(select_relationships!("AND r.id = $2"))
            .bind(&permit.account_id)
            .bind(id);
        query.fetch_optional(db).await?.ok_or_else(|| Error::not_found("relationship"))
    }
}

impl Sharing {
    pub async fn invite(
        &self,
        permit: &Permit<can::ManageSafety>,
        invitation: Invitation,
    ) -> Result<Relationship> {
        let mut tx = self.context.store.begin().await?;
        let id = self.insert_invitation(&mut tx, permit, invitation).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::ContactInvite).on(&id)).await?;
        self.relationship(&permit.also(self.context.now())?, &id).await
    }

    pub async fn relationship(
        &self,
        permit: &Permit<can::ManageContacts>,
        id: &RelationshipId,
    ) -> Result<Relationship> {
        self.with_keys(Relationship::load(self.context.store.reader(), permit, id).await?).await
    }

    /// Lists the account's relationships, both as owner and as recipient.
    pub async fn relationships(
        &self,
        permit: &Permit<can::ManageContacts>,
        request: &PageRequest,
    ) -> Result<Page<Relationship>> {
        let query = sqlx::query_as(select_relationships!(
            "AND (r.created_at, r.id) > ($2, $3) ORDER BY r.created_at, r.id LIMIT $4"
        ))
        .bind(&permit.account_id);
        let position = |it: &Relationship| Cursor::created(it.created_at, &it.relationship_id);
        let Page { items, next } = self.context.store.page(query, request, position).await?;
        let mut page = Page { items: Vec::new(), next };
        for relationship in items {
            page.items.push(self.with_keys(relationship).await?);
        }
        Ok(page)
    }

    pub async fn transition(
        &self,
        permit: &Permit<can::ManageContacts>,
        id: &RelationshipId,
        transition: Transition,
    ) -> Result<Relationship> {
        let (by, state, action) = match transition {
            Transition::Accept => {
                (Party::Recipient, RelationshipState::Active, Action::ContactAccept)
            }
            Transition::Decline => {
                (Party::Recipient, RelationshipState::Declined, Action::ContactDecline)
            }
            Transition::Revoke => (Party::Owner, RelationshipState::Revoked, Action::ContactRevoke),
        };
        let mut tx = self.context.store.begin().await?;
        self.change_relationship_state(&mut tx, permit, id, by, state).await?;
        self.context.commit(tx, Entry::allowed(permit, action).on(id)).await?;
        self.relationship(permit, id).await
    }

    /// Atomically ends a relationship and sends a new invitation. If `next` names no recipient, the
    /// same account is invited again.
    pub async fn replace_contact(
        &self,
        permit: &Permit<can::ManageContacts>,
        id: &RelationshipId,
        mut next: Invitation,
    ) -> Result<Relationship> {
        let mut tx = self.context.store.begin().await?;
        let old = self
            .change_relationship_state(
                &mut tx,
                permit,
                id,
                Party::Owner,
                RelationshipState::Replaced,
            )
            .await?;
        if next.recipient_username.is_none() {
            next.recipient_account_id.get_or_insert(old.recipient_account_id);
        }
        let new_id =
            self.insert_invitation(&mut tx, &permit.also(self.context.now())?, next).await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::ContactReplace).on(id).detail(&*new_id))
            .await?;
        self.relationship(permit, &new_id).await
    }

    async fn insert_invitation(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageSafety>,
        invitation: Invitation,
    ) -> Result<RelationshipId> {
        let Invitation { recipient_account_id, recipient_username, display_label } = invitation;
        if recipient_account_id.is_some() == recipient_username.is_some() {
            return Err(Error::invalid(
                "give exactly one of recipient_account_id and recipient_username",
            ));
        }
        let recipient: AccountId = sqlx::query_scalar(
            "SELECT id FROM accounts
                 WHERE (id = $1 OR username = $2) AND state <> 'pending_email_verification'",
        )
        .bind(recipient_account_id)
        .bind(recipient_username)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::not_found("account"))?;
        if recipient == permit.account_id {
            return Err(Error::invalid("an account cannot be its own trusted contact"));
        }

        tx.lock(&contacts_lock(&permit.account_id)).await?;
        let was_invited_recently = sqlx::query(
"SELECT id FROM relationships WHERE owner_id = $1 AND recipient_id = $2 AND created_at > $3 LIMIT 1")
.bind(&permit.account_id).bind(&recipient).bind(self.context.now() - INVITATION_EMAIL_INTERVAL)
.fetch_optional(tx.db()).await?.is_some();
        let id = self
            .insert_relationship(
                tx,
                &permit.account_id,
                &recipient,
                display_label,
                RelationshipState::Pending,
            )
            .await?;
        if !was_invited_recently {
            let owner = Profile::of(tx.db(), &permit.account_id).await?.username;
            self.mail_to(tx, &recipient, Email::ContactInvitation { owner: &owner }).await?;
        }
        Ok(id)
    }

    /// Makes the recipient an accepted contact, whether or not they are already invited. The caller must
    /// hold the owner's [`contacts_lock`].
    pub(super) async fn activate_relationship(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        recipient_id: &AccountId,
    ) -> Result<()> {
        let activate = sqlx::query(
            "UPDATE relationships SET state = 'active', updated_at = $3
             WHERE owner_id = $1 AND recipient_id = $2 AND state IN ('pending_invite', 'active')",
        )
        .bind(owner_id)
        .bind(recipient_id)
        .bind(self.context.now());
        if activate.execute(tx.db()).await?.rows_affected() == 0 {
            self.insert_relationship(tx, owner_id, recipient_id, None, RelationshipState::Active)
                .await?;
        }
        Ok(())
    }

    async fn insert_relationship(
        &self,
        tx: &mut Tx,
        owner_id: &AccountId,
        recipient_id: &AccountId,
        label: Option<Label>,
        state: RelationshipState,
    ) -> Result<RelationshipId> {
        tx.check_row_limit("relationships", "owner_id", owner_id, MAX_RELATIONSHIPS).await?;
        sqlx::query_scalar(
            "INSERT INTO relationships (id, owner_id, recipient_id, display_label, state, created_at, updated_at)
             VALUES ($1, $2, $3, $4, $5, $6, $6) ON CONFLICT DO NOTHING RETURNING id",
        )
        .bind(RelationshipId::generate())
        .bind(owner_id)
        .bind(recipient_id)
        .bind(label)
        .bind(state)
        .bind(self.context.now())
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::new(Code::RelationshipExists, "that account is already invited, or a contact"))
    }

    /// Changes a relationship's state, if the caller is the party `by`. Returns the relationship as
    /// it was before the change.
    async fn change_relationship_state(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageContacts>,
        id: &RelationshipId,
        by: Party,
        state: RelationshipState,
    ) -> Result<Relationship> {
        let old = Relationship::load(tx.db(), permit, id).await?;
        let (owner_id, recipient_id) =
            (old.owner_account_id.clone(), old.recipient_account_id.clone());
        let facts = RelationshipFacts { id: id.clone(), owner_id, recipient_id, by };
        let permit =
            authorize::<can::ChangeRelationship>(permit.actor(), facts, self.context.now())?;

        if matches!(by, Party::Owner) {
            self.authorize_timer_weakening(tx, permit.actor(), None).await?;
        }
        tx.lock(&contacts_lock(&permit.owner_id)).await?;
        sqlx::query(
            "UPDATE relationships SET state = $1, updated_at = $2
             WHERE id = $3 AND state IN ('pending_invite', 'active') RETURNING id",
        )
        .bind(state)
        .bind(self.context.now())
        .bind(&permit.id)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| {
            Error::new(Code::InvalidState, "the relationship has ended; it takes a new invitation")
        })?;
        if state != RelationshipState::Active {
            // Revoke the contact's grants. Otherwise they would start working again if the contact
            // accepted a later invitation.
            sqlx::query(
                "UPDATE sharing_grants SET state = 'revoked' WHERE public_key_id IN
                     (SELECT id FROM public_keys WHERE owner_id = $1 AND recipient_id = $2)",
            )
            .bind(&permit.owner_id)
            .bind(&permit.recipient_id)
            .execute(tx.db())
            .await?;
        }
        Ok(old)
    }

    async fn with_keys(&self, mut relationship: Relationship) -> Result<Relationship> {
        if relationship.relationship_state == RelationshipState::Active {
            relationship.recipient_keys =
                self.published_keys(&relationship.recipient_account_id).await?;
        }
        Ok(relationship)
    }
}
