//! Second-factor codes for users who are signing in to their PDS. The PDS has accepted the user's
//! password, and the user has no Purser session.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use secrecy::{ExposeSecret, SecretString};

use super::Factors;
use crate::error::{Code, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::{Actor, AuthMethod, Permit, can};
use crate::services::identity::Identity;
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::challenges::Purpose;
use crate::types::{Did, EmailAddress, random};

pub enum PdsVerdict {
    /// The code was right, or the DID is not linked to an account that has a second factor.
    Pass,
    /// A valid code is still needed. Holds the masked address that codes are emailed to, if any.
    NeedsCode(Option<String>),
}

impl Identity {
    /// Creates a one-time code to display in the portal. It is for users whose factor cannot be
    /// entered in a PDS's sign-in form: a passkey, or a six-digit authenticator code.
    pub async fn show_pds_code(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
    ) -> Result<SecretString> {
        let mut tx = self.context.store.begin().await?;
        let (account, code) = (self.lock_own_account(&mut tx, permit).await?, new_code());
        self.challenge(Purpose::ShownPdsCode, &account.id)
            .put(&mut tx, Some(&account.id), &code)
            .await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::FactorChallenge).detail("pds"))
            .await?;
        Ok(code.into())
    }

    /// Checks the second factor for a PDS sign-in. If no code is given and the account has an email
    /// factor, emails a code.
    pub async fn check_pds_sign_in(
        &self,
        did: &Did,
        code: Option<&SecretString>,
    ) -> Result<PdsVerdict> {
        let db = self.context.store.reader();
        let Some(account) = AccountRow::by_did(db, did).await?.filter(|it| it.has_factor.0) else {
            return Ok(PdsVerdict::Pass);
        };
        let entry = |outcome, reason| {
            Entry::new(&Actor::Anonymous, Action::PdsSignIn, outcome, reason)
                .on(&account.id)
                .detail(&*account.username)
        };
        let refuse = |reason| self.context.audit.record_batched(entry(Outcome::Denied, reason));
        let address =
            Factors::load(db, &account.id).await?.email.filter(|_| self.mail.settings().is_ok());
        let needs_code = PdsVerdict::NeedsCode(address.as_ref().map(EmailAddress::masked));
        let Some(code) = code else {
            refuse("second_factor_required");
            if let Some(address) = &address {
                self.mail_pds_code(&account, address).await?;
            }
            return Ok(needs_code);
        };

        let counter = self.pds_counter(&account.id);
        self.count_attempt(&counter).await.inspect_err(|_| refuse("throttled"))?;
        let Some((mut tx, reason)) = self.spend_pds_code(&account, code).await? else {
            refuse("wrong_code");
            return Ok(needs_code);
        };
        counter.clear(&mut tx).await?;
        self.context.commit(tx, entry(Outcome::Allowed, reason)).await.map(|()| PdsVerdict::Pass)
    }

    /// Emails a PDS sign-in code. Over the email rate limit it silently sends nothing: the last
    /// code sent stays valid, and authenticator codes still work.
    async fn mail_pds_code(&self, account: &AccountRow, address: &EmailAddress) -> Result<()> {
        match self.count_attempt(&self.mail_counter(&format!("pds {}", account.id))).await {
            Err(error) if error.code() == Code::TooManyAttempts => return Ok(()),
            counted => counted?,
        }
        let (mut tx, code) = (self.context.store.begin().await?, new_code());
        let challenge = self.challenge(Purpose::MailedPdsCode, &account.id);
        let expires_at = challenge.put(&mut tx, Some(&account.id), &code).await?;
        let email = Email::PdsCode { username: &account.username, code: &code };
        self.mail.queue(&mut tx, address, email, expires_at).await?;
        tx.commit().await
    }

    /// Tries the code as an emailed, a portal and an authenticator code. On a match, returns the
    /// uncommitted transaction that consumes the code, and the kind of code.
    async fn spend_pds_code(
        &self,
        account: &AccountRow,
        code: &SecretString,
    ) -> Result<Option<(Tx, &'static str)>> {
        let typed = random::bare_code(code.expose_secret());
        let is_right = |stored: String| {
            verify_slices_are_equal(random::bare_code(&stored).as_bytes(), typed.as_bytes()).is_ok()
        };
        for (purpose, kind) in [
            (Purpose::MailedPdsCode, AuthMethod::Email.name()),
            (Purpose::ShownPdsCode, "portal_code"),
        ] {
            let mut tx = self.context.store.begin().await?;
            if self.challenge(purpose, &account.id).take(&mut tx).await?.is_some_and(is_right) {
                return Ok(Some((tx, kind)));
            }
        }
        let mut tx = self.context.store.begin().await?;
        Ok(self
            .spend_totp(&mut tx, account, &as_digits(&typed).into())
            .await?
            .then_some((tx, AuthMethod::Totp.name())))
    }
}

/// Generates a code as two groups of five base 32 characters, the only format that the reference
/// PDS's sign-in page accepts.
fn new_code() -> String {
    let group = || random::bare_code(&random::code(2)).chars().take(5).collect::<String>();
    format!("{}-{}", group(), group())
}

/// Decodes a six-digit authenticator code typed into the PDS's base 32 field: O, I, B and G replace
/// 0, 1, 8 and 9, which the field drops, and trailing Xs are padding. For a user with no Purser
/// password, this is the only way to sign in.
fn as_digits(typed: &str) -> String {
    let digit = |c| {
        "OIBG".chars().zip("0189".chars()).find(|(letter, _)| *letter == c).map_or(c, |it| it.1)
    };
    typed.trim_end_matches('X').chars().map(digit).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn six_digits_can_be_spelled_in_the_pdss_alphabet() {
        for typed in ["018927", "OIBG27XXXX"] {
            assert_eq!(super::as_digits(typed), "018927");
        }
    }
}
