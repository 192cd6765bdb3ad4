//! Exchanges verified contacts with the owner's other devices, through a list that the server carries
//! but cannot alter. A machine without the owner's private key has only its own pins.

use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::crypto::{ListKey, PublicKey};
use super::home::Pin;
use super::{Api, Client};
use crate::error::{Error, Result};
use crate::platform::clock::SystemClock;
use crate::types::{
    AccountId, ContactId, InvitationId, ListedContact, PublicKeyId, Username, VerifiedList,
};

const PATH: &str = "/v1/verified-contacts";

#[derive(Deserialize)]
struct ServerCopy {
    owner_account_id: AccountId,
    list: Option<VerifiedList>,
    /// Each contact's newest key comes first.
    contact_keys: Vec<RegisteredKey>,
    invitations: Vec<InvitationOutcome>,
}

#[derive(Deserialize)]
struct RegisteredKey {
    account_id: AccountId,
    /// Hidden from a capture device's token.
    username: Option<Username>,
    contact_id: ContactId,
    public_key_id: PublicKeyId,
    public_key: String,
}

#[derive(Deserialize)]
struct InvitationOutcome {
    invitation_id: InvitationId,
    proof: Option<String>,
}

/// The server's copy, once its list has passed the check.
struct Checked {
    copy: ServerCopy,
    list_key: ListKey,
    /// Empty if the server has none under the owner's current key.
    list: VerifiedList,
}

impl RegisteredKey {
    fn contact(&self) -> Option<ListedContact> {
        Some(ListedContact {
            account_id: self.account_id.clone(),
            public_key: self.public_key.parse().ok()?,
        })
    }

    fn pin(&self) -> Option<Pin> {
        Some(Pin {
            public_key: self.public_key.parse().ok()?,
            contact_id: self.contact_id.clone(),
            public_key_id: self.public_key_id.clone(),
            listed_account: Some(self.account_id.clone()),
        })
    }
}

impl Checked {
    fn vouches_for(&self, contact: &ListedContact) -> bool {
        let proves = |it: &InvitationOutcome| {
            let proof = self.list_key.contact_proof(
                &self.copy.owner_account_id,
                &it.invitation_id,
                contact,
            );
            self.list.invitations.contains(&it.invitation_id) && it.proof == Some(proof)
        };
        self.list.contacts.contains(contact) || self.copy.invitations.iter().any(proves)
    }

    /// Returns the keys that the list vouches for, with each contact's newest first.
    fn trusted(&self) -> impl DoubleEndedIterator<Item = &RegisteredKey> {
        self.copy
            .contact_keys
            .iter()
            .filter(|key| key.contact().is_some_and(|it| self.vouches_for(&it)))
    }
}

impl Client {
    /// Adds this machine's pins to the list, and pins what the list vouches for. A failure is only a
    /// warning, because the pins already on this machine stay usable.
    pub async fn sync_contacts(&self) {
        if let Err(error) = self.try_sync_contacts().await {
            self.reporter.note(format!(
                "warning: using only the contacts verified on this machine: {error}"
            ));
        }
    }

    /// Returns the keys that the list vouches for. Unlike [`Self::sync_contacts`], this needs no session.
    pub(super) async fn listed_pins(&self) -> Result<Vec<Pin>> {
        let checked = self.fetch_list(&self.capture).await?;
        Ok(checked.iter().flat_map(Checked::trusted).filter_map(RegisteredKey::pin).collect())
    }

    async fn try_sync_contacts(&self) -> Result<()> {
        let Some(mut checked) = self.fetch_list(&self.api).await? else { return Ok(()) };
        if self.username.is_some() {
            self.add_own_pins(&mut checked).await?;
        }
        self.home.change_pins(&self.api.server, |pins| {
            for key in checked.trusted().rev() {
                let Some((name, pin)) = key.username.clone().zip(key.pin()) else { continue };
                // The server supplies the names, so it must not move one to another contact's key.
                let earlier = pins.contacts.get(&name);
                let is_same_person = |it: &Pin| match &it.listed_account {
                    Some(account_id) => *account_id == key.account_id,
                    None => it.public_key == pin.public_key,
                };
                if earlier.is_none_or(is_same_person) {
                    pins.contacts.insert(name, pin);
                }
            }
        })
    }

    async fn add_own_pins(&self, checked: &mut Checked) -> Result<()> {
        let pins = self.home.pins(&self.api.server)?.contacts;
        let is_new = |it: &ListedContact| {
            pins.values().any(|pin| pin.listed_account.is_none() && pin.public_key == it.public_key)
                && !checked.vouches_for(it)
        };
        let new: Vec<_> = checked
            .copy
            .contact_keys
            .iter()
            .filter_map(RegisteredKey::contact)
            .filter(is_new)
            .collect();
        if new.is_empty() {
            return Ok(());
        }
        let Checked { copy, list_key, list } = checked;
        let is_kept = |old: &ListedContact| {
            copy.contact_keys.iter().any(|it| it.account_id == old.account_id)
                && new.iter().all(|it| it.account_id != old.account_id)
        };
        list.contacts.retain(is_kept);
        list.contacts.extend(new);
        let now = u32::try_from(SystemClock::shared().now().seconds()).unwrap_or_default();
        list.version = list.version.saturating_add(1).max(now);
        list.mac = list_key.list_mac(&copy.owner_account_id, list);
        let change =
            json!({"list": list, "replaces_version": copy.list.as_ref().map(|it| it.version)});
        self.api.write::<Value>(Method::PUT, PATH, change).await?;
        self.note_version(list)
    }

    /// Returns `None` if the owner's published key is not on this machine.
    async fn fetch_list(&self, api: &Api) -> Result<Option<Checked>> {
        let held = self.home.private_keys(false, &self.reporter)?;
        if held.is_empty() {
            return Ok(None);
        }
        let published = api.own_keys().await?;
        let current = held
            .iter()
            .map(|(_, key)| key)
            .find(|key| published.iter().any(|it| it.key == key.public()));
        let Some((public_key, list_key)) =
            current.and_then(|key| Some((key.public(), ListKey::of(key)?)))
        else {
            return Ok(None);
        };
        let seen = self.seen_version(&public_key)?;
        let copy: ServerCopy = api.get(PATH).await?;
        let list = match copy.list.clone().filter(|it| it.public_key == public_key) {
            None if seen == 0 => VerifiedList::empty(public_key),
            Some(list)
                if list.version >= seen
                    && list.mac == list_key.list_mac(&copy.owner_account_id, &list) =>
            {
                list
            }
            _ => {
                return Err(Error::setup(format!(
                    "the server's copy of your verified contacts was altered or rolled back; see {}/account/contacts",
                    api.server
                )));
            }
        };
        if list.version > seen {
            self.note_version(&list)?;
        }
        Ok(Some(Checked { copy, list_key, list }))
    }

    fn seen_version(&self, key: &PublicKey) -> Result<u32> {
        let versions = self.home.pins(&self.api.server)?.list_versions;
        Ok(versions.get(&key.fingerprint()).copied().unwrap_or_default())
    }

    fn note_version(&self, list: &VerifiedList) -> Result<()> {
        self.home.change_pins(&self.api.server, |pins| {
            pins.list_versions.insert(list.public_key.fingerprint(), list.version);
        })
    }
}
