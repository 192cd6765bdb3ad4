//! Authenticator app codes (TOTP, RFC 6238): SHA-1, six digits, 30-second steps, and one step of
//! clock drift allowed.

use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use totp_rs::{Algorithm, Builder, Secret, Totp};
use utoipa::ToSchema;

use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Ability, AccountFacts, AuthMethod, Permit, can};
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::{Account, Identity};
use crate::types::{random, reveal};

#[derive(Serialize, ToSchema)]
pub struct Enrolment {
    /// The seed in base 32. It is never shown again after the enrolment is confirmed.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    pub secret: SecretString,
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    pub otpauth_url: SecretString,
}

impl Enrolment {
    fn of(seed: &[u8], account: &AccountRow) -> Result<Self> {
        let totp = generator(seed, account)?;
        let otpauth_url = totp.to_url().map_err(Error::internal)?.into();
        Ok(Self { secret: totp.secret().to_base32().into(), otpauth_url })
    }
}

/// The SQL for checking a code against either the pending or the active seed: one query reads the
/// seed, and one update marks the code's time step as used.
struct SeedQueries {
    action: Action,
    read_seed: &'static str,
    if_no_seed: &'static str,
    spend_step: &'static str,
}

const PENDING: SeedQueries = SeedQueries {
    action: Action::FactorConfirm,
    read_seed: "SELECT pending_seed FROM totp_factors WHERE account_id = $1",
    if_no_seed: "no seed is waiting to be confirmed; get one from …/totp/enroll",
    spend_step: "UPDATE totp_factors SET seed = pending_seed, pending_seed = NULL, last_step = $1
                 WHERE account_id = $2 AND pending_seed = $3",
};

const ACTIVE: SeedQueries = SeedQueries {
    action: Action::FactorVerify,
    read_seed: "SELECT seed FROM totp_factors WHERE account_id = $1",
    if_no_seed: "the account has no confirmed authenticator app; use a recovery code, or another \
                 factor in a browser (`purser login` does that without --username)",
    spend_step: "UPDATE totp_factors SET last_step = $1
                 WHERE account_id = $2 AND seed = $3 AND last_step < $1",
};

impl Identity {
    /// Generates a pending TOTP seed. Any active seed keeps working until the new seed is
    /// confirmed.
    pub async fn enrol_totp(&self, permit: &Permit<can::EnrolFactor>) -> Result<Enrolment> {
        let seed = random::bytes::<20>();
        let mut tx = self.context.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        sqlx::query(
            "INSERT INTO totp_factors (account_id, pending_seed, pending_session_id, last_step)
             VALUES ($1, $2, $3, 0)
             ON CONFLICT (account_id) DO UPDATE SET pending_seed = $2, pending_session_id = $3",
        )
        .bind(&account.id)
        .bind(self.context.keys.encrypt(&seed_context(&account), &seed)?)
        .bind(permit.actor().session_id())
        .execute(tx.db())
        .await?;
        self.context.commit(tx, Entry::allowed(permit, Action::FactorEnrol).detail("totp")).await?;
        Enrolment::of(&seed, &account)
    }

    /// Returns the unconfirmed TOTP enrolment, but only to the session that started it.
    pub async fn pending_totp(
        &self,
        permit: &Permit<can::EnrolFactor>,
    ) -> Result<Option<Enrolment>> {
        let db = self.context.store.reader();
        let ciphertext: Option<Vec<u8>> = sqlx::query_scalar(
            "SELECT pending_seed FROM totp_factors
             WHERE account_id = $1 AND pending_session_id = $2 AND pending_seed IS NOT NULL",
        )
        .bind(&permit.account_id)
        .bind(permit.actor().session_id())
        .fetch_optional(db)
        .await?;
        let Some((ciphertext, account)) =
            ciphertext.zip(AccountRow::by_id(db, &permit.account_id).await?)
        else {
            return Ok(None);
        };
        let seed = self.context.keys.decrypt(&seed_context(&account), &ciphertext)?;
        Enrolment::of(seed.expose_secret(), &account).map(Some)
    }

    pub async fn confirm_totp(
        &self,
        permit: &Permit<can::EnrolFactor>,
        code: &SecretString,
    ) -> Result<Account> {
        self.prove(permit, code, &PENDING).await
    }

    pub async fn verify_totp(
        &self,
        permit: &Permit<can::UseSession>,
        code: &SecretString,
    ) -> Result<Account> {
        self.prove(permit, code, &ACTIVE).await
    }

    /// Checks and consumes a TOTP code without a session, as at PDS sign-in. Returns `false` if the
    /// code is wrong or the account has no active seed.
    pub(super) async fn spend_totp(
        &self,
        tx: &mut Tx,
        account: &AccountRow,
        code: &SecretString,
    ) -> Result<bool> {
        match self.spend_code(tx, account, code, &ACTIVE).await {
            Err(no_seed) if no_seed.code() == Code::TotpChallengeInvalid => Ok(false),
            spent => spent,
        }
    }

    async fn prove<A: Ability<Facts = AccountFacts>>(
        &self,
        permit: &Permit<A>,
        code: &SecretString,
        queries: &SeedQueries,
    ) -> Result<Account> {
        let proof = self.proof(permit, queries.action);
        let (mut tx, account) = proof.begin_guess().await?;
        if !self.spend_code(&mut tx, &account, code, queries).await? {
            let message =
                "the code is wrong or already used; check your device's clock, and try the next";
            return Err(proof.refuse("wrong_code", Error::new(Code::TotpChallengeInvalid, message)));
        }
        proof.succeed(tx, AuthMethod::Totp).await
    }

    async fn spend_code(
        &self,
        tx: &mut Tx,
        account: &AccountRow,
        code: &SecretString,
        queries: &SeedQueries,
    ) -> Result<bool> {
        let stored: Option<Option<Vec<u8>>> =
            sqlx::query_scalar(queries.read_seed).bind(&account.id).fetch_optional(tx.db()).await?;
        let ciphertext = stored
            .flatten()
            .ok_or_else(|| Error::new(Code::TotpChallengeInvalid, queries.if_no_seed))?;
        let seed = self.context.keys.decrypt(&seed_context(account), &ciphertext)?;
        let digits: String = code.expose_secret().split_whitespace().collect();
        let now = self.context.now().seconds().unsigned_abs();
        let Some(step) = generator(seed.expose_secret(), account)?.check(&digits, now) else {
            return Ok(false);
        };
        let spend = sqlx::query(queries.spend_step).bind(step.cast_signed()).bind(&account.id);
        Ok(spend.bind(ciphertext).execute(tx.db()).await?.rows_affected() == 1)
    }
}

fn seed_context(account: &AccountRow) -> String {
    format!("totp seed of {}", account.id)
}

fn generator(seed: &[u8], account: &AccountRow) -> Result<Totp> {
    Builder::new()
        .with_algorithm(Algorithm::SHA1)
        .with_digits(6)
        .with_step_duration(30)
        .with_skew(1)
        .with_secret(Secret::new(seed.into()))
        .with_issuer(Some("Purser"))
        .with_account_name(&*account.username)
        .build()
        .map_err(Error::internal)
}
