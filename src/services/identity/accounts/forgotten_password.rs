//! Resetting a forgotten password through the account's email address.
//!
//! A request gets the same response whether or not the account exists. The link replaces only the password:
//! it opens no session, and the second factor is still required.

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use utoipa::ToSchema;

use super::account::AccountRow;
use super::invitations::Acceptance;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::Actor;
use crate::services::identity::challenges::Purpose;
use crate::services::identity::secret::Kind;
use crate::services::identity::sessions::{end_sessions, set_password};
use crate::services::identity::{Account, Identity};
use crate::types::{EmailAddress, LoginName};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AccountLookup {
    /// A username or an email address.
    #[serde(alias = "email")]
    pub username: LoginName,
}

impl Identity {
    pub async fn request_password_reset(&self, login: &LoginName) -> Result<()> {
        let Some((mut tx, account, address)) = self
            .begin_mailing(login, Action::PasswordForgot, AccountRow::can_reset_by_email)
            .await?
        else {
            return Ok(());
        };
        let token = Kind::MailedLink.generate();
        let link = self.challenge(Purpose::PasswordReset, token.expose_secret());
        let expires_at = link.put(&mut tx, Some(&account.id), &()).await?;
        let ends_email_codes = receives_codes(&mut tx, &account, &address).await?;
        let email =
            Email::PasswordReset { username: &account.username, token: &token, ends_email_codes };
        self.mail.queue(&mut tx, &address, email, expires_at).await?;
        self.context.commit(tx, anonymous_entry(Action::PasswordForgot, "email", &account)).await
    }

    /// Sets the password, and ends the account's sessions.
    pub async fn reset_forgotten_password(
        &self,
        Acceptance { token, password }: Acceptance,
    ) -> Result<Account> {
        let hash = self.passwords.hash_new(&password).await?;
        let (mut tx, account) = self.take_reset_link(&token).await?;
        set_password(&mut tx, &account.id, &hash).await?;
        end_sessions(&mut tx, &account.id, None).await?;
        // One mailbox must not be both factors. `factor_lost` keeps the requirement if no other factor remains.
        if let Some(address) = &account.email
            && receives_codes(&mut tx, &account, address).await?
        {
            for statement in [
                "DELETE FROM email_factors WHERE account_id = $1",
                "UPDATE accounts SET factor_lost = 1 WHERE id = $1",
            ] {
                sqlx::query(statement).bind(&account.id).execute(tx.db()).await?;
            }
        }
        self.context.commit(tx, anonymous_entry(Action::PasswordReset, "link", &account)).await?;
        Ok(self.describe(account))
    }

    async fn take_reset_link(&self, token: &SecretString) -> Result<(Tx, AccountRow)> {
        let link = self.challenge(Purpose::PasswordReset, token.expose_secret());
        self.take_link(&link).await?.filter(|(_, account)| account.can_reset_by_email()).ok_or_else(
            || {
                let entry = Entry::new(
                    &Actor::Anonymous,
                    Action::PasswordReset,
                    Outcome::Denied,
                    "invalid_link",
                );
                self.context.audit.record_batched(entry);
                Error::new(
                    Code::VerificationTokenInvalid,
                    "this link is used or over an hour old; ask for a new one",
                )
            },
        )
    }

    /// Begins an email that a stranger asked for. Returns the locked account and its address, or `None` if
    /// nothing is to be sent. Either way one transaction commits, so the response takes about as long.
    pub(super) async fn begin_mailing(
        &self,
        login: &LoginName,
        action: Action,
        is_eligible: fn(&AccountRow) -> bool,
    ) -> Result<Option<(Tx, AccountRow, EmailAddress)>> {
        self.mail.settings()?;
        let mut tx = self.context.store.begin().await?;
        let account = match AccountRow::by_login(tx.db(), login).await? {
            Some(found) => {
                tx.lock(&found.id).await?;
                AccountRow::by_login(tx.db(), login)
                    .await?
                    .filter(|it| it.id == found.id && is_eligible(it))
            }
            None => None,
        };
        let address = account.as_ref().and_then(|it| it.email.clone());
        // A request that sends nothing must not use up anyone's allowance.
        let counter = self.mail_counter(address.as_deref().unwrap_or(&format!("unsent {login}")));
        let reason = match (self.count_attempt_in(&mut tx, &counter).await, account.zip(address)) {
            (Ok(()), Some((account, address))) => return Ok(Some((tx, account, address))),
            (Ok(()), None) => "unknown_account",
            (Err(error), _) if error.code() == Code::TooManyAttempts => "throttled",
            (Err(error), _) => return Err(error),
        };
        self.context.audit.record_batched(Entry::new(
            &Actor::Anonymous,
            action,
            Outcome::Denied,
            reason,
        ));
        tx.commit().await.map(|()| None)
    }
}

pub(super) fn anonymous_entry(action: Action, reason: &'static str, account: &AccountRow) -> Entry {
    Entry::new(&Actor::Anonymous, action, Outcome::Allowed, reason)
        .on(&account.id)
        .detail(&*account.username)
}

/// Whether the account's second-factor codes go to `address`.
async fn receives_codes(tx: &mut Tx, account: &AccountRow, address: &EmailAddress) -> Result<bool> {
    let factor = sqlx::query("SELECT 1 FROM email_factors WHERE account_id = $1 AND address = $2");
    Ok(factor.bind(&account.id).bind(address).fetch_optional(tx.db()).await?.is_some())
}
