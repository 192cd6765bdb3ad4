//! Second factors: listing and removing them, and the steps shared by all factor verifications.

mod email;
mod passkeys;
mod pds_codes;
mod recovery_codes;
mod relying_party;
mod totp;

use serde::Serialize;
use sqlx::AnyExecutor;
use utoipa::ToSchema;

pub use self::passkeys::{Assertion, NewPasskey, Passkey};
pub use self::pds_codes::PdsVerdict;
pub use self::recovery_codes::RecoveryCodes;
pub use self::relying_party::RelyingParty;
pub use self::totp::Enrolment;
use super::accounts::account::{AccountRow, SetupState};
use super::{Account, Identity};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Ability, AccountFacts, AuthMethod, Permit, can};
use crate::types::{AccountId, EmailAddress, Flag, PasskeyId};

#[derive(Serialize, ToSchema, sqlx_macros::FromRow)]
pub struct Factors {
    #[sqlx(skip)]
    pub passkeys: Vec<Passkey>,
    pub totp: Flag,
    /// The address that sign-in codes are emailed to.
    pub email: Option<EmailAddress>,
    pub recovery_codes_left: i64,
    pub recovery_phrase: Flag,
}

/// The factors offered to a session that is not yet verified. It reveals only enough for the user
/// to choose a factor.
pub struct Choices {
    /// The host names that the account has passkeys for.
    pub passkey_sites: Vec<String>,
    pub totp: bool,
    pub masked_email: Option<String>,
    pub recovery_codes: bool,
    pub recovery_phrase: bool,
}

pub enum Factor {
    Passkey(PasskeyId),
    Totp,
    Email,
}

impl Factors {
    async fn load(db: impl AnyExecutor<'_> + Copy, account_id: &AccountId) -> Result<Self> {
        let others = sqlx::query_as(
            "SELECT (SELECT count(*) FROM totp_factors WHERE account_id = $1 AND seed IS NOT NULL) AS totp,
                 (SELECT address FROM email_factors WHERE account_id = $1) AS email,
                 (SELECT count(*) FROM recovery_codes WHERE account_id = $1) AS recovery_codes_left,
                 (SELECT count(*) FROM recovery_phrases WHERE account_id = $1) AS recovery_phrase",
        );
        let others = others.bind(account_id).fetch_one(db).await?;
        Ok(Self { passkeys: Passkey::of(db, account_id).await?, ..others })
    }

    pub fn is_empty(&self) -> bool {
        self.passkeys.is_empty() && !self.totp.0 && self.email.is_none()
    }
}

impl Choices {
    pub fn is_empty(&self) -> bool {
        self.passkey_sites.is_empty() && !self.totp && self.masked_email.is_none()
    }
}

impl Identity {
    pub async fn factors(&self, permit: &Permit<can::ManageCredentials>) -> Result<Factors> {
        Factors::load(self.context.store.reader(), &permit.account_id).await
    }

    /// Whether [`Self::remove_factor`] would let the account remove one of `factors`.
    pub async fn can_spare_one(
        &self,
        permit: &Permit<can::ManageCredentials>,
        factors: &Factors,
    ) -> Result<bool> {
        let count = factors.passkeys.len()
            + usize::from(factors.totp.0)
            + usize::from(factors.email.is_some());
        let account = AccountRow::by_id(self.context.store.reader(), &permit.account_id).await?;
        let is_fine_without =
            |it: AccountRow| !it.is_unclaimed() && self.setup_state(&it) != SetupState::Required;
        Ok(count > 1 || account.map(AccountRow::without_factors).is_some_and(is_fine_without))
    }

    pub async fn choices(&self, permit: &Permit<can::UseSession>) -> Result<Choices> {
        let factors = Factors::load(self.context.store.reader(), &permit.account_id).await?;
        Ok(Choices {
            passkey_sites: factors.passkeys.into_iter().map(|passkey| passkey.site).collect(),
            totp: factors.totp.0,
            masked_email: factors.email.as_ref().map(EmailAddress::masked),
            recovery_codes: factors.recovery_codes_left > 0,
            recovery_phrase: factors.recovery_phrase.0,
        })
    }

