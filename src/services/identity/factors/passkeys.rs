//! Passkeys and security keys: registration, use as a second factor, and passwordless sign-in.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::AnyExecutor;
use utoipa::ToSchema;
use webauthn_rs::prelude::{Credential, PublicKeyCredential, RegisterPublicKeyCredential};

use super::RelyingParty;
use super::relying_party::Ceremony;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::store::Tx;
use crate::policy::{Actor, AuthMethod, Permit, can};
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::authenticate::session_of;
use crate::services::identity::challenges::Purpose;
use crate::services::identity::devices::link_passkey;
use crate::services::identity::sessions::SignInMethod;
use crate::services::identity::{Account, Identity, SessionOrigin, SignedIn};
use crate::types::{AccountId, DeviceId, Flag, Label, PasskeyId, Timestamp};

const MAX_PASSKEYS: i64 = 50;
/// The longest credential ID that the WebAuthn specification allows, in bytes.
const MAX_CREDENTIAL_ID: usize = 1023;

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Passkey {
    #[sqlx(rename = "id")]
    pub passkey_id: PasskeyId,
    pub label: Option<Label>,
    /// The host name that the passkey is bound to.
    pub site: String,
    /// Whether the key checks a PIN or a fingerprint, and so can sign in without a password.
    pub verifies_user: Flag,
    pub created_at: Timestamp,
    #[sqlx(rename = "used_at")]
    pub last_used_at: Option<Timestamp>,
}

/// The result of `navigator.credentials.create()` as JSON, with an optional `label`.
#[derive(Deserialize, ToSchema)]
pub struct NewPasskey {
    pub label: Option<Label>,
    #[serde(flatten)]
    #[schema(value_type = Object)]
    pub credential: RegisterPublicKeyCredential,
}

/// The result of `navigator.credentials.get()` as JSON.
#[derive(Deserialize, ToSchema)]
#[schema(value_type = Object)]
pub struct Assertion(PublicKeyCredential);

#[derive(sqlx_macros::FromRow)]
struct StoredPasskey {
    account_id: AccountId,
    credential: String,
    verifies_user: Flag,
}

impl Passkey {
    pub(super) async fn of(db: impl AnyExecutor<'_>, account_id: &AccountId) -> Result<Vec<Self>> {
        let query = sqlx::query_as(
            "SELECT id, label, site, verifies_user, created_at, used_at FROM passkeys
             WHERE account_id = $1 ORDER BY created_at, id",
        );
        Ok(query.bind(account_id).fetch_all(db).await?)
    }

    pub(in crate::services::identity) async fn of_device(
        db: impl AnyExecutor<'_>,
        id: &DeviceId,
    ) -> Result<Vec<Self>> {
        let query = sqlx::query_as(
            "SELECT id, label, site, verifies_user, created_at, used_at FROM passkeys
             JOIN passkey_devices ON passkey_id = id WHERE device_id = $1 ORDER BY created_at, id",
        );
        Ok(query.bind(id).fetch_all(db).await?)
    }
}

impl Assertion {
    fn challenge(&self) -> Option<String> {
        let signed: Value = serde_json::from_slice(&self.0.response.client_data_json).ok()?;
        Some(signed.get("challenge")?.as_str()?.to_owned())
    }

    async fn key(&self, tx: &mut Tx, party: &RelyingParty) -> Result<StoredPasskey> {
        sqlx::query_as(
            "SELECT account_id, credential, verifies_user FROM passkeys
             WHERE credential_id = $1 AND site = $2",
        )
        .bind(&self.0.raw_id)
        .bind(&party.site)
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(unknown_key)
    }
}

