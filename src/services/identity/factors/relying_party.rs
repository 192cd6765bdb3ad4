//! The WebAuthn relying party: chooses the host name that passkeys are bound to, and runs the
//! registration and authentication ceremonies.

use serde_json::{Value, json};
use url::Url;
use webauthn_rs::prelude::{
    Credential, PublicKeyCredential, RegisterPublicKeyCredential, Uuid, WebauthnError,
};
use webauthn_rs::{Webauthn, WebauthnBuilder};

use crate::error::{Code, Error, Result};
use crate::platform::config::{Origin, Settings};
use crate::policy::Listener;
use crate::services::identity::secret::Hash;
use crate::types::{AccountId, Username};

/// The offset of the flags byte in WebAuthn authenticator data.
const FLAGS_OFFSET: usize = 32;
/// The flag that marks a key that can be synced between devices.
const BACKUP_ELIGIBLE: u8 = 1 << 3;

pub struct RelyingParty {
    /// The WebAuthn relying party ID: the host name that passkeys are bound to.
    pub site: String,
    origin: Origin,
    webauthn: Webauthn,
}

/// A started WebAuthn ceremony: the options to send to the browser, and the state that the server
/// stores until the browser responds.
pub(super) struct Ceremony {
    pub options: Value,
    pub state: Value,
}

impl RelyingParty {
    /// Builds the relying party for a listener, or returns an error that explains why passkeys
    /// cannot work at the listener's URL.
    pub fn of(settings: &Settings, listener: Listener) -> Result<Self> {
        let public = settings.public_origin();
        let (setting, origin) = match listener {
            Listener::Public => ("base_url", public.clone()),
            Listener::Private => ("admin_url", settings.private_origin()),
        };
        let site = site(&origin, &public).map_err(|need| {
            unusable(format!("passkeys cannot work at {origin}: browsers need {need} in {setting}"))
        })?;
        let url = Url::parse(&origin.to_string()).map_err(Error::internal)?;
        let builder = WebauthnBuilder::new(&site, &url).map_err(Error::internal)?;
        let webauthn = builder.rp_name("Purser").build().map_err(Error::internal)?;
        Ok(Self { site, origin, webauthn })
    }

    /// Rejects a page that was opened at an origin other than the configured one. The browser would
    /// fail later anyway, with a less helpful error.
    pub fn check_page(&self, page_origin: &str) -> Result<()> {
        match page_origin.parse::<Origin>() {
            Ok(page) if page != self.origin => Err(unusable(format!(
                "passkeys work only at {}, and this page is open at {page}; open it there, or ask \
                 the operator to correct base_url and admin_url",
                self.origin
            ))),
            _ => Ok(()),
        }
    }

    /// Starts registering a key. User verification (a PIN) and a discoverable credential are
    /// preferred but not required, so one ceremony accepts both passkeys and plain security keys.
    pub(super) fn start_registration(
        &self,
        account_id: &AccountId,
        name: &Username,
        existing: Vec<Credential>,
    ) -> Result<Ceremony> {
        let exclude = Some(existing.into_iter().map(|it| it.cred_id).collect());
        let user = user_handle(account_id);
        let (mut options, state) = (self.webauthn)
            .start_securitykey_registration(user, name, name, exclude, None, None)
            .map_err(Error::internal)?;
        (options.public_key.hints, options.public_key.extensions) = (None, None);
        let mut options = json!(options);
        if let Some(resident_key) =
            options.pointer_mut("/publicKey/authenticatorSelection/residentKey")
        {
            *resident_key = json!("preferred");
        }
        Ok(Ceremony { options, state: json!(state) })
    }

    pub(super) fn finish_registration(
        &self,
        answer: &RegisterPublicKeyCredential,
        state: Value,
    ) -> Result<Credential> {
        let state = serde_json::from_value(state).map_err(Error::internal)?;
        let key = self.webauthn.finish_securitykey_registration(answer, &state);
        key.map(Credential::from).map_err(|cause| self.refused(cause))
    }

    /// Starts a second-factor check that accepts any of `keys`. A touch is enough, unless the key
    /// was registered with a PIN.
    pub(super) fn start_proof(&self, keys: Vec<Credential>) -> Result<Ceremony> {
        let keys: Vec<_> = keys.into_iter().map(Into::into).collect();
        let (mut options, state) =
            self.webauthn.start_securitykey_authentication(&keys).map_err(Error::internal)?;
        options.public_key.hints = None;
        Ok(Ceremony { options: json!(options), state: json!(state) })
    }

