//! People creating their own accounts. The reply is the same whatever is taken: only the holder of
//! the address learns what became of a request.

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use utoipa::ToSchema;

use super::account::AccountRow;
use super::challenges::Purpose;
use super::management::{PreparedAccount, is_name_taken};
use super::secret::Kind;
use super::{Account, AccountState, Identity};
use crate::audit::{Action, Entry, Outcome};
use crate::config::RegistrationMode;
use crate::error::{Code, Error, Result};
use crate::mail::Letter;
use crate::policy::{Actor, Role};
use crate::store::{Topic, Tx};
use crate::types::{AccountId, Email, Username};

/// How long a letter that has no link in it is worth sending.
const NOTICE_LIFETIME: std::time::Duration = std::time::Duration::from_hours(24);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Registration {
    username: Username,
    email: Email,
    #[schema(value_type = String, format = Password)]
    password: SecretString,
}

fn entry(outcome: Outcome, reason: &'static str) -> Entry {
    Entry::new(&Actor::Anonymous, Action::Register, outcome, reason)
}

impl Identity {
    /// Asked before the body is read, so that a closed door looks the same to everyone.
    pub fn check_registration_is_open(&self) -> Result<()> {
        let error = match self.base.settings.registration_mode {
            RegistrationMode::Open => return Ok(()),
            RegistrationMode::Disabled => {
                Error::new(Code::RegistrationDisabled, "this server does not take registrations")
            }
            RegistrationMode::AdminOnly => Error::new(
                Code::RegistrationDisabled,
                "accounts here are by invitation; ask the server's operator for one",
            ),
            RegistrationMode::Paid => Error::new(
                Code::PaymentUnavailable,
                "accounts here are paid for, and there is no way to pay; ask the server's operator",
            ),
        };
        self.base.audit.count(entry(Outcome::Denied, error.code().api_name()));
        Err(error)
    }

    pub async fn register(
        &self,
        Registration { username, email, password }: Registration,
    ) -> Result<()> {
        self.check_registration_is_open()?;
        let password_hash = Some(self.passwords.hash_new(&password).await?);
        let mut tx = self.base.store.begin().await?;
        tx.lock(&format!("email {email}")).await?;
        match self.spend_in(&mut tx, &self.mail_counter(&email)).await {
            Err(error) if error.code() == Code::TooManyAttempts => {
                self.base.audit.count(entry(Outcome::Denied, "throttled"));
                return Ok(());
            }
            spent => spent?,
        }

        let holder = holder_of(&mut tx, &email).await?;
        let (letter, reason) = match &holder {
            Some(holder) => (Letter::AlreadyRegistered { username: holder }, "email_taken"),
            None if is_name_taken(&mut tx, &username).await? => {
                (Letter::UsernameTaken { username: &username }, "username_taken")
            }
            None => {
                let (role, email) = (Role::User, Some(email));
                let new = PreparedAccount { username, role, robot: false, password_hash, email };
                return self.begin_registration(tx, new).await;
            }
        };
        self.mail.queue(&mut tx, &email, letter, self.base.now() + NOTICE_LIFETIME).await?;
        self.base.commit(tx, entry(Outcome::Denied, reason)).await
    }

    async fn begin_registration(&self, mut tx: Tx, new: PreparedAccount) -> Result<()> {
        let account = self.insert_account(&mut tx, new, entry(Outcome::Allowed, "open")).await?;
        let token = Kind::MailedLink.generate();
        let challenge = self.challenge(Purpose::EmailVerification, token.expose_secret());
        let expires_at = challenge.put(&mut tx, Some(&account.id), &()).await?;
        if let Some(email) = &account.email {
            let letter = Letter::Verify { username: &account.username, token: &token };
            self.mail.queue(&mut tx, email, letter, expires_at).await?;
        }
        tx.commit().await
    }

    /// Activates the account. It opens no session, and is not a second factor.
    pub async fn verify_email(&self, token: &SecretString) -> Result<Account> {
        let entry =
            |outcome, reason| Entry::new(&Actor::Anonymous, Action::EmailVerify, outcome, reason);
        let challenge = self.challenge(Purpose::EmailVerification, token.expose_secret());
        let Some((mut tx, mut account)) = self.take_link(&challenge).await? else {
            self.base.audit.count(entry(Outcome::Denied, "invalid_link"));
            let message = "this link is used, replaced by a newer one, or over two days old; \
                           sign in if you have confirmed before, or else register again";
            return Err(Error::new(Code::VerificationTokenInvalid, message));
        };
        account.state = AccountState::Active;
        let activate = sqlx::query("UPDATE accounts SET state = 'active' WHERE id = $1");
        activate.bind(&account.id).execute(tx.db()).await?;
        let entry = entry(Outcome::Allowed, "link").on(&account.id).detail(&*account.username);
        self.base.commit(tx, entry).await?;
        Ok(self.describe(account))
    }

    /// Gives back the names of registrations that nobody confirmed.
    pub(super) async fn prune_registrations(&self) -> Result<()> {
        while let Some(id) = sqlx::query_scalar(
            "SELECT account_id FROM challenges WHERE purpose = $1 AND expires_at <= $2 LIMIT 1",
        )
        .bind(Purpose::EmailVerification)
        .bind(self.base.now())
        .fetch_optional(self.base.store.reader())
        .await?
        {
            let mut tx = self.base.store.begin().await?;
            if discard_if_unconfirmed(&mut tx, &id).await? {
                let entry = Entry::new(
                    &Actor::Host,
                    Action::AccountDelete,
                    Outcome::Allowed,
                    "unconfirmed",
                );
                self.base.commit(tx, entry.on(&id)).await?;
            }
        }
        Ok(())
    }
}

/// Who has confirmed this address. A registration that has not makes way for the new one.
async fn holder_of(tx: &mut Tx, email: &Email) -> Result<Option<Username>> {
    let holder = sqlx::query_as("SELECT id, username FROM accounts WHERE email = $1").bind(email);
    let Some((id, username)) = holder.fetch_optional(tx.db()).await? else { return Ok(None) };
    Ok((!discard_if_unconfirmed(tx, &id).await?).then_some(username))
}

/// It goes by the link that is still out, and not by the state, which an operator can give to any
/// account. Whatever an operator decides about an account withdraws that link.
async fn discard_if_unconfirmed(tx: &mut Tx, id: &AccountId) -> Result<bool> {
    AccountRow::lock(tx, id).await?;
    let link = sqlx::query("SELECT mac FROM challenges WHERE account_id = $1 AND purpose = $2");
    if link.bind(id).bind(Purpose::EmailVerification).fetch_optional(tx.db()).await?.is_none() {
        return Ok(false);
    }
    for statement in [
        "DELETE FROM namespaces WHERE account_id = $1
             AND NOT EXISTS (SELECT 1 FROM repositories WHERE namespace = namespaces.name)
             AND NOT EXISTS (SELECT 1 FROM repository_grants WHERE namespace = namespaces.name)",
        "DELETE FROM accounts WHERE id = $1",
    ] {
        sqlx::query(statement).bind(id).execute(tx.db()).await?;
    }
    tx.invalidate(Topic::ACCESS);
    Ok(true)
}
