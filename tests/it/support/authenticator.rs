//! A passkey in software, from WebAuthn's text, whose counter and flags a test can set.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::{SystemRandom, fill};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use data_encoding::BASE64URL_NOPAD;

use super::{Answer, Caller, Site, Value, json};

const PRESENT: u8 = 0x01;
pub const VERIFIED: u8 = 0x04;
pub const SYNCABLE: u8 = 0x08;
pub const SYNCED: u8 = 0x10;
const HAS_KEY: u8 = 0x40;
const WEBAUTHN: &str = "/v1/account/second-factor/webauthn";

pub struct Authenticator {
    key: EcdsaKeyPair,
    pub id: [u8; 16],
    pub origin: String,
    pub flags: u8,
    pub counter: u32,
    pub user_handle: Value,
}

impl Authenticator {
    pub fn new(site: &Site) -> Self {
        let mut id = [0; 16];
        fill(&mut id).unwrap();
        let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
        let origin = format!("http://localhost:{}", site.public.port());
        Self { key, id, origin, flags: VERIFIED, counter: 0, user_handle: Value::Null }
    }

    pub fn create(&mut self, options: &Value) -> Value {
        let options = &options["publicKey"];
        self.user_handle = options["user"]["id"].clone();
        let point = self.key.public_key().as_ref();
        // CBOR: {1: 2 (EC2), 3: -7 (ES256), -1: 1 (P-256), -2: x, -3: y}
        let cose: [&[u8]; 4] = [
            &[0xa5, 1, 2, 3, 0x26, 0x20, 1, 0x21, 0x58, 32],
            &point[1..33],
            &[0x22, 0x58, 32],
            &point[33..],
        ];
        let data = self.data(&options["rp"]["id"], HAS_KEY);
        let data = [&data[..], &[0; 16], &[0, 16], &self.id, &cose.concat()].concat();
        let object =
            [b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x58", &[data.len() as u8][..], &data];
        self.credential(json!({
            "attestationObject": BASE64URL_NOPAD.encode(&object.concat()),
            "clientDataJSON": BASE64URL_NOPAD.encode(&self.client_data("webauthn.create", options)),
        }))
    }

    pub fn get(&self, options: &Value) -> Value {
        let options = &options["publicKey"];
        let (data, client_data) =
            (self.data(&options["rpId"], 0), self.client_data("webauthn.get", options));
        let signed = [&data, digest(&SHA256, &client_data).as_ref()].concat();
        let signature = self.key.sign(&SystemRandom::new(), &signed).unwrap();
        self.credential(json!({
            "authenticatorData": BASE64URL_NOPAD.encode(&data),
            "clientDataJSON": BASE64URL_NOPAD.encode(&client_data),
            "signature": BASE64URL_NOPAD.encode(signature.as_ref()),
            "userHandle": self.user_handle,
        }))
    }

    /// What `session` must send to finish adding it.
    pub async fn registration(&mut self, session: &Caller) -> Value {
        let started = session.post(&format!("{WEBAUTHN}/register/start"), json!({})).await.is(200);
        self.create(&started.json()["credential_creation"])
    }

    pub async fn add_to(&mut self, session: &Caller) -> Answer {
        session.post(&format!("{WEBAUTHN}/register/finish"), self.registration(session).await).await
    }

    pub async fn proof(&self, session: &Caller) -> Value {
        let started = session.post(&format!("{WEBAUTHN}/verify/start"), json!({})).await.is(200);
        self.get(&started.json()["credential_assertion"])
    }

    pub async fn prove(&self, session: &Caller) -> Answer {
        session.post(&format!("{WEBAUTHN}/verify/finish"), self.proof(session).await).await
    }

    pub async fn sign_in_answer(&self, site: &Site) -> Value {
        let started = site.anonymous().post("/v1/auth/passkey/start", json!({})).await.is(200);
        self.get(&started.json()["credential_assertion"])
    }

    pub async fn sign_in(&self, site: &Site) -> Answer {
        site.anonymous().post("/v1/auth/passkey/finish", self.sign_in_answer(site).await).await
    }

    fn data(&self, site: &Value, more_flags: u8) -> Vec<u8> {
        let site = digest(&SHA256, site.as_str().unwrap().as_bytes());
        [site.as_ref(), &[PRESENT | self.flags | more_flags], &self.counter.to_be_bytes()].concat()
    }

    fn client_data(&self, kind: &str, options: &Value) -> Vec<u8> {
        json!({"type": kind, "challenge": options["challenge"], "origin": self.origin})
            .to_string()
            .into()
    }

    fn credential(&self, response: Value) -> Value {
        let id = BASE64URL_NOPAD.encode(&self.id);
        json!({"id": id, "rawId": id, "type": "public-key", "response": response, "clientExtensionResults": {}})
    }
}
