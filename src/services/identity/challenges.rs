//! Single-use challenges that expire: emailed links and codes, passkey ceremonies, and pending
//! OAuth logins at a PDS.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::AnyExecutor;

use super::Identity;
use crate::error::Result;
use crate::platform::context::Context;
use crate::platform::store::Tx;
use crate::types::{AccountId, Timestamp, text_enum};

text_enum! {
    Purpose {
        EmailVerification = "email_verification",
        Invitation = "invitation",
        EmailCode = "email_code",
        PasskeyRegistration = "passkey_registration",
        PasskeyProof = "passkey_proof",
        PasskeySignIn = "passkey_sign_in",
        Authorization = "authorization",
        MailedPdsCode = "mailed_pds_code",
        ShownPdsCode = "shown_pds_code",
        AlertAddress = "alert_address",
AccountAddress = "account_address",
PasswordReset = "password_reset",
/// Records that more than one registration has given an address.
RepeatedRegistration = "repeated_registration",
FormDraft = "form_draft",
    }
}

impl Purpose {
    fn lifetime(self) -> Duration {
        match self {
            Self::EmailVerification => Duration::from_hours(2 * 24),
            Self::RepeatedRegistration => Duration::from_hours(30 * 24),
            Self::PasswordReset => Duration::from_hours(1),
            Self::FormDraft => Duration::from_mins(30),
            Self::Invitation => Duration::from_hours(7 * 24),
            Self::EmailCode
            | Self::AlertAddress
            | Self::AccountAddress
            | Self::Authorization
            | Self::MailedPdsCode
            | Self::ShownPdsCode => Duration::from_mins(10),
            Self::PasskeyRegistration | Self::PasskeyProof | Self::PasskeySignIn => {
                Duration::from_mins(5)
            }
        }
    }

    /// Deletes all of an account's challenges that have this purpose.
    pub async fn delete_for_account(self, tx: &mut Tx, account_id: &AccountId) -> Result<()> {
        let delete = sqlx::query("DELETE FROM challenges WHERE account_id = $1 AND purpose = $2");
        delete.bind(account_id).bind(self).execute(tx.db()).await?;
        Ok(())
    }
}

pub(super) struct Challenge<'a> {
    context: &'a Context,
    purpose: Purpose,
    mac: Vec<u8>,
}

impl Identity {
    /// Returns a handle to the challenge identified by `purpose` and `name`. The name is typically
    /// the secret in a link, or the ID of the session that must answer the challenge.
    pub(super) fn challenge(&self, purpose: Purpose, name: &str) -> Challenge<'_> {
        let fields = [purpose.name().as_bytes(), name.trim().as_bytes()];
        Challenge {
            context: &self.context,
            purpose,
            mac: self.context.keys.mac("challenge", &fields),
        }
    }
}

impl Challenge<'_> {
    /// Stores the challenge, replacing any with the same purpose and name. Returns its expiry time.
    pub async fn put(
        &self,
        tx: &mut Tx,
        account_id: Option<&AccountId>,
        content: &impl Serialize,
    ) -> Result<Timestamp> {
        let expires_at = self.context.now() + self.purpose.lifetime();
        sqlx::query(
            "INSERT INTO challenges (mac, purpose, account_id, sealed, expires_at)
             VALUES ($1, $2, $3, $4, $5) ON CONFLICT (mac) DO UPDATE SET sealed = $4, expires_at = $5",
        )
        .bind(&self.mac)
        .bind(self.purpose)
        .bind(account_id)
        .bind(self.context.keys.seal(&self.encryption_context(), content)?)
        .bind(expires_at)
        .execute(tx.db())
        .await?;
        Ok(expires_at)
    }

    /// Returns the account that the challenge belongs to, so that the caller can lock the account
    /// before consuming the challenge.
    pub async fn owner(&self) -> Result<Option<AccountId>> {
        let owner = sqlx::query_scalar(
            "SELECT account_id FROM challenges WHERE mac = $1 AND expires_at > $2",
        );
        let owner = owner.bind(&self.mac).bind(self.context.now());
        Ok(owner.fetch_optional(self.context.store.reader()).await?.flatten())
    }

    /// Returns the challenge's content without consuming it.
    pub async fn peek<T: DeserializeOwned>(&self, db: impl AnyExecutor<'_>) -> Result<Option<T>> {
        let sealed =
            sqlx::query_scalar("SELECT sealed FROM challenges WHERE mac = $1 AND expires_at > $2");
        self.unseal(sealed.bind(&self.mac).bind(self.context.now()).fetch_optional(db).await?)
    }

    /// Consumes the challenge with a single `DELETE` and returns its content. If the answer turns
    /// out to be wrong, rolling back the transaction restores the challenge.
    pub async fn take<T: DeserializeOwned>(&self, tx: &mut Tx) -> Result<Option<T>> {
        let sealed: Option<Vec<u8>> = sqlx::query_scalar(
            "DELETE FROM challenges WHERE mac = $1 AND expires_at > $2 RETURNING sealed",
        )
        .bind(&self.mac)
        .bind(self.context.now())
        .fetch_optional(tx.db())
        .await?;
        self.unseal(sealed)
    }

    fn unseal<T: DeserializeOwned>(&self, sealed: Option<Vec<u8>>) -> Result<Option<T>> {
        sealed
            .map(|sealed| self.context.keys.unseal(&self.encryption_context(), &sealed))
            .transpose()
    }

    fn encryption_context(&self) -> String {
        format!("challenge {}", data_encoding::HEXLOWER.encode(&self.mac))
    }
}