impl Identity {
    /// Starts registering a passkey. Returns the options for `navigator.credentials.create()`.
    pub async fn start_adding_passkey(
        &self,
        permit: &Permit<can::EnrolFactor>,
        party: &RelyingParty,
    ) -> Result<Value> {
        let (mut tx, account) = self.proof(permit, Action::FactorEnrol).begin().await?;
        tx.check_row_limit("passkeys", "account_id", &account.id, MAX_PASSKEYS).await?;
        let existing = keys_at(&mut tx, &account.id, party).await?;
        let Ceremony { options, state } =
            party.start_registration(&account.id, &account.username, existing)?;
        let challenge = self.challenge(Purpose::PasskeyRegistration, session_of(permit)?);
        challenge.put(&mut tx, Some(&account.id), &state).await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::FactorEnrol).detail("passkey"))
            .await?;
        Ok(options)
    }

    pub async fn add_passkey(
        &self,
        permit: &Permit<can::EnrolFactor>,
        party: &RelyingParty,
        new: NewPasskey,
    ) -> Result<Account> {
        let proof = self.proof(permit, Action::FactorConfirm);
        let (mut tx, account) = proof.begin().await?;
        tx.check_row_limit("passkeys", "account_id", &account.id, MAX_PASSKEYS).await?;
        let challenge = self.challenge(Purpose::PasskeyRegistration, session_of(permit)?);
        let key = (challenge.take(&mut tx).await?.ok_or_else(no_ceremony))
            .and_then(|state| party.finish_registration(&new.credential, state))
            .map_err(|error| proof.refuse("wrong_passkey", error))?;
        if key.cred_id.len() > MAX_CREDENTIAL_ID {
            return Err(Error::new(Code::PasskeyInvalid, "the passkey's ID is over 1023 bytes"));
        }
        sqlx::query(
            "INSERT INTO passkeys
                 (id, account_id, site, credential_id, credential, verifies_user, label, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT DO NOTHING RETURNING id",
        )
        .bind(PasskeyId::generate())
        .bind(&account.id)
        .bind(&party.site)
        .bind(&key.cred_id)
        .bind(serde_json::to_string(&key).map_err(Error::internal)?)
        .bind(Flag(key.user_verified))
        .bind(new.label)
        .bind(self.context.now())
        .fetch_optional(tx.db())
        .await?
        .ok_or_else(|| Error::new(Code::PasskeyInvalid, "that passkey is already registered"))?;
        link_passkey(&mut tx, session_of(permit)?, &key.cred_id).await?;
        proof.succeed(tx, AuthMethod::Passkey).await
    }

    /// Starts a second-factor check. Returns the options for `navigator.credentials.get()`.
    pub async fn start_passkey_proof(
        &self,
        permit: &Permit<can::UseSession>,
        party: &RelyingParty,
    ) -> Result<Value> {
        let (mut tx, account) = self.proof(permit, Action::FactorChallenge).begin().await?;
        let keys = keys_at(&mut tx, &account.id, party).await?;
        if keys.is_empty() {
            let message = format!("the account has no passkey for {}", party.site);
            return Err(Error::new(Code::PasskeyInvalid, message));
        }
        let Ceremony { options, state } = party.start_proof(keys)?;
        let challenge = self.challenge(Purpose::PasskeyProof, session_of(permit)?);
        challenge.put(&mut tx, Some(&account.id), &state).await?;
        let entry = Entry::allowed(permit, Action::FactorChallenge).detail("passkey");
        self.context.commit(tx, entry).await?;
        Ok(options)
    }

    pub async fn verify_passkey(
        &self,
        permit: &Permit<can::UseSession>,
        party: &RelyingParty,
        answer: &Assertion,
    ) -> Result<Account> {
        let proof = self.proof(permit, Action::FactorVerify);
        let (mut tx, account) = proof.begin().await?;
        let challenge = self.challenge(Purpose::PasskeyProof, session_of(permit)?);
        let checked = async {
            let state = challenge.take(&mut tx).await?.ok_or_else(no_ceremony)?;
            self.use_key(&mut tx, party, answer, state, &account.id).await
        };
        checked.await.map_err(|error| proof.refuse("wrong_passkey", error))?;
        link_passkey(&mut tx, session_of(permit)?, &answer.0.raw_id).await?;
        proof.succeed(tx, AuthMethod::Passkey).await
    }

    /// Starts a passwordless sign-in. It takes no username, so the response reveals nothing about
    /// which accounts exist.
    pub async fn start_passkey_sign_in(&self, party: &RelyingParty) -> Result<Value> {
        let Ceremony { options, state } = party.start_sign_in()?;
        let name = options.pointer("/publicKey/challenge").and_then(Value::as_str);
        let name = name.ok_or_else(|| Error::internal("a ceremony has no challenge"))?;
        let mut tx = self.context.store.begin().await?;
        self.challenge(Purpose::PasskeySignIn, name).put(&mut tx, None, &state).await?;
        tx.commit().await?;
        Ok(options)
    }

    pub async fn sign_in_with_passkey(
        &self,
        party: &RelyingParty,
        answer: &Assertion,
        origin: SessionOrigin,
    ) -> Result<SignedIn> {
        let mut tx = self.context.store.begin().await?;
        let challenge =
            self.challenge(Purpose::PasskeySignIn, &answer.challenge().unwrap_or_default());
        let checked = async {
            let state = challenge.take(&mut tx).await?.ok_or_else(no_ceremony)?;
            let key = answer.key(&mut tx, party).await?;
            let account = AccountRow::lock(&mut tx, &key.account_id).await?;
            self.use_key(&mut tx, party, answer, state, &account.id).await?;
            // Require that the key had a PIN when it was registered. Anyone who finds a key without
            // a PIN could set one and sign in with it.
            if !key.verifies_user.0 {
                let message = "that key was added without a PIN; sign in with your password first";
                return Err(Error::new(Code::PasskeyInvalid, message));
            }
            Some(account).filter(AccountRow::is_active).ok_or_else(unknown_key)
        };
        let account = checked.await.inspect_err(|_| {
            let anonymous = &Actor::Anonymous;
            self.context.audit.record_batched(Entry::new(
                anonymous,
                Action::SignIn,
                Outcome::Denied,
                "wrong_passkey",
            ));
        })?;
        let method = SignInMethod::Passkey { credential_id: &answer.0.raw_id };
        self.open_session(tx, account, origin, method).await
    }

    /// Verifies an assertion and saves the key's new signature counter. The caller must hold the
    /// account's lock, so that the check uses the latest counter.
    async fn use_key(
        &self,
        tx: &mut Tx,
        party: &RelyingParty,
        answer: &Assertion,
        state: Value,
        account_id: &AccountId,
    ) -> Result<()> {
        let stored = Some(answer.key(tx, party).await?).filter(|it| it.account_id == *account_id);
        let key = parse(&stored.ok_or_else(unknown_key)?.credential)?;
        let key = party.finish_assertion(&answer.0, state, account_id, key)?;
        sqlx::query("UPDATE passkeys SET credential = $1, used_at = $2 WHERE credential_id = $3")
            .bind(serde_json::to_string(&key).map_err(Error::internal)?)
            .bind(self.context.now())
            .bind(&key.cred_id)
            .execute(tx.db())
            .await?;
        Ok(())
    }
}

async fn keys_at(tx: &mut Tx, id: &AccountId, party: &RelyingParty) -> Result<Vec<Credential>> {
    let keys =
        sqlx::query_scalar("SELECT credential FROM passkeys WHERE account_id = $1 AND site = $2");
    let keys: Vec<String> = keys.bind(id).bind(&party.site).fetch_all(tx.db()).await?;
    keys.iter().map(|key| parse(key)).collect()
}

fn parse(stored: &str) -> Result<Credential> {
    serde_json::from_str(stored).map_err(Error::internal)
}

fn no_ceremony() -> Error {
    Error::new(Code::PasskeyInvalid, "the challenge is used or over five minutes old; start again")
}

fn unknown_key() -> Error {
    let message = "that passkey is not one that works here; it may have been removed";
    Error::new(Code::PasskeyInvalid, message)
}
