//! Invitation links, verified lists and sealed keys, through the API and with opaque proofs.

use std::sync::atomic::{AtomicU32, Ordering};

use super::escalation::ESCROW_KEY;
use super::{Browser, Call, Caller, TestApp, Value, json, public_key};

/// Any real P-256 key would do.
pub const REAL_KEY: &str = ESCROW_KEY;
/// 32 bytes in base64, which can stand for a MAC or a phrase's sign-in secret.
pub const SOME_SECRET: &str = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8";

pub struct InvitationLink {
    pub id: String,
    pub token: String,
}

pub fn new_seed() -> Value {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    json!({"id_seed": format!("{:032}", COUNT.fetch_add(1, Ordering::Relaxed))})
}

pub fn acceptance(token: &str) -> Value {
    json!({"token": token, "public_key": REAL_KEY, "proof": "a proof"})
}

pub fn sealed_by_phrase(secret: &str) -> Value {
    json!({"public_key": REAL_KEY, "ciphertext": "sealed", "sign_in_secret": secret})
}

pub fn list_change(contacts: Value, invitations: &[&str], replaces: Option<u32>) -> Value {
    let version = replaces.unwrap_or_default() + 1;
    let list = json!({
        "public_key": REAL_KEY, "version": version, "contacts": contacts, "invitations": invitations,
        "mac": SOME_SECRET,
    });
    json!({"list": list, "replaces_version": replaces})
}

pub fn real_key() -> Value {
    public_key(json!({"public_key": REAL_KEY}))
}

impl Caller {
    pub async fn invitation_link(&self) -> InvitationLink {
        let made = self.post("/v1/contact-invitations", new_seed()).await.is(201);
        InvitationLink { id: made.at("/invitation_id"), token: made.at("/token") }
    }

    pub async fn publish_real_key(&self) {
        self.post("/v1/account-recipient-keys", real_key()).await.is(201);
    }

    pub fn accept(&self, link: &InvitationLink) -> Call {
        self.post("/v1/contact-invitations/accept", acceptance(&link.token))
    }
}

impl Browser {
    /// Calls the API as a page's script does.
    pub async fn api(&self, method: &str, path: &str, body: Value) -> super::Answer {
        let call = self.call(method, path).header("x-csrf-token", &self.csrf_token().await);
        call.header("content-type", "application/json").body(body.to_string()).await
    }

    pub async fn joins(&self, link: &InvitationLink, name: &str) -> super::Answer {
        self.send("/sign-in", "/join", &[("token", &link.token), ("display_name", name)]).await
    }

    pub async fn signs_in_by_phrase(&self, secret: &str) -> super::Answer {
        self.send("/sign-in", "/sign-in/phrase", &[("sign_in_secret", secret)]).await
    }
}

impl TestApp {
    /// A contact-only account of `owner`'s, whose phrase gives [`SOME_SECRET`].
    pub async fn contact_only(&self, owner: &Caller, name: &str) -> Browser {
        let (link, browser) = (owner.invitation_link().await, self.visitor("/account"));
        browser.joins(&link, name).await.is(303);
        browser.api("POST", "/v1/account/sealed-keys", sealed_by_phrase(SOME_SECRET)).await.is(201);
        browser.api("POST", "/v1/account-recipient-keys", real_key()).await.is(201);
        browser
            .api("POST", "/v1/contact-invitations/accept", acceptance(&link.token))
            .await
            .is(204);
        browser
    }
}
