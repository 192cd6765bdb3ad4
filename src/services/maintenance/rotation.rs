//! Rotates the encryption key while every node keeps serving.
//!
//! The new key is used only for decryption until every node has loaded it. It then becomes the key
//! for encryption, and the stored secrets are re-encrypted. The old key is kept for an hour, to
//! decrypt anything that a slow node still wrote with it.

use std::time::Duration;

use super::Maintenance;
use super::secrets::SecretScan;
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::blobs::pause;
use crate::policy::{Permit, can};

/// How long to wait for every node to see a key change. Nodes see changes within one second, and
/// this allows twice that.
const PROPAGATION_DELAY: Duration = Duration::from_secs(2);
const OLD_KEY_RETENTION: Duration = Duration::from_hours(1);

impl Maintenance {
    /// Switches to a new encryption key and re-encrypts the stored secrets. Returns the new key's
    /// name and the result of the re-encryption.
    pub async fn rotate_encryption_key(
        &self,
        permit: &Permit<can::Maintain>,
    ) -> Result<(String, SecretScan)> {
        let (context, keys) = (&self.context, &self.context.keys);
        let name = keys.add_encryption_key(&context.store, context.now()).await?;
        tokio::time::sleep(PROPAGATION_DELAY).await;

        let mut tx = context.store.begin().await?;
        keys.set_current_key(&mut tx, &name, context.now()).await?;
        context
            .commit(tx, Entry::allowed(permit, Action::EncryptionKeyRotate).detail(&name))
            .await?;
        tokio::time::sleep(PROPAGATION_DELAY).await;
        Ok((name, self.scan_secrets(true).await?))
    }

    /// Deletes the encryption keys that a rotation replaced, once no secret or backup needs them.
    pub async fn finish_rotation(&self, _: &Permit<can::DropRetiredKeys>) -> Result<()> {
        let (context, keys) = (&self.context, &self.context.keys);
        let retired = keys.retired_keys(&context.store, context.now() - OLD_KEY_RETENTION).await?;
        if retired.is_empty() || pause::is_active(context.store.reader(), context.now()).await? {
            return Ok(());
        }
        if let Some(table) = self.scan_secrets(true).await?.unreadable.first() {
            return Err(Error::internal(format!(
                "the old encryption key stays, since a secret in {table} does not decrypt"
            )));
        }
        for name in retired {
            let mut tx = context.store.begin().await?;
            keys.remove_key(&mut tx, &name).await?;
            let entry = Entry::by_server(Action::EncryptionKeyDrop, "replaced");
            context.commit(tx, entry.detail(&name)).await?;
            // A backup that has just started may still need the key file. In that case the file
            // stays in the vault, unused.
            if !pause::is_active(context.store.reader(), context.now()).await? {
                keys.vault.remove(&format!("keys/{name}")).await?;
            }
        }
        keys.refresh(&context.store).await
    }
}
