//! Operator actions for recovering an account that is locked out or compromised.

use secrecy::SecretString;

use super::account::AccountRow;
use super::address::write_address;
use crate::error::Result;
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::services::identity::sessions::{end_sessions, set_password};
use crate::services::identity::{Account, Identity};
use crate::types::{AccountId, text_enum};

text_enum! {
    ResetReason {
        LostAllFactors = "lost_all_factors",
        LostDevice = "lost_device",
        SuspectedCompromise = "suspected_compromise",
        OperatorReview = "operator_review",
    }
}

impl Identity {
    /// Ends all of the account's sessions, and returns how many were ended.
    pub async fn revoke_sessions(&self, permit: &Permit<can::ManageAccount>) -> Result<u64> {
        let mut tx = self.context.store.begin().await?;
        let account = AccountRow::lock(&mut tx, &permit.account_id).await?;
        let ended = end_sessions(&mut tx, &account.id, None).await?;
        let entry = Entry::allowed(permit, Action::SessionRevoke).detail(&*account.username);
        self.context.commit(tx, entry).await?;
        Ok(ended)
    }

    /// Sets a new password and ends the account's sessions.
    pub async fn reset_password(
        &self,
        permit: &Permit<can::ResetPassword>,
        password: &SecretString,
    ) -> Result<Account> {
        let hash = self.passwords.hash_new(password).await?;
        let mut tx = self.context.store.begin().await?;
        let account = AccountRow::lock(&mut tx, &permit.account_id).await?;
        self.check_password_reset(permit, &account)?;
        set_password(&mut tx, &account.id, &hash).await?;
        end_sessions(&mut tx, &account.id, None).await?;
        let entry = Entry::allowed(permit, Action::PasswordReset).detail(&*account.username);
        self.context.commit(tx, entry).await?;
        Ok(self.describe(account))
    }

    /// Removes the account's second factors, revokes its sessions and tokens, and requires it to
    /// enrol a new factor.
    pub async fn reset_factors(
        &self,
        permit: &Permit<can::ResetFactors>,
        reason: ResetReason,
    ) -> Result<Account> {
        let mut tx = self.context.store.begin().await?;
        if reason == ResetReason::SuspectedCompromise {
            self.remove_suspect_identities(&mut tx, &permit.account_id).await?;
        }
        let account = self.remove_factors_and_tokens(&mut tx, &permit.account_id).await?;
        let detail = format!("{}: {reason}", account.username);
        self.context.commit(tx, Entry::allowed(permit, Action::FactorReset).detail(detail)).await?;
        Ok(account)
    }

    /// Resets both the password and the second factors, to restore access when no other admin can.
    pub async fn recover(
        &self,
        permit: &Permit<can::ResetFactors>,
        password: &SecretString,
    ) -> Result<Account> {
        let hash = self.passwords.hash_new(password).await?;
        let mut tx = self.context.store.begin().await?;
        self.remove_suspect_identities(&mut tx, &permit.account_id).await?;
        let account = self.remove_factors_and_tokens(&mut tx, &permit.account_id).await?;
        set_password(&mut tx, &account.id, &hash).await?;
        let entry = Entry::allowed(permit, Action::AccountRecover).detail(&*account.username);
        self.context.commit(tx, entry).await?;
        Ok(account)
    }

    /// Removes the account's email address and DID, because an intruder may have set them. An account
    /// without a password keeps its DID, since it was created with that DID and has no other way to sign in.
    async fn remove_suspect_identities(&self, tx: &mut Tx, id: &AccountId) -> Result<()> {
        let account = AccountRow::lock(tx, id).await?;
        write_address(tx, id, None).await?;
        match account.password_hash {
            Some(_) => self.detach_did(tx, &account).await,
            None => Ok(()),
        }
    }

    async fn remove_factors_and_tokens(&self, tx: &mut Tx, id: &AccountId) -> Result<Account> {
        tx.lock(id).await?;
        for statement in [
            "DELETE FROM totp_factors WHERE account_id = $1",
            "DELETE FROM passkeys WHERE account_id = $1",
            "DELETE FROM email_factors WHERE account_id = $1",
            "DELETE FROM recovery_codes WHERE account_id = $1",
            "DELETE FROM recovery_phrases WHERE account_id = $1",
            "DELETE FROM challenges WHERE account_id = $1 AND purpose LIKE '%pds_code'",
            "UPDATE accounts SET factor_setup_forced = 1, factor_lost = 0 WHERE id = $1",
        ] {
            sqlx::query(statement).bind(id).execute(tx.db()).await?;
        }
        self.end_tokens(tx, "account_id = $1", id).await?;
        end_sessions(tx, id, None).await?;
        self.factor_counter(id).clear(tx).await?;
        self.pds_counter(id).clear(tx).await?;
        Ok(self.describe(AccountRow::lock(tx, id).await?))
    }
}
