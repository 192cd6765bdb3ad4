//! Builds the ATProto records that are published to a user's PDS. Their schemas are in
//! `static/lexicons`.

use serde_json::{Map, Value, json};

use crate::error::Result;
use crate::platform::config::Origin;
use crate::protocol::atproto::{AtUri, Datetime, RecordKey};
use crate::services::registry::Manifest;
use crate::types::{Did, Digest, RepositoryName, Timestamp, text_enum};

/// The size limit for the manifest fields copied into a record, because the reference PDS rejects
/// requests over 150 KiB. Omitted fields are still available in the manifest blob.
const MAX_SUMMARY_BYTES: usize = 48 * 1024;

text_enum! {
    /// The kinds of record, in the order they are written, so that a manifest exists before its
    /// tags.
    Kind {
        Manifest = "manifest",
        Profile = "profile",
        Star = "star",
        Tag = "tag",
    }
}

impl Kind {
    pub fn collection(self) -> &'static str {
        match self {
            Self::Manifest => "io.atcr.manifest",
            Self::Profile => "io.atcr.sailor.profile",
            Self::Star => "io.atcr.star",
            Self::Tag => "io.atcr.tag",
        }
    }
}

/// Builds the records that this hold writes to one user's PDS.
pub struct RecordBuilder<'a> {
    pub repo: &'a Did,
    pub hold: &'a Did,
    pub origin: Origin,
    /// A suffix that keeps this hold's record keys distinct from those of another hold with the
    /// same repository names.
    pub key_suffix: String,
    pub now: Timestamp,
}

impl RecordBuilder<'_> {
    /// Builds a record key. Record keys cannot contain `/`, so it is replaced with `~`, which
    /// cannot occur in a repository name or a tag.
    pub fn key(&self, name: &RepositoryName, item: &str) -> Result<RecordKey> {
        let parts = [&name.replace('/', "~"), item, &self.key_suffix];
        Ok(parts
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect::<Vec<_>>()
            .join(":")
            .parse()?)
    }

    pub fn manifest(&self, name: &RepositoryName, manifest: &Manifest, blob: Value) -> Value {
        let kind_fields = json!({"digest": manifest.digest, "mediaType": manifest.media_type, "schemaVersion": 2, "manifestBlob": blob});
        let mut fields = self.record(Kind::Manifest, name, kind_fields);
        fields.extend(summary(&manifest.content));
        fields.into()
    }

    pub fn tag(&self, name: &RepositoryName, tag: &str, digest: &Digest) -> Result<Value> {
        let manifest = AtUri::of(self.repo, Kind::Manifest.collection(), &self.key(name, digest)?);
        Ok(self
            .record(
                Kind::Tag,
                name,
                json!({"tag": tag, "manifestDigest": digest, "manifest": manifest}),
            )
            .into())
    }

    /// Builds a star record. A repository whose owner has no DID is attributed to the hold's DID.
    pub fn star(&self, name: &RepositoryName, owner: Option<&Did>) -> Value {
        let subject = match owner {
            Some(owner) => json!({"did": owner, "repository": within_namespace(name)}),
            None => json!({"did": self.hold, "repository": name}),
        };
        self.record(Kind::Star, name, json!({"subject": subject})).into()
    }

    /// Returns the existing profile record with `defaultHold` set or cleared, or `None` if no
    /// change is needed. Other apps also write to the profile, so their fields are preserved.
    pub fn profile(&self, existing: Value, is_default: bool) -> Option<Value> {
        let mut fields = object(existing);
        if (fields.get("defaultHold") == Some(&json!(self.hold))) == is_default {
            return None;
        }
        fields.remove("defaultHold");
        fields.extend(is_default.then(|| ("defaultHold".into(), json!(self.hold))));
        fields.entry("createdAt").or_insert(json!(Datetime(self.now)));
        fields.extend(object(
            json!({"$type": Kind::Profile.collection(), "updatedAt": Datetime(self.now)}),
        ));
        Some(fields.into())
    }

    fn record(&self, kind: Kind, name: &RepositoryName, kind_fields: Value) -> Map<String, Value> {
        let common = json!({
            "$type": kind.collection(),
            "repository": within_namespace(name),
            "name": name,
            "holdDid": self.hold,
            "holdEndpoint": self.origin,
            "createdAt": Datetime(self.now),
        });
        object(common).into_iter().chain(object(kind_fields)).collect()
    }
}

fn within_namespace(name: &RepositoryName) -> &str {
    name.split_once('/').map_or(name, |(_, rest)| rest)
}

fn object(value: Value) -> Map<String, Value> {
    if let Value::Object(fields) = value { fields } else { Map::new() }
}

/// Extracts the main fields of a manifest, so that readers of the record need not fetch the
/// manifest blob. Only known fields of known types are copied, because ATProto records cannot
/// contain floats and reserve names that start with `$`.
fn summary(content: &[u8]) -> Map<String, Value> {
    let manifest = object(serde_json::from_slice(content).unwrap_or_default());
    let strings = |from: &Value, is_wanted: fn(&str) -> bool| {
        let mut fields = object(from.clone());
        fields.retain(|name, value| value.is_string() && is_wanted(name));
        fields
    };
    let descriptor = |from: &Value| {
        let mut fields = strings(from, |name| ["mediaType", "digest"].contains(&name));
        let size = from.get("size").and_then(Value::as_u64).filter(|size| *size < 1 << 53);
        fields.extend(size.map(|size| ("size".into(), size.into())));
        let platform = from
            .get("platform")
            .map(|it| strings(it, |name| ["os", "architecture", "variant"].contains(&name)));
        fields.extend(platform.map(|platform| ("platform".into(), platform.into())));
        Value::Object(fields)
    };
    let mut remaining_bytes = MAX_SUMMARY_BYTES;
    let copied = ["artifactType", "config", "subject", "manifests", "layers", "annotations"]
        .into_iter()
        .filter_map(|name| {
            let copy = match (name, manifest.get(name)?) {
                ("artifactType", text @ Value::String(_)) => text.clone(),
                ("config" | "subject", one @ Value::Object(_)) => descriptor(one),
                ("manifests" | "layers", Value::Array(several)) => {
                    several.iter().map(descriptor).collect()
                }
                ("annotations", all) => strings(all, |name| !name.starts_with(['$', '_'])).into(),
                _ => return None,
            };
            remaining_bytes = remaining_bytes.checked_sub(copy.to_string().len())?;
            Some((name.to_owned(), copy))
        });
    copied.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_summary_has_nothing_that_a_pds_would_refuse() {
        let layer = json!({"digest": "d", "size": 1.5, "urls": ["u"], "platform": {"os": "linux", "x": 0.1}});
        let manifest =
            json!({"layers": [layer], "annotations": {"$type": "blob", "a": "b"}, "other": 0.5});
        assert_eq!(
            Value::from(summary(manifest.to_string().as_bytes())),
            json!({"layers": [{"digest": "d", "platform": {"os": "linux"}}], "annotations": {"a": "b"}})
        );
        let huge = json!({"layers": vec![layer; 5000], "config": {"size": 2}});
        assert_eq!(
            Value::from(summary(huge.to_string().as_bytes())),
            json!({"config": {"size": 2}})
        );
    }
}
