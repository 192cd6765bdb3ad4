//! The chain's head, signed and kept outside the database. It is what shows a cut tail.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::chain::Head;
use crate::error::{During, Error, Result};
use crate::files::{self, Draft, blocking};
use crate::keys::Keys;
use crate::types::Timestamp;

const AUDIENCE: &str = "purser:audit-checkpoint";

#[derive(Serialize, Deserialize)]
struct Claims {
    iat: i64,
    sequence: i64,
    link: String,
}

#[derive(Clone)]
pub struct CheckpointFile {
    path: PathBuf,
    keys: Arc<Keys>,
}

impl CheckpointFile {
    pub fn new(data_dir: &Path, keys: Arc<Keys>) -> Self {
        Self { path: data_dir.join("audit/checkpoint.jws"), keys }
    }

    pub async fn signed_text(&self) -> Result<Option<String>> {
        files::if_present(tokio::fs::read_to_string(&self.path).await)
            .during("read audit/checkpoint.jws")
    }

    pub async fn read(&self) -> Result<Option<Head>> {
        let damaged = || Error::setup("audit/checkpoint.jws was not signed by this server");
        self.signed_text().await?.map(|text| self.parse(&text).ok_or_else(damaged)).transpose()
    }

    pub fn parse(&self, signed: &str) -> Option<Head> {
        let claims: Claims = self.keys.signing.verify(AUDIENCE, signed.trim())?;
        Some(Head {
            sequence: claims.sequence,
            link: HEXLOWER.decode(claims.link.as_bytes()).ok()?,
        })
    }

    /// Only ever moves forward, whichever of two processes gets here last.
    pub async fn advance(&self, head: Head, now: Timestamp) -> Result<()> {
        let claims = Claims {
            iat: now.seconds(),
            sequence: head.sequence,
            link: HEXLOWER.encode(&head.link),
        };
        let signed = self.keys.signing.sign(AUDIENCE, &claims)? + "\n";
        let this = self.clone();
        let replace = move || -> io::Result<()> {
            let folder = files::parent(&this.path);
            files::create_dir(folder)?;
            files::adopt(folder)?;
            let lock = fs::File::open(folder)?;
            lock.lock()?;
            let current = files::if_present(fs::read_to_string(&this.path))?;
            match current.and_then(|text| this.parse(&text)) {
                Some(current) if current.sequence >= head.sequence => Ok(()),
                _ => {
                    let mut draft = Draft::of(&this.path)?;
                    draft.write_all(signed.as_bytes())?;
                    files::adopt(draft.path())?;
                    draft.keep()
                }
            }
        };
        blocking(replace).await.during("write audit/checkpoint.jws")
    }
}
