//! Queues the emails that tell owners and contacts about each other. `escalation` queues the alerts.

use super::Sharing;
use crate::error::Result;
use crate::platform::jobs::ALERT_LIFETIME;
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::services::identity::{AlertAddress, Profile};
use crate::types::{AccountId, Opaque, Timestamp};

impl Sharing {
    /// Queues an email to an account's alert address. Does nothing if there is no address or mail is
    /// not configured, because the change that the email reports must happen anyway.
    pub(super) async fn mail_until(
        &self,
        tx: &mut Tx,
        id: &AccountId,
        email: Email<'_>,
        expires_at: Timestamp,
    ) -> Result<()> {
        match AlertAddress::of(tx.db(), id).await?.email.filter(|_| self.mail.settings().is_ok()) {
            Some(address) => self.mail.queue(tx, &address, email, expires_at).await,
            None => Ok(()),
        }
    }

    pub(super) async fn mail_to(
        &self,
        tx: &mut Tx,
        id: &AccountId,
        email: Email<'_>,
    ) -> Result<()> {
        self.mail_until(tx, id, email, self.context.now() + ALERT_LIFETIME).await
    }

    pub(super) fn portal_url(&self, path: &str) -> String {
        format!("{}/account/{path}", self.context.settings.public_origin())
    }

    /// Emails every owner who verified `key` that its holder has replaced, revoked or lost it. The
    /// owners' recording phones are signed out, so without an email the owners would find out only
    /// in an emergency.
    pub(super) async fn notify_key_change(
        &self,
        tx: &mut Tx,
        holder_id: &AccountId,
        key: &Opaque,
    ) -> Result<()> {
        let owners: Vec<AccountId> = sqlx::query_scalar(
            "SELECT DISTINCT k.owner_id FROM public_keys k
             JOIN relationships r ON r.owner_id = k.owner_id AND r.recipient_id = k.recipient_id
             WHERE k.recipient_id = $1 AND k.public_key = $2 AND k.state = 'active' AND r.state = 'active'",
        )
        .bind(holder_id)
        .bind(key)
        .fetch_all(tx.db())
        .await?;
        let holder = Profile::of(tx.db(), holder_id).await?;
        for owner_id in &owners {
            self.mail_to(tx, owner_id, Email::KeyChanged { contact: holder.name() }).await?;
        }
        Ok(())
    }
}
