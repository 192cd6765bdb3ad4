//! Time-based codes (RFC 6238): SHA-1, six digits, 30 seconds, one step of drift.

use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use totp_rs::{Algorithm, Builder, Secret, Totp};
use utoipa::ToSchema;

use super::account::AccountRow;
use super::secret::reveal;
use super::{Account, Identity};
use crate::audit::{Action, Entry, Outcome};
use crate::error::{Code, Error, Result};
use crate::policy::{Ability, AccountFacts, Permit, can};
use crate::store::{Topic, Tx};
use crate::types::random;

#[derive(Serialize, ToSchema)]
pub struct Enrolment {
    /// The seed in base 32. It is shown only here.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    secret: SecretString,
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    otpauth_url: SecretString,
}

/// Which seed a code is held against, and the one write that spends its step.
struct Proof {
    action: Action,
    read_seed: &'static str,
    if_no_seed: &'static str,
    spend_step: &'static str,
}

const CONFIRM: Proof = Proof {
    action: Action::FactorConfirm,
    read_seed: "SELECT pending_seed FROM totp_factors WHERE account_id = $1",
    if_no_seed: "no seed is waiting to be confirmed; get one from …/totp/enroll",
    spend_step: "UPDATE totp_factors SET seed = pending_seed, pending_seed = NULL, last_step = $1
                 WHERE account_id = $2 AND pending_seed = $3",
};

const VERIFY: Proof = Proof {
    action: Action::FactorVerify,
    read_seed: "SELECT seed FROM totp_factors WHERE account_id = $1",
    if_no_seed: "the account has no factor yet; a new seed's first code goes to …/totp/confirm",
    spend_step: "UPDATE totp_factors SET last_step = $1
                 WHERE account_id = $2 AND seed = $3 AND last_step < $1",
};

impl Identity {
    /// Makes a seed. A factor that is already active stays so until this one is confirmed.
    pub async fn enrol_totp(&self, permit: &Permit<can::EnrolFactor>) -> Result<Enrolment> {
        let seed = random::bytes::<20>();
        let mut tx = self.base.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        sqlx::query(
            "INSERT INTO totp_factors (account_id, pending_seed, last_step) VALUES ($1, $2, 0)
             ON CONFLICT (account_id) DO UPDATE SET pending_seed = $2",
        )
        .bind(&account.id)
        .bind(self.base.keys.encrypt(&seed_context(&account), &seed)?)
        .execute(tx.db())
        .await?;
        let totp = generator(&seed, &account)?;
        let otpauth_url = totp.to_url().map_err(Error::internal)?.into();
        self.base.commit(tx, Entry::allowed(permit, Action::FactorEnrol).detail("totp")).await?;
        Ok(Enrolment { secret: totp.secret().to_base32().into(), otpauth_url })
    }

    pub async fn confirm_totp(
        &self,
        permit: &Permit<can::EnrolFactor>,
        code: &SecretString,
    ) -> Result<Account> {
        self.prove(permit, code, &CONFIRM).await
    }

    pub async fn verify_totp(
        &self,
        permit: &Permit<can::UseSession>,
        code: &SecretString,
    ) -> Result<Account> {
        self.prove(permit, code, &VERIFY).await
    }

    async fn prove<A: Ability<Facts = AccountFacts>>(
        &self,
        permit: &Permit<A>,
        code: &SecretString,
        proof: &Proof,
    ) -> Result<Account> {
        let refuse = |reason| {
            let entry = Entry::new(permit.actor(), proof.action, Outcome::Denied, reason);
            self.base.audit.count(entry.on(&permit.account_id));
        };
        let counter = self.factor_counter(&permit.account_id);
        self.spend_guess(&counter).await.inspect_err(|_| refuse("throttled"))?;

        let mut tx = self.base.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        if !self.spend_code(&mut tx, &account, code, proof).await? {
            refuse("wrong_code");
            return Err(Error::new(
                Code::TotpChallengeInvalid,
                "the code is wrong or already used; check your device's clock, and try the next",
            ));
        }
        sqlx::query("UPDATE sessions SET verified = 1 WHERE id = $1")
            .bind(permit.actor().session_id())
            .execute(tx.db())
            .await?;
        counter.clear(&mut tx).await?;
        let account = AccountRow::lock(&mut tx, &account.id).await?;
        tx.invalidate(Topic::ACCESS);
        self.base.commit(tx, Entry::allowed(permit, proof.action).detail("totp")).await?;
        Ok(self.describe(account))
    }

    async fn spend_code(
        &self,
        tx: &mut Tx,
        account: &AccountRow,
        code: &SecretString,
        proof: &Proof,
    ) -> Result<bool> {
        let stored: Option<Option<Vec<u8>>> =
            sqlx::query_scalar(proof.read_seed).bind(&account.id).fetch_optional(tx.db()).await?;
        let ciphertext = stored
            .flatten()
            .ok_or_else(|| Error::new(Code::TotpChallengeInvalid, proof.if_no_seed))?;
        let seed = self.base.keys.decrypt(&seed_context(account), &ciphertext)?;
        let digits: String = code.expose_secret().split_whitespace().collect();
        let now = self.base.now().seconds().unsigned_abs();
        let Some(step) = generator(seed.expose_secret(), account)?.check(&digits, now) else {
            return Ok(false);
        };
        let spend = sqlx::query(proof.spend_step).bind(step.cast_signed()).bind(&account.id);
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
