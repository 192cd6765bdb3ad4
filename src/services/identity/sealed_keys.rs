//! Sealed keys, and signing in with a recovery phrase.
//!
//! A *sealed key* is a private key that a client encrypted with a secret from a passkey or a recovery
//! phrase. The server stores it for the account's other devices, and cannot decrypt it. The client
//! derives two unrelated secrets from a phrase: one encrypts the key, and the other is sent to sign in.

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::accounts::account::AccountRow;
use super::secret::Hash;
use super::sessions::SignInMethod;
use super::{Identity, SessionOrigin, SignedIn};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Actor, AuthMethod, Permit, Role, can};
use crate::types::{
    AccountId, Opaque, PasskeyId, RecipientKey, SealedKeyId, Timestamp, from_base64,
};

/// The limit per account. It also allows sealed keys to be listed without pagination.
const MAX_SEALED_KEYS: i64 = 200;
const SIGN_IN_SECRET_BYTES: usize = 32;

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct SealedKey {
    public_key: RecipientKey,
    /// The passkey that unlocks the key, or `null` if a recovery phrase does.
    passkey_id: Option<PasskeyId>,
    ciphertext: Opaque,
    created_at: Timestamp,
}

/// Give exactly one of `credential_id` and `sign_in_secret`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSealedKey {
    public_key: RecipientKey,
    ciphertext: Opaque,
    /// For a key sealed with a passkey: the passkey's WebAuthn credential ID.
    credential_id: Option<String>,
    /// For a key sealed with a recovery phrase: the sign-in secret derived from that phrase.
    #[schema(value_type = Option<String>)]
    sign_in_secret: Option<SecretString>,
}

impl Identity {
    pub async fn sealed_keys(
        &self,
        permit: &Permit<can::ManageCredentials>,
    ) -> Result<Vec<SealedKey>> {
        self.context.audit.record_batched(Entry::allowed(permit, Action::SealedKeyRead));
        let query = sqlx::query_as(
            "SELECT public_key, passkey_id, ciphertext, created_at FROM sealed_keys
             WHERE account_id = $1 ORDER BY created_at, id",
        );
        Ok(query.bind(&permit.account_id).fetch_all(self.context.store.reader()).await?)
    }

    /// Stores a sealed key, in place of any earlier copy of that key for the same passkey or for a
    /// phrase. Copies of the account's other keys stay, because old recordings need them.
    pub async fn store_sealed_key(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        new: NewSealedKey,
    ) -> Result<SealedKey> {
        let mut tx = self.context.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        // From here on the account needs fresh proofs, and whoever sets its first phrase has just given one.
        if account.is_unclaimed() && new.sign_in_secret.is_some() {
            self.record_proof(&mut tx, permit.actor(), AuthMethod::RecoveryCode).await?;
        }
        tx.invalidate(Topic::ACCESS);
        let id = account.id;
        let passkey_id = match (&new.credential_id, &new.sign_in_secret) {
            (Some(credential_id), None) => Some(find_passkey(&mut tx, &id, credential_id).await?),
            (None, Some(secret)) => self.set_phrase(&mut tx, &id, secret).await.map(|()| None)?,
            _ => {
                return Err(Error::invalid("give exactly one of credential_id and sign_in_secret"));
            }
        };
        sqlx::query(
            "DELETE FROM sealed_keys
             WHERE account_id = $1 AND public_key = $2 AND passkey_id IS NOT DISTINCT FROM $3",
        )
        .bind(&id)
        .bind(&new.public_key)
        .bind(&passkey_id)
        .execute(tx.db())
        .await?;
        tx.check_row_limit("sealed_keys", "account_id", &id, MAX_SEALED_KEYS).await?;
        let stored = sqlx::query_as(
            "INSERT INTO sealed_keys (id, account_id, passkey_id, public_key, ciphertext, created_at)
             VALUES ($1, $2, $3, $4, $5, $6) RETURNING public_key, passkey_id, ciphertext, created_at",
        )
        .bind(SealedKeyId::generate())
        .bind(&id)
        .bind(&passkey_id)
        .bind(new.public_key)
        .bind(new.ciphertext)
        .bind(self.context.now())
        .fetch_one(tx.db())
        .await?;
        let entry = Entry::allowed(permit, Action::SealedKeyAdd);
        self.context.commit(tx, entry.detail(passkey_id.as_deref().unwrap_or("phrase"))).await?;
        Ok(stored)
    }

