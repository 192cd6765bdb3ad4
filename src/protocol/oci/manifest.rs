//! Parses just enough of an OCI or Docker manifest to find its type and the content that it
//! references. The registry stores and serves the original bytes unchanged.

use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::error::{Code, Error, Result};
use crate::types::Digest;

pub const MAX_MANIFEST_SIZE: usize = 4 << 20;
/// Nearly every real manifest is smaller than this. A larger one can have thousands of descriptors,
/// so its memory is budgeted and its references are written in batches.
pub const LARGE_MANIFEST_SIZE: usize = 64 << 10;
const MAX_DESCRIPTORS: usize = 10_000;

const OCI_IMAGE: &str = "application/vnd.oci.image.manifest.v1+json";
pub const OCI_INDEX: &str = "application/vnd.oci.image.index.v1+json";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Image,
    Index,
}

const MEDIA_TYPES: [(&str, Family); 4] = [
    (OCI_IMAGE, Family::Image),
    ("application/vnd.docker.distribution.manifest.v2+json", Family::Image),
    (OCI_INDEX, Family::Index),
    ("application/vnd.docker.distribution.manifest.list.v2+json", Family::Index),
];

#[derive(Debug)]
pub struct Parsed {
    pub media_type: &'static str,
    pub family: Family,
    pub descriptors: Vec<Descriptor>,
    pub subject: Option<Digest>,
    /// The manifest's `artifactType`, falling back to the media type of its config.
    pub artifact_type: Option<String>,
    /// Kept as raw JSON, because a parsed map could use many times the manifest's size in memory.
    pub annotations: Option<Box<RawValue>>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Descriptor {
    media_type: Option<String>,
    pub digest: Digest,
    pub size: u64,
    urls: Option<Vec<IgnoredAny>>,
    #[serde(skip)]
    may_be_missing: bool,
}

impl Descriptor {
    /// Drops the `urls` field. Only layers may be hosted externally, never configs or index
    /// entries.
    fn without_urls(self) -> Self {
        Self { urls: None, ..self }
    }

    /// Whether the content may be absent from this registry: a foreign layer that clients download
    /// from its `urls`, or an entry marked as allowed to be missing. The registry neither checks
    /// nor fetches such content.
    pub fn is_elsewhere(&self) -> bool {
        self.may_be_missing || self.urls.as_ref().is_some_and(|urls| !urls.is_empty())
    }

    /// Marks this entry as allowed to be missing, so that an index can be stored without its
    /// content.
    pub fn excuse(&mut self) {
        self.may_be_missing = true;
    }

