//! The client's saved state (sign-in, keys and upload queues), in a folder only its user can read.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fs};

use secrecy::SecretString;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Api;
use super::crypto::{MediaKey, PublicKey};
use crate::error::{During, Error, Result};
use crate::platform::config::{Origin, read_text};
use crate::platform::files;
use crate::types::{
    AccountId, ContactId, IncidentId, PublicKeyId, TokenId, Username, json, random, reveal,
};

const RETIRED_KEYS: &str = "keys/retired";

pub struct Home(PathBuf);

#[derive(Serialize, Deserialize)]
pub struct SignIn {
    pub server: Origin,
    /// The certificate authorities that were trusted at sign-in, if they are not the system's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca_file: Option<PathBuf>,
    pub username: Username,
    #[serde(serialize_with = "reveal")]
    pub session: SecretString,
    /// `None` if the server has evidence switched off.
    #[serde(flatten)]
    pub recorder: Option<DeviceToken>,
}

/// A token that can only record, so that recording still works after the session expires.
#[derive(Serialize, Deserialize)]
pub struct DeviceToken {
    #[serde(serialize_with = "reveal")]
    pub device_token: SecretString,
    pub device_token_id: TokenId,
    /// False for a token from before the server tied tokens to devices.
    #[serde(default)]
    pub is_on_device: bool,
}

#[derive(Serialize, Deserialize)]
struct Device {
    key: String,
}

impl SignIn {
    pub fn api(&self) -> Result<Api> {
        Ok(Api::new(self.server.clone(), self.ca_file.as_deref())?.with([self.session.clone()]))
    }
}

/// The public keys that this machine trusts on one server. Media keys are wrapped only for trusted
/// keys, because the server could list a key of its own.
#[derive(Default, Serialize, Deserialize)]
pub struct Pins {
    /// The user's own public key, on a machine that does not have the private key.
    pub own: Option<PublicKey>,
    pub contacts: BTreeMap<Username, Pin>,
    /// The highest version seen of the verified list, by the fingerprint of the key that authenticates it.
    #[serde(default)]
    pub list_versions: BTreeMap<String, u32>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Pin {
    pub public_key: PublicKey,
    pub contact_id: ContactId,
    pub public_key_id: PublicKeyId,
    /// The contact's account, once the verified list vouches for this key.
    pub listed_account: Option<AccountId>,
}

impl Home {
    pub fn locate() -> Result<Self> {
        let variable =
            |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        (variable("PURSER_HOME"))
            .or_else(|| variable("XDG_CONFIG_HOME").map(|folder| folder.join("purser")))
            .or_else(|| env::home_dir().map(|home| home.join(".config/purser")))
            .map(Self)
            .ok_or_else(|| Error::setup("there is no home folder; set PURSER_HOME"))
    }

    pub fn sign_in(&self) -> Result<Option<SignIn>> {
        load_if_present(&self.0.join("sign-in.json"))
    }

    pub fn save_sign_in(&self, sign_in: Option<&SignIn>) -> Result<()> {
        let path = self.0.join("sign-in.json");
        match sign_in {
            Some(sign_in) => save(&path, sign_in),
            None => fs::remove_file(&path).during(format!("remove {}", path.display())),
        }
    }

    /// Returns the random key by which `server` recognizes this machine from one sign-in to the next.
    pub fn device_key(&self, server: &Origin) -> Result<String> {
        let path = self.for_server("device", server);
        if let Some(Device { key }) = load_if_present(&path)? {
            return Ok(key);
        }
        let device = Device { key: random::text::<20>() };
        save(&path, &device).map(|()| device.key)
    }

    pub fn pins(&self, server: &Origin) -> Result<Pins> {
        Ok(load_if_present(&self.for_server("pins", server))?.unwrap_or_default())
    }

    pub fn change_pins(&self, server: &Origin, change: impl FnOnce(&mut Pins)) -> Result<()> {
        let mut pins = self.pins(server)?;
        change(&mut pins);
        save(&self.for_server("pins", server), &pins)
    }

    /// Each server's signing keys, as they were at sign-in.
    pub(super) fn server_keys<T: DeserializeOwned>(&self) -> Result<Vec<T>> {
        entries(&self.0.join("jwks"), "json")?.iter().map(|path| load(path)).collect()
    }

    pub(super) fn server_keys_path(&self, server: &Origin) -> PathBuf {
        self.for_server("jwks", server)
    }

    /// Lists the private key files. A retired key still unwraps old media keys, but no new media
    /// key is wrapped for it.
    pub(super) fn private_key_files(&self, with_retired: bool) -> Result<Vec<PathBuf>> {
        let mut paths = entries(&self.0.join("keys"), "json")?;
        if with_retired {
            paths.extend(entries(&self.0.join(RETIRED_KEYS), "json")?);
        }
        Ok(paths)
    }

    pub(super) fn retire(&self, key_file: &Path) -> Result<()> {
        let retired = self.0.join(RETIRED_KEYS).join(key_file.file_name().unwrap_or_default());
        files::create_dir(files::parent(&retired))
            .and_then(|()| fs::rename(key_file, &retired))
            .and_then(|()| files::sync_parent(&retired))
            .during(format!("retire {}", key_file.display()))
    }

    pub(super) fn private_key_path(&self, key: &PublicKey) -> PathBuf {
        self.0.join(format!("keys/{}.json", key.fingerprint()))
    }

    /// Where an incident's media key is stored unwrapped, if it could not be wrapped for the owner.
    pub(super) fn media_key_path(&self, id: &str) -> PathBuf {
        self.0.join(format!("media-keys/{id}.json"))
    }

    pub(super) fn media_key(&self, id: &str) -> Result<Option<MediaKey>> {
        load_if_present(&self.media_key_path(id))
    }

    /// Lists the incidents whose media keys are stored unwrapped on this machine.
    pub(super) fn media_key_ids(&self) -> Result<Vec<IncidentId>> {
        let paths = entries(&self.0.join("media-keys"), "json")?;
        Ok(paths.iter().filter_map(|path| path.file_stem()?.to_str()?.parse().ok()).collect())
    }

    pub(super) fn registry_logins_path(&self) -> PathBuf {
        self.0.join("registries.json")
    }

    pub(super) fn queue_dir(&self) -> PathBuf {
        self.0.join("queue")
    }

    fn for_server(&self, folder: &str, server: &Origin) -> PathBuf {
        self.0.join(folder).join(format!("{}.json", server.authority()))
    }
}

pub(super) fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    json::parse(read_text(path)?.as_bytes()).during(format!("read {}", path.display()))
}

pub(super) fn load_if_present<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let exists = path.try_exists().during(format!("read {}", path.display()))?;
    exists.then(|| load(path)).transpose()
}

pub(super) fn save(path: &Path, value: &impl Serialize) -> Result<()> {
    let text = serde_json::to_string_pretty(value).map_err(Error::internal)? + "\n";
    files::create_dir(files::parent(path))
        .and_then(|()| files::replace(path, text.as_bytes()))
        .during(format!("write {}", path.display()))
}

/// Lists the entries of `folder` that have `extension`, sorted by name.
pub(super) fn entries(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let list = || -> std::io::Result<Vec<PathBuf>> {
        files::if_present(fs::read_dir(folder))?
            .into_iter()
            .flatten()
            .map(|entry| Ok(entry?.path()))
            .collect()
    };
    let mut paths = list().during(format!("read {}", folder.display()))?;
    paths.retain(|path| path.extension().is_some_and(|found| found == extension));
    paths.sort();
    Ok(paths)
}
