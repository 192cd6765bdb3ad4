//! Signing in with an ATProto DID, and linking a DID to an account or unlinking it.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::{Topic, Tx};
use crate::policy::{Permit, Role, can};
use crate::protocol::atproto::Resolver;
use crate::protocol::atproto::oauth::Grant;
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::accounts::account::AccountRow;
use crate::services::identity::accounts::management::{PreparedAccount, is_name_reserved};
use crate::services::identity::challenges::Purpose;
use crate::services::identity::events::{DidAuthenticated, DidUnlinked};
use crate::services::identity::sessions::{SignInMethod, end_sessions};
use crate::services::identity::{Account, Identity, SessionOrigin, SignedIn};
use crate::types::{AccountId, Did, Flag, Handle, Username, random};

/// Proof that a DID's owner has just authenticated at the DID's PDS. Only the result of a completed
/// OAuth flow can be turned into this type.
pub struct ProvenDid {
    did: Did,
    /// The DID's handle, or `None` if the handle could not be verified.
    handle: Option<Handle>,
}

impl ProvenDid {
    pub(in crate::services) fn new(grant: &Grant, handle: Option<Handle>) -> Self {
        Self { did: grant.did.clone(), handle }
    }
}

impl Identity {
    pub fn resolver(&self) -> Result<&Arc<Resolver>> {
        self.resolver
            .as_ref()
            .ok_or_else(|| Error::invalid("handles can be used only with atproto.enabled"))
    }

    pub fn resolver_if_enabled(&self) -> Option<&Resolver> {
        self.resolver.as_deref()
    }

    /// Stores the state of a pending OAuth login for ten minutes, under `secret`.
    pub(in crate::services) async fn store_pending_login(
        &self,
        secret: &str,
        content: &impl Serialize,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        self.challenge(Purpose::Authorization, secret).put(&mut tx, None, content).await?;
        tx.commit().await
    }

    /// Returns and deletes the state of a pending OAuth login. The state cannot be used again, even
    /// if the login then fails.
    pub(in crate::services) async fn take_pending_login<T: DeserializeOwned>(
        &self,
        secret: &str,
    ) -> Result<Option<T>> {
        let mut tx = self.context.store.begin().await?;
        let content = self.challenge(Purpose::Authorization, secret).take(&mut tx).await?;
        tx.commit().await.map(|()| content)
    }

    /// Locks a DID. Take this lock before the account's lock, because the DID's account can be
    /// looked up reliably only while the DID is locked.
    pub(in crate::services) async fn lock_did(tx: &mut Tx, did: &Did) -> Result<()> {
        tx.lock(did).await
    }

    /// Opens a session for the DID's account and commits `tx`, which must hold the DID's lock. If
    /// the DID has no account, creates an account when `join_permit` is given and fails otherwise.
    pub(in crate::services) async fn sign_in_by_did(
        &self,
        mut tx: Tx,
        proven: &ProvenDid,
        join_permit: Option<Permit<can::Join>>,
        origin: SessionOrigin,
    ) -> Result<SignedIn> {
        let known = AccountRow::by_did(tx.db(), &proven.did).await?.map(|account| account.id);
        let id = match (&known, join_permit) {
            (Some(id), _) => id.clone(),
            (None, Some(permit)) => self.create_account_for_did(&mut tx, proven, &permit).await?,
            (None, None) => return Err(not_welcome(&proven.did)),
        };
        let account = AccountRow::lock(&mut tx, &id).await?;
        let was_unlinked = known.is_some() && account.did.as_ref() != Some(&proven.did);
        if was_unlinked || !account.is_active() {
            return Err(Error::new(
                Code::Forbidden,
                "your account here is not active; ask the server's operator",
            ));
        }
        let account = self.attach_did(&mut tx, account, proven).await?;
        self.open_session(tx, account, origin, SignInMethod::Did).await
    }

    /// Links the DID to the caller's account and commits `tx`, which must hold the DID's lock.
    /// Linking the account's current DID again is allowed.
    pub(in crate::services) async fn link_did(
        &self,
        mut tx: Tx,
        permit: &Permit<can::ManageCredentials>,
        proven: &ProvenDid,
    ) -> Result<Account> {
        let account = self.lock_own_account(&mut tx, permit).await?;
        if account.did.as_ref().is_some_and(|own| *own != proven.did) {
            return Err(Error::new(
                Code::DidTaken,
                "this account has another identity; unlink that first",
            ));
        }
        if AccountRow::by_did(tx.db(), &proven.did)
            .await?
            .is_some_and(|holder| holder.id != account.id)
        {
            return Err(Error::new(
                Code::DidTaken,
                "that identity signs in to another account here",
            ));
        }
        let account = self.attach_did(&mut tx, account, proven).await?;
        self.context
            .commit(tx, Entry::allowed(permit, Action::DidLink).detail(&*proven.did))
            .await?;
        Ok(self.describe(account))
    }