    /// Starts a passwordless sign-in. The browser may offer any key, and the key must verify the
    /// user by PIN or fingerprint.
    pub(super) fn start_sign_in(&self) -> Result<Ceremony> {
        let (options, state) =
            self.webauthn.start_passkey_authentication(&[]).map_err(Error::internal)?;
        Ok(Ceremony { options: json!(options), state: json!(state) })
    }

    /// Verifies an assertion. Returns the credential with its signature counter and backup flags
    /// updated.
    pub(super) fn finish_assertion(
        &self,
        answer: &PublicKeyCredential,
        mut state: Value,
        account_id: &AccountId,
        mut key: Credential,
    ) -> Result<Credential> {
        let handle = answer.get_user_unique_id().filter(|handle| !handle.is_empty());
        if handle.is_some_and(|handle| handle != user_handle(account_id).as_bytes()) {
            return Err(self.refused(WebauthnError::InvalidUserUniqueId));
        }
        // webauthn-rs rejects a key that has started or stopped being synced between devices. The
        // flag is signed, so accept its new value. Also reset the stored signature counter, because
        // each copy of a synced key counts separately.
        let flags =
            answer.response.authenticator_data.get(FLAGS_OFFSET).copied().unwrap_or_default();
        let is_synced = flags & BACKUP_ELIGIBLE != 0;
        if is_synced || key.backup_eligible {
            key.counter = 0;
        }
        key.backup_eligible = is_synced;
        // The ceremony state holds the keys as they were when the ceremony started. webauthn-rs has
        // no setter for them, so put the current key into the serialized state.
        let keys = state.pointer_mut("/ast/credentials");
        *keys.ok_or_else(|| Error::internal("a ceremony has no list of keys"))? = json!([key]);

        let state = serde_json::from_value(state).map_err(Error::internal)?;
        let result = self.webauthn.finish_securitykey_authentication(answer, &state);
        let result = result.map_err(|cause| self.refused(cause))?;
        Ok(Credential { counter: result.counter(), backup_state: result.backup_state(), ..key })
    }

    fn refused(&self, cause: WebauthnError) -> Error {
        let why = match cause {
            WebauthnError::InvalidRPOrigin | WebauthnError::InvalidRPIDHash => {
                format!("it was not used at {}", self.origin)
            }
            WebauthnError::UserNotVerified => "it did not check a PIN or a fingerprint".to_owned(),
            WebauthnError::CredentialPossibleCompromise => {
                "its counter went back, so there may be a copy of it".to_owned()
            }
            _ => "its answer does not fit the challenge; start again".to_owned(),
        };
        Error::new(Code::PasskeyInvalid, format!("the passkey was refused: {why}"))
    }
}

/// Returns the relying party ID: the origin's host, or the public host if the origin is a subdomain
/// of it, so that one passkey works on both listeners.
fn site(origin: &Origin, public: &Origin) -> Result<String, &'static str> {
    let host = origin.domain().ok_or("a host name, not an IP address,")?;
    if !origin.is_secure() && host != "localhost" && !host.ends_with(".localhost") {
        return Err("https, or the name localhost,");
    }
    let is_parent = |parent: &String| parent.contains('.') && host.ends_with(&format!(".{parent}"));
    Ok(public.domain().filter(is_parent).unwrap_or(host))
}

/// Returns the WebAuthn user handle. It is a hash of the account ID, so all of an account's keys
/// share it and it reveals nothing about the account.
fn user_handle(account_id: &AccountId) -> Uuid {
    Uuid::from_bytes(Hash::of(account_id).column().first_chunk().copied().unwrap_or_default())
}

fn unusable(message: String) -> Error {
    Error::new(Code::PasskeyOrigin, message)
}

#[cfg(test)]
mod tests {
    fn site(origin: &str, public: &str) -> Result<String, &'static str> {
        super::site(&origin.parse().unwrap(), &public.parse().unwrap())
    }

    #[test]
    fn the_dashboard_shares_passkeys_only_with_a_host_above_it() {
        let public = "https://example.com";
        assert_eq!(site("https://example.com:8443", public).unwrap(), "example.com");
        assert_eq!(site("https://admin.example.com", public).unwrap(), "example.com");
        assert_eq!(site("https://badexample.com", public).unwrap(), "badexample.com");
        assert_eq!(site("http://localhost:8081", public).unwrap(), "localhost");
        assert_eq!(site("http://a.localhost", "http://localhost").unwrap(), "a.localhost");
    }

    #[test]
    fn an_origin_that_browsers_refuse_is_explained() {
        let public = "https://example.com";
        assert!(site("https://192.0.2.1", public).unwrap_err().contains("IP address"));
        assert!(site("http://127.0.0.1:8081", public).unwrap_err().contains("IP address"));
        assert!(site("http://admin.example.com", public).unwrap_err().contains("https"));
    }
}
