//! Signs as cosign does, from the formats' descriptions, for tests that need a forged or a quick signature.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use data_encoding::BASE64;

use super::{Image, Value, descriptor, digest_of, entry_for, json};

pub const SIGNS: &str = "https://sigstore.dev/cosign/sign/v1";
const BUNDLE: &str = "application/vnd.dev.sigstore.bundle.v0.3+json";

pub struct Signer(EcdsaKeyPair);

impl Signer {
    pub fn new() -> Self {
        Self(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap())
    }

    pub fn pem(&self) -> String {
        let der = BASE64.encode(self.0.public_key().as_der().unwrap().as_ref());
        format!(
            "-----BEGIN PUBLIC KEY-----\n{}\n{}\n-----END PUBLIC KEY-----\n",
            der.split_at(64).0,
            der.split_at(64).1
        )
    }

    pub fn key(&self, name: &str) -> Value {
        json!({"name": name, "public_key": self.pem()})
    }

    fn sign(&self, message: &str) -> String {
        BASE64.encode(self.0.sign(&SystemRandom::new(), message.as_bytes()).unwrap().as_ref())
    }

    /// A bundle whose signed statement is about `subject`, attached to it.
    pub fn bundle(&self, subject: &Value, predicate_type: &str) -> Image {
        let digest = json!({"sha256": digest_of(subject).replace("sha256:", "")});
        let statement =
            json!({"subject": [{"digest": digest}], "predicateType": predicate_type}).to_string();
        let (payload_type, length) = ("application/vnd.in-toto+json", statement.len());
        let sig = self.sign(&format!("DSSEv1 28 {payload_type} {length} {statement}"));
        let envelope = json!({"payload": BASE64.encode(statement.as_bytes()), "payloadType": payload_type, "signatures": [{"sig": sig}]});
        let mut bundle =
            Image::attachment(subject, BUNDLE, json!({"dsseEnvelope": envelope}).to_string());
        bundle.manifest["annotations"] =
            json!({"dev.sigstore.bundle.predicateType": predicate_type});
        bundle
    }

    /// The older form, which belongs under the image's `.sig` tag.
    pub fn simple_signature(&self, subject: &Value) -> Image {
        let image = json!({"docker-manifest-digest": digest_of(subject)});
        let payload =
            json!({"critical": {"image": image, "type": "cosign container image signature"}})
                .to_string();
        let mut signature = Image::new(&payload).with_config(json!({"os": "", "architecture": ""}));
        signature.manifest["layers"][0]["mediaType"] =
            json!("application/vnd.dev.cosign.simplesigning.v1+json");
        signature.manifest["layers"][0]["annotations"] =
            json!({"dev.cosignproject.cosign/signature": self.sign(&payload)});
        signature
    }
}

impl Image {
    /// One file that is attached to `subject`, as ORAS attaches it.
    pub fn attachment(subject: &Value, media_type: &str, content: impl Into<Vec<u8>>) -> Self {
        let mut attachment = Self { layer: content.into(), ..Self::about(subject, media_type) };
        attachment.manifest["config"]["mediaType"] = json!("application/vnd.oci.empty.v1+json");
        attachment.manifest["layers"] = json!([descriptor(media_type, &attachment.layer)]);
        attachment
    }

    pub fn with_config(mut self, config: Value) -> Self {
        self.config = config.to_string().into_bytes();
        self.manifest["config"] =
            descriptor("application/vnd.oci.image.config.v1+json", &self.config);
        self
    }

    pub fn attached_to(mut self, subject: &Value) -> Self {
        self.manifest["subject"] = entry_for(subject);
        self
    }
}
