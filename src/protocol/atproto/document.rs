//! DID documents: reads the handle, signing key and PDS from other accounts' documents, and builds
//! the hold's own document.

use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::keys::PublicKey;
use crate::error::{Error, Result};
use crate::platform::config::Origin;
use crate::types::{Did, Handle};

const PDS: &str = "AtprotoPersonalDataServer";
pub const HOLD_SERVICE: &str = "#atcr_hold";

#[derive(Debug, PartialEq, Eq)]
pub struct Document {
    /// The handle that the document claims. Nothing has verified that the handle points back.
    pub claimed_handle: Option<Handle>,
    pub key: Option<PublicKey>,
    pub pds: Option<Url>,
}

/// A DID document as fetched. Entries stay untyped JSON, because entries meant for other protocols
/// can have any shape.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct RawDocument {
    id: String,
    also_known_as: Option<Vec<Value>>,
    verification_method: Option<Vec<Value>>,
    service: Option<Vec<Value>>,
}

impl RawDocument {
    /// Extracts the ATProto fields. Returns `None` if the document's `id` is not `did`.
    pub fn parse_for(self, did: &Did) -> Option<Document> {
        let [names, methods, services] =
            [self.also_known_as, self.verification_method, self.service]
                .map(Option::unwrap_or_default);
        let has_id = |entry: &Value, fragment| {
            text(entry, "id").is_some_and(|id| id.strip_prefix(&**did).unwrap_or(id) == fragment)
        };
        let key = methods.iter().find(|entry| has_id(entry, "#atproto"));
        let pds = services
            .iter()
            .find(|entry| has_id(entry, "#atproto_pds") && text(entry, "type") == Some(PDS));
        (self.id == **did).then(|| Document {
            claimed_handle: names
                .iter()
                .find_map(|name| name.as_str()?.strip_prefix("at://")?.parse().ok()),
            key: key.and_then(|key| {
                PublicKey::read(text(key, "type")?, text(key, "publicKeyMultibase")?)
            }),
            pds: pds.and_then(|pds| {
                text(pds, "serviceEndpoint").filter(|url| url.len() <= 300)?.parse().ok()
            }),
        })
    }
}

fn text<'a>(entry: &'a Value, field: &str) -> Option<&'a str> {
    entry.get(field)?.as_str()
}

pub fn web_did(origin: &Origin) -> Result<Did> {
    format!("did:web:{}", origin.authority().replace(':', "%3A")).parse().map_err(|_| {
        Error::setup("with atproto.enabled, base_url must have a host name, not an IPv6 address")
    })
}

pub fn describe_hold(did: &Did, origin: &Origin, handle: Option<&Handle>, multikey: &str) -> Value {
    json!({
        "@context": ["https://www.w3.org/ns/did/v1", "https://w3id.org/security/multikey/v1"],
        "id": did,
        "alsoKnownAs": Vec::from_iter(handle.map(|handle| format!("at://{handle}"))),
        "verificationMethod": [
            {"id": format!("{did}#atproto"), "type": "Multikey", "controller": did, "publicKeyMultibase": multikey},
        ],
        "service": [
            {"id": "#atproto_pds", "type": PDS, "serviceEndpoint": origin},
            {"id": HOLD_SERVICE, "type": "AtcrHoldService", "serviceEndpoint": origin},
        ],
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::atproto::keys::CommitKey;

    fn read(document: Value, did: &Did) -> Option<Document> {
        serde_json::from_value::<RawDocument>(document).unwrap().parse_for(did)
    }

    #[test]
    fn a_document_counts_only_for_its_own_did_and_by_its_first_handle() {
        let (origin, key) = (
            "https://hold.test:8443".parse().unwrap(),
            CommitKey::from_bytes(&[7; 32]).unwrap().public(),
        );
        let did = web_did(&origin).unwrap();
        assert_eq!(&*did, "did:web:hold.test%3A8443");
        let mut raw = describe_hold(&did, &origin, None, &key.multikey());
        raw["alsoKnownAs"] = json!([{}, "https://x.test", "at://First.test", "at://second.test"]);
        let expected = Document {
            claimed_handle: "first.test".parse().ok(),
            key: Some(key),
            pds: "https://hold.test:8443".parse().ok(),
        };
        assert_eq!(read(raw.clone(), &did), Some(expected));
        assert_eq!(read(raw.clone(), &"did:web:hold.test".parse().unwrap()), None);

        raw["verificationMethod"][0]["id"] = json!("did:web:other.test#atproto");
        assert_eq!(read(raw, &did).unwrap().key, None);
    }
}
