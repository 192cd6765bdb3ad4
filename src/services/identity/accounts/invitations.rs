//! Invitations: single-use links at which users choose their own password, so that no operator ever
//! knows it.

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::account::AccountRow;
use super::management::PreparedAccount;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry, Outcome};
use crate::platform::mail::Email;
use crate::platform::store::Tx;
use crate::policy::{Actor, Permit, Role, can};
use crate::services::identity::challenges::{Challenge, Purpose};
use crate::services::identity::secret::Kind;
use crate::services::identity::sessions::{SignInMethod, end_sessions, set_password};
use crate::services::identity::{Account, Identity, SessionOrigin, SignedIn};
use crate::types::{EmailAddress, Timestamp, Username, reveal};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewInvitation {
    pub username: Username,
    /// Defaults to `user`.
    pub role: Option<Role>,
    /// If set, the link is also emailed to this address. The address is not saved on the account.
    pub email: Option<EmailAddress>,
}

#[derive(Serialize, ToSchema)]
pub struct Invited {
    pub account: Account,
    /// The invitation link. It is shown only in this response.
    #[serde(serialize_with = "reveal")]
    #[schema(value_type = String)]
    pub url: SecretString,
    pub expires_at: Timestamp,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Acceptance {
    /// The token from the fragment of the link.
    #[schema(value_type = String)]
    pub(super) token: SecretString,
    #[schema(value_type = String, format = Password)]
    pub(super) password: SecretString,
}

impl Identity {
    /// Creates an account and its invitation link. The account exists immediately, so it can be
    /// added to the crew, but the link is the only way to sign in to it.
    pub async fn invite(
        &self,
        permit: &Permit<can::ManageAccounts>,
        NewInvitation { username, role, email }: NewInvitation,
    ) -> Result<Invited> {
        let role = role.unwrap_or(Role::User);
        let new =
            PreparedAccount { username, role, robot: false, password_hash: None, email: None };
        let mut tx = self.context.store.begin().await?;
        let entry = Entry::allowed(permit, Action::AccountInvite);
        let account = self.insert_account(&mut tx, new, entry).await?;
        let invited = self.issue_link(&mut tx, account, email).await?;
        tx.commit().await?;
        Ok(invited)
    }

    /// Issues a new link, to replace a lost link or reset a forgotten password. The old password
    /// works until the link is used.
    pub async fn invite_again(
        &self,
        permit: &Permit<can::ResetPassword>,
        email: Option<EmailAddress>,
    ) -> Result<Invited> {
        let mut tx = self.context.store.begin().await?;
        let account = AccountRow::lock(&mut tx, &permit.account_id).await?;
        if account.robot.0 || !account.is_active() {
            return Err(Error::new(Code::InvalidState, "only an active person can be sent a link"));
        }
        self.check_password_reset(permit, &account)?;
        Purpose::Invitation.delete_for_account(&mut tx, &account.id).await?;
        let entry = Entry::allowed(permit, Action::AccountInvite).detail(&*account.username);
        let invited = self.issue_link(&mut tx, self.describe(account), email).await?;
        self.context.commit(tx, entry).await?;
        Ok(invited)
    }

    async fn issue_link(
        &self,
        tx: &mut Tx,
        account: Account,
        to: Option<EmailAddress>,
    ) -> Result<Invited> {
        let (token, username) = (Kind::MailedLink.generate(), &account.username);
        let challenge = self.challenge(Purpose::Invitation, token.expose_secret());
        let expires_at = challenge.put(tx, Some(&account.id), &()).await?;
        // The token goes in the URL fragment, which never reaches a server log. The username is
        // included for password managers.
        let (origin, token) = (self.context.settings.public_origin(), token.expose_secret());
        let url = format!("{origin}/invitation#username={username}&token={token}").into();
        if let Some(to) = to {
            self.mail.queue(tx, &to, Email::Invitation { username, url: &url }, expires_at).await?;
        }
        Ok(Invited { account, url, expires_at })
    }

    /// Sets the password and opens a session. This counts as a password sign-in, so any second
    /// factor must still be verified.
    pub async fn accept_invitation(
        &self,
        acceptance: Acceptance,
        origin: SessionOrigin,
    ) -> Result<SignedIn> {
        let hash = self.passwords.hash_new(&acceptance.password).await?;
        let (mut tx, AccountRow { id, .. }) = self.take_invitation(&acceptance.token).await?;
        set_password(&mut tx, &id, &hash).await?;
        end_sessions(&mut tx, &id, None).await?;
        let account = AccountRow::lock(&mut tx, &id).await?;
        self.record_acceptance(&mut tx, &account).await?;
        self.open_session(tx, account, origin, SignInMethod::Password).await
    }

    pub(super) async fn take_invitation(&self, token: &SecretString) -> Result<(Tx, AccountRow)> {
        let challenge = self.challenge(Purpose::Invitation, token.expose_secret());
        let taken = self.take_link(&challenge).await?.filter(|(_, account)| account.is_active());
        taken.ok_or_else(|| {
            self.context.audit.record_batched(acceptance_entry(Outcome::Denied, "invalid_link"));
            let message = "this link is used, withdrawn or over seven days old; ask for a new one";
            Error::new(Code::InvitationInvalid, message)
        })
    }

    pub(super) async fn record_acceptance(&self, tx: &mut Tx, account: &AccountRow) -> Result<()> {
        let entry = acceptance_entry(Outcome::Allowed, "link").on(&account.id);
        self.context.audit.record(tx, entry.detail(&*account.username)).await
    }

    /// Consumes an emailed link. Returns its account and the uncommitted transaction, which holds
    /// the account's lock.
    pub(super) async fn take_link(&self, link: &Challenge<'_>) -> Result<Option<(Tx, AccountRow)>> {
        let Some(id) = link.owner().await? else { return Ok(None) };
        let mut tx = self.context.store.begin().await?;
        tx.lock(&id).await?;
        if link.take::<()>(&mut tx).await?.is_none() {
            return Ok(None);
        }
        let account = AccountRow::lock(&mut tx, &id).await?;
        Ok(Some((tx, account)))
    }
}

fn acceptance_entry(outcome: Outcome, reason: &'static str) -> Entry {
    Entry::new(&Actor::Anonymous, Action::InvitationAccept, outcome, reason)
}
