//! Trusted contacts, and their keys.

use serde_json::{Value, json};

use super::crypto::{PublicKey, WRAPPING_ALGORITHM};
use super::home::Pin;
use super::records::{Key, Relationship};
use super::{ApiError, Client, OwnKey};
use crate::error::{Error, Result};
use crate::types::{ContactId, Username};

const CONTACT_KEYS: &str = "/v1/contact-public-keys";
const RELATIONSHIPS: &str = "/v1/trusted-contact-relationships";

impl Key {
    /// Returns `None` if the key uses an algorithm that this client does not support.
    pub fn parsed(&self) -> Option<PublicKey> {
        self.public_key.parse().ok()
    }
}

impl Relationship {
    pub fn publishes(&self, key: &PublicKey) -> bool {
        self.recipient_keys.iter().any(|published| published.parsed().as_ref() == Some(key))
    }

    pub fn newest_key(&self) -> Option<PublicKey> {
        self.recipient_keys.iter().find_map(Key::parsed)
    }
}

/// Builds the request body that registers a public key. For the user's own key, the contact fields
/// are null.
pub(super) fn registration_body(
    key: &PublicKey,
    contact: Option<&Relationship>,
    contact_id: Option<&ContactId>,
) -> Value {
    json!({
        "recipient_account_id": contact.map(|it| &it.recipient_account_id),
        "display_label": contact.map(|it| &it.recipient_username),
        "contact_id": contact_id,
        "wrapping_algorithm": WRAPPING_ALGORITHM,
        "public_key": key,
        "public_key_fingerprint": key.fingerprint(),
        "key_state": "active",
    })
}

impl Client {
    pub async fn relationships(&self) -> Result<Vec<Relationship>, ApiError> {
        self.api.list("trusted_contact_relationships", RELATIONSHIPS).await
    }

    pub async fn invite(&self, name: &Username) -> Result<()> {
        self.api.post::<Value>(RELATIONSHIPS, json!({"recipient_username": name})).await?;
        Ok(())
    }

    pub async fn accept(&self, owner: &Username) -> Result<OwnKey> {
        let invitation = self
            .relationships()
            .await?
            .into_iter()
            .find(|it| it.is_live() && it.owner_username == *owner);
        let invitation = invitation
            .ok_or_else(|| Error::setup(format!("there is no invitation from {owner}")))?;
        let key = self.own_key(false).await?;
        self.transition(&invitation, "accept").await?;
        Ok(key)
    }

    /// Revokes the user's contact `name`. If there is no such contact, stops being `name`'s
    /// contact.
    pub async fn revoke_contact(&self, name: &Username) -> Result<()> {
        let live: Vec<_> =
            self.relationships().await?.into_iter().filter(Relationship::is_live).collect();
        let theirs = live.iter().find(|it| it.recipient_username == *name).map(|it| (it, "revoke"));
        let mine = || live.iter().find(|it| it.owner_username == *name).map(|it| (it, "decline"));
        let (relationship, verb) = theirs.or_else(mine).ok_or_else(|| not_a_contact(name))?;
        self.transition(relationship, verb).await?;
        self.home.change_pins(&self.api.server, |pins| drop(pins.contacts.remove(name)))
    }

    async fn transition(&self, relationship: &Relationship, verb: &str) -> Result<()> {
        self.api
            .post::<Value>(
                &format!("{RELATIONSHIPS}/{}/{verb}", relationship.relationship_id),
                json!({}),
            )
            .await?;
        Ok(())
    }

    /// Registers and pins a contact's key, if `confirm` accepts its fingerprint.
    pub async fn verify_contact(
        &self,
        name: &Username,
        confirm: impl FnOnce(&PublicKey) -> Result<()>,
    ) -> Result<()> {
        let contact = find_contact(self.relationships().await?, name)?;
        let public_key = contact.newest_key().ok_or_else(|| {
            Error::setup(format!(
                "{name} has not accepted yet, or has no key; they run `purser contact accept`"
            ))
        })?;
        confirm(&public_key)?;

        let mut known = self.registered_keys(&contact).await?;
        let key = match known
            .iter()
            .position(|key| key.is_active() && key.parsed().as_ref() == Some(&public_key))
        {
            Some(at) => known.swap_remove(at),
            None => {
                // Register the key under the existing contact ID, so that media keys wrapped for
                // the contact's earlier keys are still delivered.
                let body = registration_body(
                    &public_key,
                    Some(&contact),
                    known.last().and_then(|key| key.contact_id.as_ref()),
                );
                self.api.post_for("contact_public_key", CONTACT_KEYS, body).await?
            }
        };
        let contact_id =
            key.contact_id.ok_or_else(|| Error::setup("the server gave the key no contact"))?;
        let pin =
            Pin { public_key, contact_id, public_key_id: key.public_key_id, listed_account: None };
        self.home
            .change_pins(&self.api.server, |pins| drop(pins.contacts.insert(name.clone(), pin)))?;
        self.sync_contacts().await;
        Ok(())
    }

    async fn registered_keys(&self, contact: &Relationship) -> Result<Vec<Key>> {
        let mut keys: Vec<Key> = self.api.list("contact_public_keys", CONTACT_KEYS).await?;
        keys.retain(|key| key.recipient_account_id.as_ref() == Some(&contact.recipient_account_id));
        Ok(keys)
    }

    /// Returns the IDs by which grants refer to the contact. The IDs come from the server
    /// unverified, which is acceptable for revoking access.
    pub(super) async fn contact_ids(&self, name: &Username) -> Result<Vec<ContactId>> {
        let keys = self.registered_keys(&find_contact(self.relationships().await?, name)?).await?;
        Ok(keys.into_iter().filter_map(|key| key.contact_id).collect())
    }

    /// Returns the contact's key as verified on this machine. Works offline.
    pub fn pin(&self, name: &Username) -> Result<Pin> {
        self.home.pins(&self.api.server)?.contacts.remove(name).ok_or_else(|| {
            Error::setup(format!(
                "{name}'s key is not verified on this machine; run `purser contact verify {name}`"
            ))
        })
    }

    /// Returns the contact's verified key, or an error if the contact has stopped publishing it.
    pub(super) fn current_pin(
        &self,
        relationships: Vec<Relationship>,
        name: &Username,
    ) -> Result<Pin> {
        let (contact, pin) = (find_contact(relationships, name)?, self.pin(name)?);
        if !contact.publishes(&pin.public_key) {
            return Err(Error::setup(format!(
                "{name}'s key has changed since you verified it; ask them why, then run `purser contact verify {name}`"
            )));
        }
        Ok(pin)
    }
}

fn find_contact(relationships: Vec<Relationship>, name: &Username) -> Result<Relationship> {
    let found = relationships.into_iter().find(|it| it.is_live() && it.recipient_username == *name);
    found.ok_or_else(|| not_a_contact(name))
}

fn not_a_contact(name: &Username) -> Error {
    Error::setup(format!("{name} is not one of your contacts; see `purser contact list`"))
}
