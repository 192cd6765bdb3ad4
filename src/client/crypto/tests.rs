//! `vectors.json` was made by `tests/web/peer.mjs`, with WebCrypto and another HPKE library.

use proptest::prelude::*;
use serde_json::{Value, from_value, json};

use super::*;
use crate::types::MediaType;

fn vectors() -> Value {
    serde_json::from_str(include_str!("../../../tests/web/vectors.json")).unwrap()
}

fn here() -> Binding<'static> {
    Binding {
        incident_id: "inc_a",
        stream_id: "str_a",
        media_type: MediaType::Audio,
        index: 7.try_into().unwrap(),
    }
}

#[test]
fn envelopes_agree_with_webcrypto_to_the_byte() {
    let vectors = vectors();
    let keys: [MediaKey; 1] = [from_value(vectors["key_file"].clone()).unwrap()];
    let chunks = vectors["chunks"].as_array().unwrap();
    assert_eq!(chunks.len(), 4);
    for chunk in chunks {
        let bytes = |field: &str| decode(chunk[field].as_str().unwrap()).unwrap();
        let binding = Binding {
            incident_id: chunk["incident_id"].as_str().unwrap(),
            stream_id: chunk["stream_id"].as_str().unwrap(),
            media_type: from_value(chunk["media_type"].clone()).unwrap(),
            index: from_value(chunk["chunk_index"].clone()).unwrap(),
        };
        assert_eq!(binding.open(&keys, &bytes("envelope")), Ok(bytes("plaintext")));
        let sealed =
            binding.seal_with(&keys[0], bytes("nonce").try_into().unwrap(), bytes("plaintext"));
        assert_eq!(sealed, Ok(bytes("envelope")));
    }
}

#[test]
fn a_key_wrapped_by_another_hpke_opens_only_for_its_incident_and_id() {
    let vectors = vectors();
    let text = |pointer| vectors.pointer(pointer).unwrap().as_str().unwrap();
    let private: PrivateKey = from_value(vectors["private_key_file"].clone()).unwrap();
    let (incident, key_id, wrapped) =
        (text("/chunks/0/incident_id"), text("/key_file/key_id"), text("/wrapped"));
    assert_eq!(private.public().to_string(), text("/public_key"));
    assert_eq!(private.public().fingerprint(), text("/fingerprint"));
    assert_eq!(
        private.unwrap(incident, key_id, wrapped).unwrap().to_fragment(),
        text("/key_file/key_b64")
    );
    assert!(private.unwrap("inc_other", key_id, wrapped).is_none());
    assert!(private.unwrap(incident, "mk_other", wrapped).is_none());
    assert!(PrivateKey::generate().unwrap(incident, key_id, wrapped).is_none());
}

/// The values are the CFRG's, from RFC 9180's `test-vectors.json`: mode 0, KEM 16, KDF 1, AEAD 2.
#[test]
fn the_published_vector_of_rfc_9180_opens() {
    let hex = |text: &str| data_encoding::HEXLOWER.decode(text.as_bytes()).unwrap();
    let scalar = hex("317f915db7bc629c48fe765587897e01e282d3e8445f79f27f65d031a88082b2");
    let file =
        json!({"version": 1, "algorithm": WRAPPING_ALGORITHM, "private_key_b64": encode(&scalar)});
    let private: PrivateKey = from_value(file).unwrap();
    let sealed = hex("04c06b4f6bebc7bb495cb797ab753f911aff80aefb86fd8b6fcc35525f3ab5f03e\
         0b21bd31a86c6048af3cb2d98e0d3bf01da5cc4c39ff5370d331a4f1f7d5a4e0\
         58c61a45059d0c5704560e9d88b564a8b63f1364b8d1fcb3c4c6ddc1d291742465e902cd216f8908da49f8f96f");
    let opened = private.open(b"Ode on a Grecian Urn", b"Count-0", &sealed);
    assert_eq!(opened.unwrap(), b"Beauty is truth, truth beauty");
    assert_eq!(private.open(b"Ode on a Grecian Urn", b"Count-1", &sealed), None);
}

#[test]
fn a_chunk_opens_only_in_its_own_place_whatever_its_header_says() {
    let keys = [MediaKey::generate()];
    let sealed = here().seal(&keys[0], b"sound".to_vec()).unwrap();
    assert!(sealed.len() < OVERHEAD);
    assert_ne!(sealed, here().seal(&keys[0], b"sound".to_vec()).unwrap());
    for elsewhere in [
        Binding { incident_id: "inc_b", ..here() },
        Binding { stream_id: "str_b", ..here() },
        Binding { media_type: MediaType::Video, ..here() },
        Binding { index: 8.try_into().unwrap(), ..here() },
    ] {
        assert!(elsewhere.open(&keys, &sealed).unwrap_err().to_string().contains("another place"));
    }
    assert!(
        here()
            .open(&[MediaKey::generate()], &sealed)
            .unwrap_err()
            .to_string()
            .contains("key at hand")
    );
}

#[test]
fn a_fingerprint_is_matched_as_people_type_it_and_only_whole() {
    let key = PrivateKey::generate().public();
    let fingerprint = key.fingerprint();
    assert!(key.has_fingerprint(&format!(
        " {}\n",
        fingerprint.to_lowercase().replace('-', " ").replace('o', "0")
    )));
    assert!(
        !key.has_fingerprint(fingerprint.rsplit_once('-').unwrap().0) && !key.has_fingerprint("")
    );
}

proptest! {
    #![proptest_config(crate::types::seeded())]

    /// The header's `aad` and `key_id` are only hints, so damage to them may go undetected.
    #[test]
    fn damage_never_changes_what_comes_out(at in 0..600_usize, flip in 1..=255_u8, cut: bool) {
        let keys = [MediaKey::new("mk_a", Some(vec![7; 32])).unwrap()];
        let mut sealed = here().seal_with(&keys[0], [1; 12], vec![9; 100]).unwrap();
        let at = at % sealed.len();
        let in_ciphertext = at >= sealed.len() - 116;
        if cut { sealed.truncate(at) } else { sealed[at] ^= flip }
        if let Ok(opened) = here().open(&keys, &sealed) {
            prop_assert!(!cut && !in_ciphertext);
            prop_assert_eq!(opened, vec![9; 100]);
        }
    }
}
