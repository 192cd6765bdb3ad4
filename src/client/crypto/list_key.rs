//! The MACs that authenticate an owner's verified list, and the keys that arrive through invitations.

use aws_lc_rs::hmac::{self, HMAC_SHA256};
use p256::elliptic_curve::point::AffineCoordinates;
use serde_json::{Value, json};

use super::{PrivateKey, encode};
use crate::types::{AccountId, InvitationId, ListedContact, VerifiedList};

const LINK_SECRET_LENGTH: usize = 16;

/// Only the owner's private key yields this key, and it cannot decrypt anything.
pub struct ListKey(hmac::Key);

/// The fields are encoded as JSON, so that a server cannot move text from one field to another.
fn mac(key: &hmac::Key, fields: Value) -> hmac::Tag {
    hmac::sign(key, fields.to_string().as_bytes())
}

impl ListKey {
    /// Applies HKDF-SHA256, with no salt, to the key pair's Diffie-Hellman secret with itself.
    pub fn of(private: &PrivateKey) -> Option<Self> {
        let scalar = p256::SecretKey::from_slice(&private.to_scalar()).ok()?;
        let shared = scalar.public_key().to_projective() * *scalar.to_nonzero_scalar();
        let keyed = |tag: hmac::Tag| hmac::Key::new(HMAC_SHA256, tag.as_ref());
        let extracted = hmac::sign(&hmac::Key::new(HMAC_SHA256, &[0; 32]), &shared.to_affine().x());
        Some(Self(keyed(hmac::sign(&keyed(extracted), b"PurserListKey:v1\x01"))))
    }

    /// Returns the MAC that `list` should have.
    pub fn list_mac(&self, owner: &AccountId, list: &VerifiedList) -> String {
        let VerifiedList { public_key, version, contacts, invitations, .. } = list;
        let pairs: Vec<_> = contacts.iter().map(|it| (&it.account_id, &it.public_key)).collect();
        let fields =
            json!(["PurserVerifiedList:v1", owner, public_key, version, pairs, invitations]);
        encode(mac(&self.0, fields).as_ref())
    }

    /// Returns the proof that the holder of the invitation's link would give for `contact`.
    pub fn contact_proof(
        &self,
        owner: &AccountId,
        id: &InvitationId,
        contact: &ListedContact,
    ) -> String {
        let secret = mac(&self.0, json!(["PurserInvitation:v1", id]));
        let secret = hmac::Key::new(HMAC_SHA256, secret.as_ref().split_at(LINK_SECRET_LENGTH).0);
        let fields =
            json!(["PurserContactProof:v1", owner, contact.account_id, contact.public_key]);
        encode(mac(&secret, fields).as_ref())
    }
}
