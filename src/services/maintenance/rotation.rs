//! Replacing the encryption key while every node goes on serving.
//!
//! A new key first only decrypts, until every node has it. Then it encrypts, and what is stored is sealed
//! anew. The old one stays for an hour, for whatever a slow node still wrote with it.

use std::time::Duration;

use super::Maintenance;
use super::secrets::Secrets;
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::blobs::pause;
use crate::policy::{Actor, Permit, can};

/// Twice the second within which a node learns of a change.
const SPREAD: Duration = Duration::from_secs(2);
const OVERLAP: Duration = Duration::from_hours(1);

impl Maintenance {
    /// Gives the new key's name.
    pub async fn rotate_encryption_key(
        &self,
        permit: &Permit<can::Maintain>,
    ) -> Result<(String, Secrets)> {
        let (context, keys) = (&self.context, &self.context.keys);
        let mut tx = context.store.begin().await?;
        let name = keys.add_encryption_key(&mut tx, context.now()).await?;
        tx.commit().await?;
        tokio::time::sleep(SPREAD).await;

        let mut tx = context.store.begin().await?;
        keys.encrypt_with(&mut tx, &name, context.now()).await?;
        context
            .commit(tx, Entry::allowed(permit, Action::EncryptionKeyRotate).detail(&name))
            .await?;
        tokio::time::sleep(SPREAD).await;
        Ok((name, self.go_through_secrets(true).await?))
    }

    /// Drops the keys that a rotation has replaced, once nothing needs them.
    pub async fn finish_rotation(&self) -> Result<()> {
        let (context, keys) = (&self.context, &self.context.keys);
        let spent = keys.spent_keys(&context.store, context.now() - OVERLAP).await?;
        if spent.is_empty() || pause::is_on(context.store.reader(), context.now()).await? {
            return Ok(());
        }
        if let Some(table) = self.go_through_secrets(true).await?.unreadable.first() {
            return Err(Error::internal(format!(
                "the old encryption key stays, since a secret in {table} does not decrypt"
            )));
        }
        for name in spent {
            let mut tx = context.store.begin().await?;
            keys.forget(&mut tx, &name).await?;
            let entry =
                Entry::new(&Actor::Host, Action::EncryptionKeyDrop, Outcome::Allowed, "replaced");
            context.commit(tx, entry.detail(&name)).await?;
            // A backup that began just now may still read it. It is then left, and used for nothing.
            if !pause::is_on(context.store.reader(), context.now()).await? {
                keys.vault.remove(&format!("keys/{name}")).await?;
            }
        }
        keys.refresh(&context.store).await
    }
}
