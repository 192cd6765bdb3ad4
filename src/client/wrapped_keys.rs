//! An incident's wrapped keys. They are saved beside a downloaded bundle, so that the bundle can be
//! decrypted without the server.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::records::WrappedKey;
use super::{Home, MediaKey, Reporter, home};
use crate::error::{Error, Result};

const FILE: &str = "wrapped-keys.json";

#[derive(Default, Serialize, Deserialize)]
pub struct WrappedKeys {
    pub(super) wrapped_keys: Vec<WrappedKey>,
}

impl WrappedKeys {
    pub fn saved_in(folder: &Path) -> Result<Option<Self>> {
        home::load_if_present(&folder.join(FILE))
    }

    /// Merges with the keys already saved in `folder`, which the server may have revoked since.
    pub fn save_in(mut self, folder: &Path) -> Result<Self> {
        let earlier = Self::saved_in(folder)?.unwrap_or_default().wrapped_keys;
        self.wrapped_keys
            .retain(|key| key.wrapped_key_ciphertext.is_some() && !earlier.contains(key));
        self.wrapped_keys.extend(earlier);
        if !self.wrapped_keys.is_empty() {
            home::save(&folder.join(FILE), &self)?;
        }
        Ok(self)
    }

    /// Returns the media key that is stored unwrapped on this machine, or else the keys that this
    /// machine's private keys can unwrap. Fails if there are none.
    pub fn open(
        &self,
        incident_id: &str,
        home: &Home,
        reporter: &Reporter,
    ) -> Result<Vec<MediaKey>> {
        if let Some(local) = home.media_key(incident_id)? {
            return Ok(vec![local]);
        }
        let (private_keys, mut keys) = (home.private_keys(true, reporter)?, Vec::<MediaKey>::new());
        for WrappedKey { media_key_id, wrapped_key_ciphertext } in &self.wrapped_keys {
            let wrapped = wrapped_key_ciphertext.as_deref().unwrap_or_default();
            if keys.iter().all(|key| key.id != **media_key_id) {
                let mut tries = private_keys.iter();
                keys.extend(
                    tries.find_map(|(_, key)| key.unwrap(incident_id, media_key_id, wrapped)),
                );
            }
        }
        match (keys.is_empty(), self.wrapped_keys.is_empty()) {
            (false, _) => Ok(keys),
            (true, true) => Err(Error::setup(
                "no key to this incident is wrapped for you; ask its owner to share it, or run \
                 `purser incident resume` on the machine that recorded it",
            )),
            (true, false) => Err(Error::setup(
                "the incident's key is wrapped for a private key that is not on this machine",
            )),
        }
    }
}
