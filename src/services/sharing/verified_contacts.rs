//! Lists an owner's verified contacts, and warns the owner when a verified key stops being usable.

use super::Sharing;
use crate::error::Result;
use crate::platform::jobs::ALERT_LIFETIME;
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::services::identity::AlertAddress;
use crate::types::{AccountId, ContactId, Flag, Opaque, Username};

/// A contact who has accepted the owner's invitation, and whose public key the owner has verified.
#[derive(sqlx_macros::FromRow)]
pub struct VerifiedContact {
    pub contact_id: ContactId,
    pub account_id: AccountId,
    pub username: Username,
    /// Whether the contact has replaced every key that the owner verified.
    pub key_has_changed: Flag,
    /// Whether the contact has an email address for alerts.
    #[sqlx(skip)]
    pub has_address: bool,
}

impl Sharing {
    pub async fn verified_contacts(
        &self,
        permit: &Permit<can::ManageContacts>,
    ) -> Result<Vec<VerifiedContact>> {
        let query = sqlx::query_as(
            "SELECT min(k.contact_id) AS contact_id, a.id AS account_id, a.username,
                 min(CASE WHEN o.id IS NULL THEN 0 ELSE 1 END) AS key_has_changed
             FROM public_keys k JOIN accounts a ON a.id = k.recipient_id
             JOIN relationships r ON r.owner_id = k.owner_id AND r.recipient_id = k.recipient_id
             LEFT JOIN public_keys o ON o.owner_id = a.id AND o.contact_id IS NULL
                 AND o.public_key = k.public_key AND o.state = 'replaced'
             WHERE k.owner_id = $1 AND k.state = 'active' AND r.state = 'active'
             GROUP BY a.id, a.username ORDER BY a.username",
        );
        let db = self.context.store.reader();
        let mut contacts: Vec<VerifiedContact> =
            query.bind(&permit.account_id).fetch_all(db).await?;
        for contact in &mut contacts {
            contact.has_address = AlertAddress::of(db, &contact.account_id).await?.email.is_some();
        }
        Ok(contacts)
    }

    /// Emails every owner who verified `key` that its holder has replaced, revoked or lost it. The
    /// owners' recording phones are signed out, so without an email the owners would find out only
    /// in an emergency.
    pub(super) async fn notify_key_change(
        &self,
        tx: &mut Tx,
        holder: &Permit<can::ManageContacts>,
        key: &Opaque,
    ) -> Result<()> {
        let owners: Vec<(AccountId, Username)> = sqlx::query_as(
            "SELECT DISTINCT k.owner_id, a.username FROM public_keys k JOIN accounts a ON a.id = k.recipient_id
             JOIN relationships r ON r.owner_id = k.owner_id AND r.recipient_id = k.recipient_id
             WHERE k.recipient_id = $1 AND k.public_key = $2 AND k.state = 'active' AND r.state = 'active'",
        )
        .bind(&holder.account_id)
        .bind(key)
        .fetch_all(tx.db())
        .await?;
        for (owner_id, contact) in &owners {
            self.mail_to(
                tx,
                owner_id,
                Email::KeyChanged { contact },
                self.context.now() + ALERT_LIFETIME,
            )
            .await?;
        }
        Ok(())
    }
}
