//! Recovery codes: ten codes for the user to write down, each usable once as a second factor.

use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use utoipa::ToSchema;

use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{AuthMethod, Permit, can};
use crate::services::identity::accounts::account::SetupState;
use crate::services::identity::{Account, Identity};
use crate::types::{AccountId, random};

const COUNT: usize = 10;

#[derive(Serialize, ToSchema)]
pub struct RecoveryCodes {
    /// The recovery codes. They are shown only in this response.
    pub codes: Vec<String>,
}

impl Identity {
    /// Generates a new set of recovery codes and invalidates the previous set.
    pub async fn renew_recovery_codes(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
    ) -> Result<RecoveryCodes> {
        let mut tx = self.context.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        if self.setup_state(&account) != SetupState::Complete {
            let message = "recovery codes stand in for a second factor; set one up first";
            return Err(Error::new(Code::InvalidState, message));
        }
        discard(&mut tx, &account.id).await?;
        let codes: Vec<_> = (0..COUNT).map(|_| random::code(4)).collect();
        for code in &codes {
            sqlx::query("INSERT INTO recovery_codes (account_id, mac) VALUES ($1, $2)")
                .bind(&account.id)
                .bind(self.recovery_mac(&account.id, code))
                .execute(tx.db())
                .await?;
        }
        self.context.commit(tx, Entry::allowed(permit, Action::RecoveryCodesRenew)).await?;
        Ok(RecoveryCodes { codes })
    }

    pub async fn verify_recovery_code(
        &self,
        permit: &Permit<can::UseSession>,
        code: &SecretString,
    ) -> Result<Account> {
        let proof = self.proof(permit, Action::FactorVerify);
        let (mut tx, account) = proof.begin_guess().await?;
        let spend = sqlx::query("DELETE FROM recovery_codes WHERE account_id = $1 AND mac = $2")
            .bind(&account.id)
            .bind(self.recovery_mac(&account.id, code.expose_secret()));
        if spend.execute(tx.db()).await?.rows_affected() == 0 {
            let message = "that recovery code is wrong, or already used";
            return Err(proof.refuse("wrong_code", Error::new(Code::RecoveryCodeInvalid, message)));
        }
        proof.succeed(tx, AuthMethod::RecoveryCode).await
    }

    fn recovery_mac(&self, account_id: &AccountId, code: &str) -> Vec<u8> {
        let code = random::bare_code(code);
        self.context.keys.mac("recovery code", &[account_id.as_bytes(), code.as_bytes()])
    }
}

pub(super) async fn discard(tx: &mut Tx, account_id: &AccountId) -> Result<()> {
    let delete = sqlx::query("DELETE FROM recovery_codes WHERE account_id = $1");
    delete.bind(account_id).execute(tx.db()).await?;
    Ok(())
}
