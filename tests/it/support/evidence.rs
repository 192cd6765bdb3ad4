//! Incidents and contacts, through the API and with opaque bytes.

use std::collections::BTreeMap;
use std::io::{Cursor, Read};

use super::{Answer, Call, Caller, TestApp, User, Value, json, sha256};

pub const MULTIPART: &str = "multipart/form-data; boundary=cut-here";

/// One stream of one incident, and who records into it.
#[derive(Clone)]
pub struct Recording {
    pub by: Caller,
    pub incident_id: String,
    pub stream_id: String,
}

impl Caller {
    pub async fn record(&self) -> Recording {
        self.record_with(json!({}), json!({"media_type": "audio"})).await
    }

    pub async fn record_with(&self, incident: Value, stream: Value) -> Recording {
        let incident_id = self.post("/v1/incidents", incident).await.is(201).at("/incident_id");
        Recording { by: self.clone(), incident_id, stream_id: String::new() }
            .add_stream(stream)
            .await
    }
}

impl Recording {
    pub async fn add_stream(&self, stream: Value) -> Self {
        let stream_id = self.by.post(&self.path("/streams"), stream).await.is(201).at("/stream/id");
        Self { stream_id, ..self.clone() }
    }

    pub fn by(&self, caller: &Caller) -> Self {
        Self { by: caller.clone(), ..self.clone() }
    }

    pub fn path(&self, rest: &str) -> String {
        format!("/v1/incidents/{}{rest}", self.incident_id)
    }

    pub fn stream_path(&self, rest: &str) -> String {
        self.path(&format!("/streams/{}{rest}", self.stream_id))
    }

    pub fn facts(&self, index: u32, bytes: &[u8]) -> Value {
        json!({
            "stream_id": self.stream_id, "chunk_index": index, "media_type": "audio",
            "started_at": "2030-01-01T00:00:00Z", "ended_at": "2030-01-01T00:00:02Z",
            "sha256_hex": sha256(bytes).replace("sha256:", ""),
        })
    }

    pub fn send(&self, facts: &Value, bytes: &[u8]) -> Call {
        self.by
            .call("POST", &self.path("/chunks"))
            .header("content-type", MULTIPART)
            .body(form(facts, bytes))
    }

    pub fn upload(&self, index: u32, bytes: &[u8]) -> Call {
        self.send(&self.facts(index, bytes), bytes)
    }

    pub fn complete(&self, count: u32) -> Call {
        self.by.post(&self.stream_path("/complete"), json!({"expected_chunk_count": count}))
    }

    /// Uploads these as chunks 1…n, and completes the stream.
    pub async fn finish(self, chunks: &[&str]) -> Self {
        for (index, chunk) in (1..).zip(chunks) {
            self.upload(index, chunk.as_bytes()).await.is(201);
        }
        self.complete(chunks.len() as u32).await.is(200);
        self
    }

    pub fn close(&self) -> Call {
        self.by.post(&self.path("/close"), json!({}))
    }

    pub fn delete(&self) -> Call {
        self.by.post(&self.path("/deletion"), json!({"allow_open": true}))
    }

    pub async fn link(&self, fields: Value) -> Answer {
        self.by.post(&self.path("/incident-tokens"), fields).await.is(201)
    }

    /// The path of a new link.
    pub async fn viewer(&self, live: bool) -> String {
        format!("/i/{}", self.link(json!({"live": live})).await.at("/token"))
    }

    /// Gives the grant's ID.
    pub async fn grant(&self, contact: &Contact, mut fields: Value) -> String {
        fields["contact_id"] = json!(contact.contact_id);
        self.by
            .post(&self.path("/sharing-grants"), fields)
            .await
            .is(201)
            .at("/sharing_grant/grant_id")
    }

    pub fn wrap(&self, recipient: Value) -> Call {
        self.by.post(&self.path("/wrapped-keys"), wrapped_key(recipient))
    }
}

/// The file comes first, which is the harder order for the server.
pub fn form(fields: &Value, file: &[u8]) -> Vec<u8> {
    let heading = |name: &str| {
        format!("--cut-here\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n")
    };
    let mut body = [heading("file").as_bytes(), file, b"\r\n"].concat();
    for (name, value) in fields.as_object().unwrap() {
        let value = value.as_str().map_or(value.to_string(), str::to_owned);
        body.extend(format!("{}{value}\r\n", heading(name)).bytes());
    }
    [body, b"--cut-here--\r\n".to_vec()].concat()
}

pub fn wrapped_key(mut recipient: Value) -> Value {
    recipient["media_key_id"] = json!("mk_1");
    recipient["wrapping_algorithm"] = json!("opaque");
    recipient["wrapped_key_ciphertext"] = json!("sealed");
    recipient
}

pub fn public_key(mut fields: Value) -> Value {
    fields["wrapping_algorithm"] = json!("opaque");
    fields.as_object_mut().unwrap().entry("public_key").or_insert(json!("a public key"));
    fields
}

/// An accepted contact with an active key. It derefs to their own session.
pub struct Contact {
    pub user: User,
    pub contact_id: String,
    pub relationship_path: String,
    pub key_path: String,
}

impl std::ops::Deref for Contact {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.user
    }
}

impl User {
    /// Gives the relationship's path.
    pub async fn invite(&self, name: &str) -> String {
        let invited = self
            .post("/v1/trusted-contact-relationships", json!({"recipient_username": name}))
            .await;
        let id = invited.is(201).at("/trusted_contact_relationship/relationship_id");
        format!("/v1/trusted-contact-relationships/{id}")
    }

    pub async fn befriend(&self, user: User) -> Contact {
        let relationship_path = self.invite(&user.name).await;
        user.post(&format!("{relationship_path}/accept"), json!({})).await.is(200);
        let key = public_key(
            json!({"recipient_account_id": user.id, "display_label": "Sam", "key_state": "active"}),
        );
        let key = self.post("/v1/contact-public-keys", key).await.is(201);
        let key_path =
            format!("/v1/contact-public-keys/{}", key.at("/contact_public_key/public_key_id"));
        Contact {
            user,
            contact_id: key.at("/contact_public_key/contact_id"),
            relationship_path,
            key_path,
        }
    }

    /// Gives the key's ID.
    pub async fn publish_key(&self) -> String {
        let key = self.post("/v1/account-recipient-keys", public_key(json!({}))).await.is(201);
        key.at("/account_recipient_key/recipient_key_id")
    }
}

impl TestApp {
    pub fn evidence_files(&self) -> usize {
        self.home.files("blobs").len()
    }
}

/// The owner's path, as a contact asks for it.
pub fn shared(path: &str) -> String {
    path.replacen("/v1/", "/v1/trusted-contact/", 1)
}

pub fn unzip(bytes: &[u8]) -> BTreeMap<String, Vec<u8>> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).unwrap();
    let read = |at| {
        let (mut entry, mut content) = (archive.by_index(at).unwrap(), Vec::new());
        entry.read_to_end(&mut content).unwrap();
        (String::from_utf8(entry.name_raw().to_vec()).unwrap(), content)
    };
    (0..zip::ZipArchive::new(Cursor::new(bytes)).unwrap().len()).map(read).collect()
}
