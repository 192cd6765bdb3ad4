//! Devices. A device is one browser or one machine, with every credential that was created or used
//! there, so that its owner can cut it off with one action.
//!
//! A client identifies its device by a random *device key*, which grants nothing by itself. A sign-in
//! without a device key counts as a new device.

use serde::Serialize;
use utoipa::ToSchema;

use super::accounts::account::AccountRow;
use super::factors::Passkey;
use super::secret::Hash;
use super::{Identity, SESSION_LIFETIME, SessionOrigin, Token};
use crate::error::{Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Permit, can};
use crate::types::{
    AccountId, Cursor, DeviceId, Flag, Label, Page, PageRequest, SessionId, Timestamp,
};

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Device {
    pub device_id: DeviceId,
    /// The name that the browser or program reported for itself. It is not verified.
    pub label: Option<Label>,
    /// Whether this is the device that made the request.
    pub current: Flag,
    /// Whether the device dates from before Purser tracked devices, so that its passkeys are unknown.
    pub partial: Flag,
    pub signed_in: Flag,
    pub created_at: Timestamp,
    pub last_sign_in_at: Timestamp,
    /// The tokens that were created on the device, including any that are used elsewhere.
    #[sqlx(skip)]
    pub tokens: Vec<Token>,
    /// The passkeys that were created or used on the device.
    #[sqlx(skip)]
    pub passkeys: Vec<Passkey>,
}

impl Device {
    /// Whether the device keeps a token that can only record.
    pub fn is_recorder(&self) -> bool {
        self.tokens.iter().any(|token| token.on_device.0 && token.is_capture_device())
    }
}

/// The condition that a row of `devices` still has a credential. `$1` is the current time.
macro_rules! has_credential {
    () => {
        "(EXISTS (SELECT 1 FROM sessions WHERE device_id = devices.id AND expires_at > $1)
          OR EXISTS (SELECT 1 FROM access_tokens WHERE device_id = devices.id)
          OR EXISTS (SELECT 1 FROM passkey_devices WHERE device_id = devices.id))"
    };
}

impl Identity {
    /// Returns the device that a sign-in comes from, and creates it if it is new.
    pub(super) async fn register_device(
        &self,
        tx: &mut Tx,
        account_id: &AccountId,
        origin: &SessionOrigin,
    ) -> Result<DeviceId> {
        let upsert = sqlx::query_scalar(
            "INSERT INTO devices (id, account_id, key_hash, label, created_at, used_at) VALUES ($1, $2, $3, $4, $5, $5)
             ON CONFLICT (account_id, key_hash) DO UPDATE SET label = $4, used_at = $5 RETURNING id",
        )
        .bind(DeviceId::generate())
        .bind(account_id)
        // Hashing with the account's ID keeps the database from showing which accounts share a device.
        .bind(origin.device_key.as_ref().map(|key| Hash::of(&format!("{account_id} {key}")).column()))
        .bind(&origin.label)
        .bind(self.context.now());
        Ok(upsert.fetch_one(tx.db()).await?)
    }

    /// Lists the account's devices that still have a credential, oldest first.
    pub async fn devices(
        &self,
        permit: &Permit<can::ManageCredentials>,
        request: &PageRequest,
    ) -> Result<Page<Device>> {
        let query = sqlx::query_as(concat!(
            r#"SELECT id AS device_id, label, is_partial AS "partial", created_at, used_at AS last_sign_in_at,
                   (SELECT count(*) FROM sessions WHERE id = $3 AND device_id = devices.id) AS "current",
                   (SELECT count(*) FROM sessions WHERE device_id = devices.id AND expires_at > $1) AS signed_in
               FROM devices WHERE account_id = $2 AND "#,
            has_credential!(),
            " AND (created_at, id) > ($4, $5) ORDER BY created_at, id LIMIT $6"
        ))
        .bind(self.context.now())
        .bind(&permit.account_id)
        .bind(permit.actor().session_id());
        let (store, position) =
            (&self.context.store, |it: &Device| Cursor::created(it.created_at, &it.device_id));
        let mut page = store.page(query, request, position).await?;
        for device in &mut page.items {
            device.tokens = Token::of_device(store.reader(), &device.device_id).await?;
            device.passkeys = Passkey::of_device(store.reader(), &device.device_id).await?;
        }
        Ok(page)
    }

    /// Ends a device's sessions, revokes its tokens and removes its passkeys. Timers keep running,
    /// because losing the device may be the emergency.
    pub async fn remove_device(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        id: &DeviceId,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        let is_partial: Flag =
            sqlx::query_scalar("SELECT is_partial FROM devices WHERE id = $1 AND account_id = $2")
                .bind(id)
                .bind(&account.id)
                .fetch_optional(tx.db())
                .await?
                .ok_or_else(|| Error::not_found("device"))?;
        // Also end every other session that might be this device's.
        sqlx::query(
            "DELETE FROM sessions WHERE account_id = $1
                 AND (device_id = $2 OR id <> $3 AND (device_id IS NULL OR $4 = 1))",
        )
        .bind(&account.id)
        .bind(id)
        .bind(permit.actor().session_id())
        .bind(is_partial)
        .execute(tx.db())
        .await?;
        self.end_tokens(&mut tx, "device_id = $1", id).await?;
        for statement in [
            "DELETE FROM passkeys WHERE id IN (SELECT passkey_id FROM passkey_devices WHERE device_id = $1)",
            "DELETE FROM devices WHERE id = $1",
        ] {
            sqlx::query(statement).bind(id).execute(tx.db()).await?;
        }
        keep_recovery_codes_required(&mut tx, &account.id).await?;
        tx.invalidate(Topic::ACCESS);
        self.context.commit(tx, Entry::allowed(permit, Action::DeviceRemove).on(id)).await
    }

    pub(super) async fn prune_devices(&self) -> Result<()> {
        let is_unused = concat!("used_at <= $1 AND NOT ", has_credential!());
        let cutoff = self.context.now() - SESSION_LIFETIME;
        self.context.store.delete_in_batches("devices", is_unused, cutoff).await.map(drop)
    }
}

/// Records that the passkey with this credential ID is usable on the session's device.
pub(super) async fn link_passkey(
    tx: &mut Tx,
    session_id: &SessionId,
    credential_id: &[u8],
) -> Result<()> {
    sqlx::query(
        "INSERT INTO passkey_devices (device_id, passkey_id)
         SELECT d.id, p.id FROM sessions s JOIN devices d ON d.id = s.device_id
         JOIN passkeys p ON p.credential_id = $2 WHERE s.id = $1 ON CONFLICT DO NOTHING",
    )
    .bind(session_id)
    .bind(credential_id)
    .execute(tx.db())
    .await?;
    Ok(())
}

/// A lost phone may have both the account's last passkey and its saved password. Without a factor, the
/// password alone could then enrol a new one, so the recovery codes count as the factor for now.
async fn keep_recovery_codes_required(tx: &mut Tx, id: &AccountId) -> Result<()> {
    if !AccountRow::lock(tx, id).await?.has_factor.0 {
        let mark = sqlx::query(
            "UPDATE accounts SET factor_lost = 1
             WHERE id = $1 AND EXISTS (SELECT 1 FROM recovery_codes WHERE account_id = $1)",
        );
        mark.bind(id).execute(tx.db()).await?;
    }
    Ok(())
}