    /// Whether this index entry refers to a manifest rather than a blob, judging by its media type.
    pub fn is_manifest(&self) -> bool {
        self.media_type
            .as_deref()
            .is_none_or(|it| known_type(it).is_some() || it.contains("manifest"))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Document {
    schema_version: u64,
    media_type: Option<String>,
    artifact_type: Option<String>,
    config: Option<Descriptor>,
    layers: Option<Vec<Descriptor>>,
    manifests: Option<Vec<Descriptor>>,
    subject: Option<Descriptor>,
    annotations: Option<Box<RawValue>>,
}

/// Parses a manifest that was read from a file, and so has no `Content-Type`. A manifest without a
/// `mediaType` field must be in OCI format, because Docker's format requires the field.
pub fn parse_stored(content: &[u8]) -> Result<Parsed> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Shape {
        schema_version: u64,
        media_type: Option<String>,
        config: Option<IgnoredAny>,
    }
    match crate::types::json::parse(content).map_err(invalid)? {
        Shape { schema_version: 1, .. } => {
            Err(invalid("it is of Docker's schema 1, which clients have dropped"))
        }
        Shape { media_type: Some(own), .. } if !own.is_empty() => parse(content, None),
        Shape { config: Some(_), .. } => parse(content, Some(OCI_IMAGE)),
        Shape { config: None, .. } => parse(content, Some(OCI_INDEX)),
    }
}

pub fn parse(content: &[u8], content_type: Option<&str>) -> Result<Parsed> {
    let document: Document = crate::types::json::parse(content).map_err(invalid)?;
    if document.schema_version != 2 {
        return Err(invalid("schemaVersion must be 2"));
    }
    let (media_type, family) = media_type(document.media_type.as_deref(), content_type)?;

    let config_type = document.config.as_ref().and_then(|config| config.media_type.clone());
    // Reject a document with both image and index fields, because different clients would read it
    // as different images.
    let descriptors: Vec<_> = match (family, document.config, document.layers, document.manifests) {
        (Family::Image, Some(config), layers, None) => {
            std::iter::once(config.without_urls()).chain(layers.unwrap_or_default()).collect()
        }
        (Family::Index, None, None, manifests) => {
            manifests.into_iter().flatten().map(Descriptor::without_urls).collect()
        }
        (Family::Image, ..) => {
            return Err(invalid("an image needs a config, and has no manifests"));
        }
        (Family::Index, ..) => return Err(invalid("an index has no config and no layers")),
    };
    if descriptors.len() > MAX_DESCRIPTORS {
        return Err(invalid("it points at more than 10,000 things"));
    }
    let artifact_type = document.artifact_type.filter(|own| !own.is_empty()).or(config_type);
    if artifact_type.as_ref().is_some_and(|it| it.len() > 255 || it.contains(char::is_control)) {
        return Err(invalid("artifactType, or the config's mediaType, is not a media type"));
    }
    if let Some(annotations) = &document.annotations {
        (&**annotations)
            .deserialize_map(StringValues)
            .map_err(|_| invalid("annotations must be strings"))?;
    }
    let subject = document.subject.map(|subject| subject.digest);
    Ok(Parsed {
        media_type,
        family,
        descriptors,
        subject,
        artifact_type,
        annotations: document.annotations,
    })
}

/// A serde visitor that checks that all of a map's values are strings, without keeping them.
struct StringValues;

impl<'de> Visitor<'de> for StringValues {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("strings")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<(), M::Error> {
        while map.next_entry::<IgnoredAny, String>()?.is_some() {}
        Ok(())
    }
}

/// Determines a manifest's type from its `mediaType` field or the `Content-Type` header. Either is
/// enough, but they must agree if both name a manifest type.
fn media_type(field: Option<&str>, header: Option<&str>) -> Result<(&'static str, Family)> {
    match (field.filter(|field| !field.is_empty()).map(known_type), header.and_then(known_type)) {
        (Some(Some(field)), Some(header)) if field != header => {
            Err(invalid("its mediaType is not the Content-Type that it was sent with"))
        }
        (Some(Some(found)), _) | (None, Some(found)) => Ok(found),
        _ => Err(invalid("its type must be an OCI or Docker schema 2 manifest or index")),
    }
}

fn known_type(text: &str) -> Option<(&'static str, Family)> {
    let essence = text.split(';').next().unwrap_or_default().trim();
    MEDIA_TYPES.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(essence))
}

fn invalid(why: impl std::fmt::Display) -> Error {
    Error::new(Code::ManifestInvalid, format!("the manifest is invalid: {why}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    const IMAGE: &str = OCI_IMAGE;

    fn descriptor() -> Value {
        json!({"mediaType": "x/config", "digest": format!("sha256:{}", "0".repeat(64)), "size": 2})
    }

    fn read(document: &Value, header: &str) -> Result<Parsed> {
        parse(document.to_string().as_bytes(), Some(header))
    }

    #[test]
    fn the_type_comes_from_the_field_or_the_header() {
        let bare = json!({"schemaVersion": 2, "config": descriptor(), "layers": null});
        let typed = json!({"schemaVersion": 2, "mediaType": IMAGE, "config": descriptor()});
        assert_eq!(read(&bare, &format!("{IMAGE}; charset=utf-8")).unwrap().media_type, IMAGE);
        assert_eq!(read(&typed, "application/json").unwrap().media_type, IMAGE);
        assert!(read(&bare, "text/html").is_err());
        assert!(read(&typed, MEDIA_TYPES[1].0).is_err());
    }

    #[test]
    fn a_document_that_is_both_image_and_index_is_refused() {
        let both = json!({"schemaVersion": 2, "config": descriptor(), "manifests": []});
        assert!(read(&both, IMAGE).is_err() && read(&both, OCI_INDEX).is_err());
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn damage_is_accepted_as_json_or_refused_by_name(at in 0..400_usize, byte: u8, cut: bool) {
            let whole = json!({"schemaVersion": 2, "config": descriptor(), "layers": [descriptor()]});
            let mut content = whole.to_string().into_bytes();
            let at = at % content.len();
            if cut { content.truncate(at) } else { content[at] = byte }
            match parse(&content, Some(IMAGE)) {
                Ok(_) => prop_assert!(serde_json::from_slice::<Value>(&content).is_ok()),
                Err(error) => prop_assert_eq!(error.code(), Code::ManifestInvalid),
            }
        }
    }
}
