//! Reads cosign's two forms of image signature: a Sigstore bundle, and the older "simple signing" payload.
//!
//! Only the signed bytes say what was signed. Annotations and media types are not signed, so they can
//! only suggest where to look.

use data_encoding::BASE64;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::bounded::{First, Pairs};
use super::outline::Entry;
use crate::types::{Digest, PublicKey};

/// The predicate that sets a signature apart from an attestation, which has the same envelope.
pub const SIGNATURE_PREDICATE: &str = "https://sigstore.dev/cosign/sign/v1";
const IN_TOTO: &str = "application/vnd.in-toto+json";
const SIMPLE_SIGNING: &str = "cosign container image signature";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Bundle,
    SimpleSigning,
}

/// A signature that has been read, but not verified.
pub struct Signature {
    pub format: Format,
    /// Whether the signer says that a transparency log has the signature.
    pub is_logged: bool,
    subjects: Vec<Digest>,
    message: Vec<u8>,
    signatures: Vec<Vec<u8>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Bundle {
    dsse_envelope: Envelope,
    #[serde(default)]
    verification_material: Material,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Material {
    tlog_entries: First<IgnoredAny, 1>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Envelope {
    payload: String,
    payload_type: String,
    signatures: First<EnvelopeSignature, 4>,
}

#[derive(Deserialize)]
struct EnvelopeSignature {
    sig: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Statement {
    predicate_type: String,
    subject: First<Subject, 64>,
}

#[derive(Deserialize)]
struct Subject {
    digest: Pairs,
}

#[derive(Deserialize)]
struct Payload {
    critical: Critical,
}

#[derive(Deserialize)]
struct Critical {
    r#type: String,
    image: SignedImage,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct SignedImage {
    docker_manifest_digest: Digest,
}

impl Signature {
    /// Reads a layer's content. Returns `None` unless it is a signature of an image.
    pub fn read(layer: &Entry, content: &[u8]) -> Option<Self> {
        Self::from_bundle(content).or_else(|| Self::from_payload(&layer.annotations, content))
    }

    /// Returns the name of the signature's hash, or `None` unless `key` has signed `image`.
    pub fn verify(&self, image: &Digest, key: &PublicKey) -> Option<&'static str> {
        self.subjects
            .contains(image)
            .then(|| self.signatures.iter().find_map(|it| key.verify(&self.message, it)))?
    }

    fn from_bundle(content: &[u8]) -> Option<Self> {
        let Bundle { dsse_envelope: envelope, verification_material } =
            serde_json::from_slice(content).ok()?;
        let payload = decode(&envelope.payload).filter(|_| envelope.payload_type == IN_TOTO)?;
        let statement: Statement = serde_json::from_slice(&payload).ok()?;
        let digests = statement.subject.iter().flat_map(|it| it.digest.iter());
        // DSSE signs this encoding of the payload and its type.
        let header = format!("DSSEv1 {} {IN_TOTO} {} ", IN_TOTO.len(), payload.len());
        (statement.predicate_type == SIGNATURE_PREDICATE).then(|| Self {
            format: Format::Bundle,
            is_logged: !verification_material.tlog_entries.is_empty(),
            subjects: digests
                .filter_map(|(algorithm, hex)| format!("{algorithm}:{hex}").parse().ok())
                .collect(),
            message: [header.as_bytes(), &payload].concat(),
            signatures: envelope.signatures.iter().filter_map(|it| decode(&it.sig)).collect(),
        })
    }

    fn from_payload(annotations: &Pairs, content: &[u8]) -> Option<Self> {
        let Payload { critical } = serde_json::from_slice(content).ok()?;
        let signature = decode(annotations.get("dev.cosignproject.cosign/signature")?)?;
        (critical.r#type == SIMPLE_SIGNING).then(|| Self {
            format: Format::SimpleSigning,
            is_logged: annotations.get("dev.sigstore.cosign/bundle").is_some(),
            subjects: vec![critical.image.docker_manifest_digest],
            message: content.to_vec(),
            signatures: vec![signature],
        })
    }
}

fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64.decode(text.as_bytes()).ok()
}
