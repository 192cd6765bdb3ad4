//! Stores each owner's list of verified contacts, so that it follows the owner to every device.
//!
//! The list has a MAC under a secret that only the owner's private key yields. The server can neither
//! create nor check that MAC: it reads the list only to forecast who could play a new recording.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use sqlx::AnyConnection;
use utoipa::ToSchema;

use super::Sharing;
use super::contact_invitations::InvitationOutcome;
use super::readiness::ContactKey;
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::policy::{Permit, can};
use crate::types::{
    AccountId, ContactId, Flag, Opaque, PublicKeyId, Username, VerifiedList, from_base64,
};

const MAX_ENTRIES: usize = 300;
const MAC_BYTES: usize = 32;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct VerifiedListChange {
    list: VerifiedList,
    /// The version of the stored list that this one replaces, or `null` if there is none.
    replaces_version: Option<u32>,
}

/// Everything that a device needs to work out which contact keys it can trust.
#[derive(Serialize, ToSchema)]
pub struct VerifiedContacts {
    owner_account_id: AccountId,
    list: Option<VerifiedList>,
    contact_keys: Vec<RegisteredKey>,
    invitations: Vec<InvitationOutcome>,
}

#[derive(Serialize, ToSchema)]
struct RegisteredKey {
    account_id: AccountId,
    /// Hidden from capture devices.
    username: Option<Username>,
    contact_id: ContactId,
    public_key_id: PublicKeyId,
    public_key: Opaque,
    replaced_by_holder: Flag,
}

async fn load(db: &mut AnyConnection, owner_id: &AccountId) -> Result<Option<VerifiedList>> {
    let query = sqlx::query_scalar("SELECT content FROM verified_lists WHERE owner_id = $1");
    Ok(query.bind(owner_id).fetch_optional(db).await?)
}

/// Returns the contacts' keys that the owner's devices will trust: those in the list, and those that
/// arrived through the list's invitations. A list under a key that the owner has given up counts as empty.
pub(super) async fn trusted_keys(
    db: &mut AnyConnection,
    owner_id: &AccountId,
) -> Result<BTreeSet<(AccountId, String)>> {
    let Some(list) = load(db, owner_id).await? else { return Ok(BTreeSet::new()) };
    let own_key = sqlx::query(
        "SELECT id FROM public_keys WHERE owner_id = $1 AND contact_id IS NULL AND public_key = $2 AND state = 'active'",
    );
    if own_key.bind(owner_id).bind(&list.public_key).fetch_optional(&mut *db).await?.is_none() {
        return Ok(BTreeSet::new());
    }
    let invited = InvitationOutcome::accepted(db, owner_id).await?.into_iter();
    let invited = invited.filter(|it| list.invitations.contains(&it.invitation_id));
    Ok((list.contacts.iter().map(|it| (it.account_id.clone(), it.public_key.to_string())))
        .chain(invited.filter_map(|it| it.account_id.zip(it.public_key.map(|key| key.to_string()))))
        .collect())
}

impl Sharing {
    pub async fn verified_contacts(
        &self,
        permit: &Permit<can::BrowseEvidence>,
    ) -> Result<VerifiedContacts> {
        let (mut db, owner_id) = (self.context.store.reader().acquire().await?, &permit.account_id);
        let with_names = permit.actor().capture_device().is_none();
        let registered = |key: ContactKey| RegisteredKey {
            account_id: key.account_id,
            username: with_names.then_some(key.profile.username),
            contact_id: key.contact_id,
            public_key_id: key.public_key_id,
            public_key: key.public_key,
            replaced_by_holder: key.has_changed,
        };
        // A client drops from the list whatever the other two lack, so read the list first. An invitation
        // only goes from open to accepted, and its key is stored with it, which gives the rest of the order.
        let list = load(&mut db, owner_id).await?;
        let mut invitations =
            InvitationOutcome::open(&mut db, owner_id, self.context.now()).await?;
        invitations.extend(InvitationOutcome::accepted(&mut db, owner_id).await?);
        let contact_keys =
            ContactKey::all(&mut db, owner_id).await?.into_iter().map(registered).collect();
        Ok(VerifiedContacts { owner_account_id: owner_id.clone(), list, contact_keys, invitations })
    }

    pub async fn set_verified_list(
        &self,
        permit: &Permit<can::ManageSafety>,
        change: VerifiedListChange,
    ) -> Result<()> {
        let VerifiedListChange { list, replaces_version } = change;
        if list.contacts.len() + list.invitations.len() > MAX_ENTRIES {
            return Err(Error::invalid(format!("list: can have at most {MAX_ENTRIES} entries")));
        }
        if from_base64(&list.mac).is_none_or(|mac| mac.len() != MAC_BYTES) {
            return Err(Error::invalid("list.mac: must be 32 bytes in base64"));
        }
        let mut tx = self.context.store.begin().await?;
        tx.lock(&super::contacts_lock(&permit.account_id)).await?;
        if load(tx.db(), &permit.account_id).await?.map(|stored| stored.version) != replaces_version
        {
            return Err(Error::new(
                Code::InvalidState,
                "another device has just changed the list; try again",
            ));
        }
        sqlx::query(
            "INSERT INTO verified_lists (owner_id, content) VALUES ($1, $2)
             ON CONFLICT (owner_id) DO UPDATE SET content = $2",
        )
        .bind(&permit.account_id)
        .bind(&list)
        .execute(tx.db())
        .await?;
        let entry = Entry::allowed(permit, Action::VerifiedListSet);
        self.context.commit(tx, entry.detail(format!("version {}", list.version))).await
    }
}
