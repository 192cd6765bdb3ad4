//! Images, and a client that speaks the registry's protocol.

use aws_lc_rs::digest::{SHA256, SHA512, digest};
use data_encoding::HEXLOWER;

use super::{Answer, Caller, Value, json};

pub const OCI_MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
pub const OCI_INDEX: &str = "application/vnd.oci.image.index.v1+json";

pub fn sha256(bytes: &[u8]) -> String {
    format!("sha256:{}", HEXLOWER.encode(digest(&SHA256, bytes).as_ref()))
}

pub fn sha512(bytes: &[u8]) -> String {
    format!("sha512:{}", HEXLOWER.encode(digest(&SHA512, bytes).as_ref()))
}

pub fn descriptor(media_type: &str, content: &[u8]) -> Value {
    json!({"mediaType": media_type, "digest": sha256(content), "size": content.len()})
}

pub struct Image {
    pub config: Vec<u8>,
    pub layer: Vec<u8>,
    pub manifest: Value,
}

impl Image {
    pub fn new(layer: &str) -> Self {
        let (config, layer) = (b"{}".to_vec(), layer.as_bytes().to_vec());
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": OCI_MANIFEST,
            "config": descriptor("application/vnd.oci.image.config.v1+json", &config),
            "layers": [descriptor("application/vnd.oci.image.layer.v1.tar", &layer)],
        });
        Self { config, layer, manifest }
    }

    /// A signature, say, with `subject` naming the image that it is about.
    pub fn about(subject: &Value, artifact_type: &str) -> Self {
        let mut artifact = Self::new(&format!("{artifact_type} of {}", digest_of(subject)));
        artifact.manifest["artifactType"] = json!(artifact_type);
        artifact.manifest["subject"] = entry_for(subject);
        artifact
    }

    pub fn digest(&self) -> String {
        digest_of(&self.manifest)
    }

    /// The tag at which cosign keeps its signatures.
    pub fn signature_tag(&self) -> String {
        format!("{}.sig", self.digest().replace(':', "-"))
    }
}

pub fn digest_of(manifest: &Value) -> String {
    sha256(manifest.to_string().as_bytes())
}

pub fn entry_for(manifest: &Value) -> Value {
    descriptor(manifest["mediaType"].as_str().unwrap(), manifest.to_string().as_bytes())
}

pub fn index_over(manifests: &[&Value]) -> Value {
    let entries: Vec<_> = manifests.iter().copied().map(entry_for).collect();
    json!({"schemaVersion": 2, "mediaType": OCI_INDEX, "manifests": entries})
}

/// Holds what `docker login` was given, and fetches a new JWT for each operation.
#[derive(Clone)]
pub struct Docker(pub Caller);

impl Docker {
    pub async fn jwt(&self, scope: &str) -> Caller {
        let answer = self.0.get(&format!("/auth/token?service=purser&scope={scope}")).await;
        self.0.site.bearer(&answer.is(200).at("/token"))
    }

    /// A JWT for as much as is allowed on one repository.
    pub async fn on(&self, name: &str) -> Caller {
        self.jwt(&format!("repository:{name}:pull,push,delete")).await
    }

    /// The answer to the first request that fails, or else to the manifest.
    pub async fn push_image(&self, name: &str, tag: &str, image: &Image) -> Answer {
        let jwt = self.on(name).await;
        for blob in [&image.config, &image.layer] {
            let answer = jwt.put_blob(name, blob).await;
            if answer.status != 201 {
                return answer;
            }
        }
        jwt.put_manifest(name, tag, &image.manifest).await
    }

    pub async fn push_by_digest(&self, name: &str, image: &Image) {
        self.push_image(name, &image.digest(), image).await.is(201);
    }

    pub async fn push(&self, name: &str) -> Answer {
        self.push_image(name, "latest", &Image::new(name)).await
    }

    pub async fn pull(&self, name: &str) -> Answer {
        self.on(name).await.get(&format!("/v2/{name}/manifests/latest")).await
    }

    pub async fn untag(&self, name: &str) -> Answer {
        self.on(name).await.delete(&format!("/v2/{name}/manifests/latest")).await
    }
}

impl Caller {
    pub async fn put_blob(&self, name: &str, blob: &[u8]) -> Answer {
        let path = format!("/v2/{name}/blobs/uploads/?digest={}", sha256(blob));
        self.call("POST", &path).body(blob.to_vec()).await
    }

    pub async fn get_blob(&self, name: &str, blob: &[u8]) -> Answer {
        self.get(&format!("/v2/{name}/blobs/{}", sha256(blob))).await
    }

    pub async fn put_manifest(&self, name: &str, reference: &str, manifest: &Value) -> Answer {
        let media_type = manifest["mediaType"].as_str().unwrap_or(OCI_MANIFEST);
        let call = self.call("PUT", &format!("/v2/{name}/manifests/{reference}"));
        call.header("content-type", media_type).body(manifest.to_string()).await
    }

    pub async fn manifest(&self, name: &str, reference: &str) -> Answer {
        self.get(&format!("/v2/{name}/manifests/{reference}")).await
    }

    pub async fn delete_manifest(&self, name: &str, reference: &str) -> Answer {
        self.delete(&format!("/v2/{name}/manifests/{reference}")).await
    }

    pub async fn tags(&self, name: &str) -> Vec<String> {
        let answer = self.get(&format!("/v2/{name}/tags/list")).await.is(200);
        serde_json::from_value(answer.json()["tags"].take()).unwrap()
    }

    /// Fails unless the manifest and both its blobs come back as they were pushed.
    pub async fn pulls_whole(&self, name: &str, reference: &str, image: &Image) {
        assert_eq!(self.manifest(name, reference).await.is(200).text(), image.manifest.to_string());
        for blob in [&image.config, &image.layer] {
            assert_eq!(self.get_blob(name, blob).await.is(200).body, blob[..]);
        }
    }

    /// Gives the upload's location.
    pub async fn start_upload(&self, name: &str) -> String {
        let answer = self.call("POST", &format!("/v2/{name}/blobs/uploads/")).await.is(202);
        answer.header("location").to_owned()
    }
}