    pub async fn remove_factor(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        factor: Factor,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let id = self.lock_own_account(&mut tx, permit).await?.id;
        let (kind, delete) = match &factor {
            Factor::Passkey(passkey) => {
                let delete = sqlx::query("DELETE FROM passkeys WHERE id = $1 AND account_id = $2");
                ("passkey", delete.bind(passkey))
            }
            Factor::Totp => {
                let sql = "DELETE FROM totp_factors WHERE account_id = $1 AND seed IS NOT NULL";
                ("totp", sqlx::query(sql))
            }
            Factor::Email => {
                ("email", sqlx::query("DELETE FROM email_factors WHERE account_id = $1"))
            }
        };
        if delete.bind(&id).execute(tx.db()).await?.rows_affected() == 0 {
            return Err(Error::not_found("factor"));
        }
        let account = AccountRow::lock(&mut tx, &id).await?;
        if account.is_unclaimed() {
            return Err(Error::new(
                Code::LastFactor,
                "this is the only way to sign in to this account; add another first",
            ));
        }
        match self.setup_state(&account) {
            SetupState::Complete => {}
            SetupState::NotRequired => recovery_codes::discard(&mut tx, &id).await?,
            // Keep the last required factor. Without it, anyone who knows the password could enrol
            // the next factor.
            SetupState::Required => {
                let message = "this account needs a second factor; add another before removing it";
                return Err(Error::new(Code::LastFactor, message));
            }
        }
        tx.invalidate(Topic::ACCESS);
        self.context.commit(tx, Entry::allowed(permit, Action::FactorRemove).detail(kind)).await
    }

    fn proof<'a, A: Ability<Facts = AccountFacts>>(
        &'a self,
        permit: &'a Permit<A>,
        action: Action,
    ) -> Proof<'a, A> {
        Proof { identity: self, permit, action }
    }
}

/// One attempt by a session to verify or enrol a second factor.
struct Proof<'a, A: Ability> {
    identity: &'a Identity,
    permit: &'a Permit<A>,
    action: Action,
}

impl<A: Ability<Facts = AccountFacts>> Proof<'_, A> {
    async fn begin(&self) -> Result<(Tx, AccountRow)> {
        let mut tx = self.identity.context.store.begin().await?;
        let account = self.identity.lock_own_account(&mut tx, self.permit).await?;
        Ok((tx, account))
    }

    /// Like `begin`, but first counts the attempt against the limit. Use it for typed codes, which
    /// can be guessed.
    async fn begin_guess(&self) -> Result<(Tx, AccountRow)> {
        let counter = self.identity.factor_counter(&self.permit.account_id);
        let spent = self.identity.count_attempt(&counter).await;
        spent.map_err(|error| self.refuse("throttled", error))?;
        self.begin().await
    }

    fn refuse(&self, reason: &'static str, error: Error) -> Error {
        let entry = Entry::new(self.permit.actor(), self.action, Outcome::Denied, reason);
        self.identity.context.audit.record_batched(entry.on(&self.permit.account_id));
        error
    }

    async fn succeed(&self, mut tx: Tx, method: AuthMethod) -> Result<Account> {
        let Self { identity, permit, action } = *self;
        identity.record_proof(&mut tx, permit.actor(), method).await?;
        identity.factor_counter(&permit.account_id).clear(&mut tx).await?;
        // Any other method shows that the account has a real factor again.
        if method != AuthMethod::RecoveryCode {
            let clear = sqlx::query(
                "UPDATE accounts SET factor_lost = 0 WHERE id = $1 AND factor_lost = 1",
            );
            clear.bind(&permit.account_id).execute(tx.db()).await?;
        }
        let account = AccountRow::lock(&mut tx, &permit.account_id).await?;
        tx.invalidate(Topic::ACCESS);
        identity.context.commit(tx, Entry::allowed(permit, action).detail(method.name())).await?;
        Ok(identity.describe(account))
    }
}