    /// Unlinks the account's DID. Also ends every session but the caller's, because they may have
    /// been opened with that DID.
    pub async fn unlink_did(
        &self,
        permit: &Permit<can::ActOnFreshProof>,
        _: &Permit<can::ChangeDid>,
    ) -> Result<()> {
        let mut tx = self.context.store.begin().await?;
        let account = self.lock_own_account(&mut tx, permit).await?;
        let did = account.did.as_ref().ok_or_else(|| Error::not_found("linked identity"))?;
        if account.password_hash.is_none() {
            return Err(Error::new(
                Code::InvalidState,
                "this account has no password, so that is its way in",
            ));
        }
        self.detach_did(&mut tx, &account).await?;
        end_sessions(&mut tx, &account.id, permit.actor().session_id()).await?;
        self.context.commit(tx, Entry::allowed(permit, Action::DidUnlink).detail(&**did)).await
    }

    async fn attach_did(
        &self,
        tx: &mut Tx,
        account: AccountRow,
        proven: &ProvenDid,
    ) -> Result<AccountRow> {
        let ProvenDid { did, handle } = proven;
        if account.did.as_ref() != Some(did) || account.handle != *handle {
            self.write_did(tx, &account.id, proven).await?;
        }
        let checked = sqlx::query("UPDATE accounts SET did_checked_at = $1 WHERE id = $2");
        checked.bind(self.context.now()).bind(&account.id).execute(tx.db()).await?;
        self.context.events.emit(tx, DidAuthenticated { did: did.clone() }).await?;
        AccountRow::lock(tx, &account.id).await
    }

    async fn write_did(&self, tx: &mut Tx, id: &AccountId, proven: &ProvenDid) -> Result<()> {
        let ProvenDid { did, handle } = proven;
        HoldRepo::lock(tx).await?;
        sqlx::query("UPDATE accounts SET handle = NULL WHERE handle = $1")
            .bind(handle)
            .execute(tx.db())
            .await?;
        let attach = sqlx::query("UPDATE accounts SET did = $1, handle = $2 WHERE id = $3");
        attach.bind(did).bind(handle).bind(id).execute(tx.db()).await?;
        self.hold_repo.publish(tx, &[did]).await?;
        tx.invalidate(Topic::ACCESS);
        Ok(())
    }

    /// Removes the account's DID, if it has one.
    pub(in crate::services::identity) async fn detach_did(
        &self,
        tx: &mut Tx,
        account: &AccountRow,
    ) -> Result<()> {
        let Some(did) = &account.did else { return Ok(()) };
        HoldRepo::lock(tx).await?;
        sqlx::query(
            "UPDATE accounts SET did = NULL, handle = NULL, is_default_hold = 0 WHERE id = $1",
        )
        .bind(&account.id)
        .execute(tx.db())
        .await?;
        let unlinked = DidUnlinked { account_id: account.id.clone(), did: did.clone() };
        self.context.events.emit(tx, unlinked).await?;
        self.hold_repo.publish(tx, &[did]).await?;
        tx.invalidate(Topic::ACCESS);
        Ok(())
    }

    /// Records whether the account's ATProto profile should name this server as its default hold.
    pub(in crate::services) async fn set_default_hold(
        tx: &mut Tx,
        id: &AccountId,
        is_default: bool,
    ) -> Result<()> {
        let update = sqlx::query("UPDATE accounts SET is_default_hold = $1 WHERE id = $2");
        update.bind(Flag(is_default)).bind(id).execute(tx.db()).await?;
        Ok(())
    }

    async fn create_account_for_did(
        &self,
        tx: &mut Tx,
        proven: &ProvenDid,
        permit: &Permit<can::Join>,
    ) -> Result<AccountId> {
        let stem = username_stem(proven);
        let mut username: Username = stem.parse()?;
        loop {
            Identity::lock_namespace(tx, &username).await?;
            if AccountRow::by_name(tx.db(), &username).await?.is_none()
                && !is_name_reserved(tx, &username).await?
            {
                break;
            }
            username = format!("{stem}-{}", random::text::<3>()).parse()?;
        }
        let new = PreparedAccount {
            username,
            role: Role::User,
            robot: false,
            password_hash: None,
            email: None,
        };
        let entry = Entry::allowed(permit, Action::AccountCreate);
        let id = self.insert_account(tx, new, entry.clone()).await?.id;
        self.context
            .audit
            .record(tx, entry.with_action(Action::DidLink).on(&id).detail(&*proven.did))
            .await?;
        Ok(id)
    }
}

pub fn not_welcome(did: &Did) -> Error {
    let message =
        format!("you have no account here, and are not crew; ask the captain to add {did}");
    Error::new(Code::RegistrationDisabled, message)
}

/// Derives a username from the handle or DID: `alice.example.com` becomes `alice-example-com`. The
/// result is short enough to take a suffix if the name is in use.
fn username_stem(ProvenDid { did, handle }: &ProvenDid) -> String {
    let name = handle.as_deref().unwrap_or(did).to_ascii_lowercase();
    let words: Vec<_> =
        name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|it| !it.is_empty()).collect();
    words.join("-").chars().take(33).collect::<String>().trim_end_matches('-').to_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn every_identity_gives_a_username(
            handle in prop::option::of("([a-b1]([a-]{0,40}b)?\\.){1,3}[a-b]"),
            did in "did:[a-b]{1,4}:[aB1._:%-]{0,50}[aB._-]",
        ) {
            let proven = ProvenDid { did: did.parse().unwrap(), handle: handle.map(|it| it.parse().unwrap()) };
            let stem = username_stem(&proven);
            for name in [format!("{stem}-{}", random::text::<3>()), stem] {
                prop_assert!(name.parse::<Username>().is_ok(), "{}", name);
            }
        }
    }
}
