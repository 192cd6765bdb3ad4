//! An account's own email address, and the emailed code that proves any address to be the user's.

use secrecy::{ExposeSecret, SecretString};

use super::account::AccountRow;
use super::registration::NOTICE_LIFETIME;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::services::identity::Identity;
use crate::services::identity::authenticate::session_of;
use crate::services::identity::challenges::{Challenge, Purpose};
use crate::types::{AccountId, EmailAddress, Flag, Timestamp, random};

impl Identity {
    pub async fn propose_address(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        address: &EmailAddress,
    ) -> Result<Timestamp> {
        self.mail_address_code(permit, Purpose::AccountAddress, address).await
    }

    /// Only someone who has read the code learns that another account has the address.
    pub async fn confirm_address(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        code: &SecretString,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let address =
            self.take_address_code(&mut tx, permit, Purpose::AccountAddress, code).await?;
        let is_free = self.free_address(&mut tx, &address).await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        if !is_free && account.email.as_ref() != Some(&address) {
            return Err(Error::new(Code::InvalidState, "another account has that address"));
        }
        self.change_address(tx, permit, &account, Some(&address)).await
    }

    pub async fn remove_address(&self, permit: &Permit<can::ActOnFreshProof>) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        self.change_address(tx, permit, &account, None).await
    }

    async fn change_address(
        &self,
        mut tx: Tx,
        permit: &Permit<can::ActOnFreshProof>,
        account: &AccountRow,
        address: Option<&EmailAddress>,
    ) -> Result<()> {
        write_address(&mut tx, &account.id, address).await?;
        if let Some(old) =
            account.email.as_ref().filter(|old| account.email_verified.0 && Some(*old) != address)
        {
            let notice = Email::AddressChanged { username: &account.username };
            self.mail.queue(&mut tx, old, notice, self.context.now() + NOTICE_LIFETIME).await?;
        }
        let detail = if address.is_some() { "email address set" } else { "email address removed" };
        self.context.commit(tx, Entry::allowed(permit, Action::AccountUpdate).detail(detail)).await
    }

    pub(super) async fn mail_address_code(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        purpose: Purpose,
        address: &EmailAddress,
    ) -> Result<Timestamp> {
        self.mail.settings()?;
        self.count_attempt(&self.mail_counter(&permit.account_id)).await?;
        let mut tx = self.context.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        let (username, code) = (&account.username, &random::code(3));
        purpose.delete_for_account(&mut tx, &account.id).await?;
        let expires_at = self
            .address_challenge(permit, purpose, code)?
            .put(&mut tx, Some(&account.id), address)
            .await?;
        let (email, action) = match purpose {
            Purpose::AlertAddress => {
                (Email::AddressCode { username, code }, Action::AddressChallenge)
            }
            _ => (Email::AccountAddressCode { username, code }, Action::EmailChallenge),
        };
        self.mail.queue(&mut tx, address, email, expires_at).await?;
        self.context.commit(tx, Entry::allowed(permit, action)).await.map(|()| expires_at)
    }

    pub(super) async fn take_address_code(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ActOnFreshProof>,
        purpose: Purpose,
        code: &SecretString,
    ) -> Result<EmailAddress> {
        let message = "the code is wrong, used or more than ten minutes old; only the newest works";
        let address =
            self.address_challenge(permit, purpose, code.expose_secret())?.take(tx).await?;
        address.ok_or_else(|| Error::new(Code::EmailCodeInvalid, message))
    }

    /// The challenge is keyed by session and code. The code has 51 bits of entropy, so guesses need no
    /// throttling.
    fn address_challenge(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        purpose: Purpose,
        code: &str,
    ) -> Result<Challenge<'_>> {
        Ok(self.challenge(purpose, &format!("{} {}", session_of(permit)?, random::bare_code(code))))
    }
}

/// Sets an address that was just confirmed, or none. Links that went to the old address stop working.
pub(super) async fn write_address(
    tx: &mut Tx,
    id: &AccountId,
    address: Option<&EmailAddress>,
) -> Result<()> {
    let update = sqlx::query("UPDATE accounts SET email = $1, email_verified = $2 WHERE id = $3");
    update.bind(address).bind(Flag(address.is_some())).bind(id).execute(tx.db()).await?;
    Purpose::PasswordReset.delete_for_account(tx, id).await
}