    async fn set_phrase(&self, tx: &mut Tx, id: &AccountId, secret: &SecretString) -> Result<()> {
        if from_base64(secret.expose_secret()).is_none_or(|it| it.len() != SIGN_IN_SECRET_BYTES) {
            return Err(Error::invalid("sign_in_secret: must be 32 bytes in base64"));
        }
        sqlx::query("DELETE FROM recovery_phrases WHERE account_id = $1")
            .bind(id)
            .execute(tx.db())
            .await?;
        sqlx::query(
            "INSERT INTO recovery_phrases (account_id, secret_hash, created_at) VALUES ($1, $2, $3)
             ON CONFLICT DO NOTHING RETURNING account_id",
        )
        .bind(id)
        .bind(Hash::of(secret.expose_secret()).column())
        .bind(self.context.now())
        .fetch_optional(tx.db())
        .await?
        .map(drop)
        .ok_or_else(|| Error::invalid("sign_in_secret: must come from a new, random phrase"))
    }

    /// Whether any account has a recovery phrase, so that the sign-in page has reason to ask for one.
    pub async fn has_any_phrase(&self) -> Result<bool> {
        let query = sqlx::query("SELECT account_id FROM recovery_phrases LIMIT 1");
        Ok(query.fetch_optional(self.context.store.reader()).await?.is_some())
    }

    /// Signs in to a passwordless account. A phrase has 128 bits of entropy, so guesses need no
    /// throttling. It never replaces a password, or a second factor that the operator requires.
    pub async fn sign_in_with_phrase(
        &self,
        secret: &SecretString,
        origin: SessionOrigin,
    ) -> Result<SignedIn> {
        let refuse = |reason, message| {
            let entry = Entry::new(&Actor::Anonymous, Action::SignIn, Outcome::Denied, reason);
            self.context.audit.record_batched(entry);
            Error::new(Code::InvalidCredentials, message)
        };
        let wrong = || {
            refuse(
                "wrong_phrase",
                "no account here has that recovery phrase; it may have been replaced",
            )
        };
        let holder = || {
            sqlx::query_scalar::<_, AccountId>(
                "SELECT account_id FROM recovery_phrases WHERE secret_hash = $1",
            )
            .bind(Hash::of(secret.expose_secret()).column())
        };
        let id = holder().fetch_optional(self.context.store.reader()).await?.ok_or_else(wrong)?;

        let mut tx = self.context.store.begin().await?;
        let account = AccountRow::lock(&mut tx, &id).await?;
        // The phrase may have been replaced while this request waited for the lock.
        if !account.is_active() || holder().fetch_optional(tx.db()).await? != Some(id) {
            return Err(wrong());
        }
        if !account.signs_in_by_phrase() {
            let message =
                "that phrase unlocks your key, but does not sign you in; sign in as usual first";
            return Err(refuse("phrase_not_enough", message));
        }
        let is_enough =
            matches!(account.role, Role::User | Role::Contact) && !self.needs_factor(&account);
        self.open_session(tx, account, origin, SignInMethod::Phrase { is_enough }).await
    }
}

async fn find_passkey(
    tx: &mut Tx,
    account_id: &AccountId,
    credential_id: &str,
) -> Result<PasskeyId> {
    sqlx::query_scalar("SELECT id FROM passkeys WHERE account_id = $1 AND credential_id = $2")
        .bind(account_id)
        .bind(from_base64(credential_id).unwrap_or_default())
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::not_found("passkey"))
}
